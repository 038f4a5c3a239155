"""Four rules that keep the default right, each on seeded random problems."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import rankdata
from support import CALLS, approx, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
seeds = pytest.mark.parametrize("seed", range(4))
SHAPES = [
    lambda u, v: u,
    lambda u, v: abs(u - 0.5),
    lambda u, v: 1.0 * (u > 0.7),
    lambda u, v: (u - 0.5) * (v - 0.5),
]


def problem(seed, rows=3000, columns=4):
    """One of the shapes moves both y and its chance. Column "full" has y for every row."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("a")
    term = SHAPES[seed % len(SHAPES)](*rankdata(frame[["a0", "a1"]], axis=0).T / rows)
    term = (term - term.mean()) / term.std()
    full = term + frame["a2"] / 2 + rng.normal(size=rows)
    seen = rng.random(rows) < expit(0.5 - term).clip(0.15, 0.95)
    return frame.assign(y=full.where(seen)), full


def near(result, truth, errors=3.5):
    return (abs(result.estimate - truth) < errors * result.se).all()


# 1. Guards and merging change only φ.


@seeds
def test_wild_values_and_long_tails_leave_the_weights_alone(seed):
    frame, full = problem(seed)
    stretched = frame.assign(a0=np.exp(3 * frame["a0"]))
    stretched.loc[frame["a1"].nlargest(30).index, "a1"] += 1e6
    expected, found = (each.cam.balance("y", aux=...) for each in (frame, stretched))
    assert found.attrs["response_terms"].count(",") == expected.response_terms.count(",")
    assert found.n_effective == approx(expected.n_effective, rel=1e-4)
    assert near(stretched.cam.mean("y", aux=...), full.mean())


@seeds
def test_a_rare_far_value_that_decides_missingness_is_not_hidden(seed):
    rng = np.random.default_rng(seed)
    rare = rng.random(20_000) < 0.03
    full = 3.0 * rare + rng.normal(size=20_000)
    frame = pd.DataFrame({"a": np.where(rare, -50, rng.integers(4, 7, 20_000)), "y": full})
    frame["y"] = frame["y"].where(rng.random(20_000) < np.where(rare, 0.5, 0.05))
    assert near(frame.cam.mean("y", aux="a"), full.mean())


@seeds
def test_merging_many_columns_keeps_those_that_decide_missingness(seed):
    frame, full = problem(seed, columns=45)
    gaps = np.random.default_rng(seed).random(frame.shape) < 0.002
    assert near(frame.mask(gaps).cam.mean("y", aux=...), full.mean())


# 2. Under MCAR in any pattern, every contrast has mean zero.


def in_blocks(seed, rows, columns):
    """Random blocks of correlated items are each skipped by a random share of the rows."""
    rng = np.random.default_rng(seed)
    frame = gaussian(rows, seed, 0.5, columns)
    for block in np.array_split(rng.permutation(list(columns)), 3)[1:]:
        frame.loc[rng.random(rows) < rng.uniform(0.25, 0.5), block] = np.nan
    return frame


@seeds
@pytest.mark.parametrize(("name", "truth"), [("corr", 0.5), ("cov", 0.5), ("describe", 0.0)])
@pytest.mark.parametrize("width", [8, 20])
@pytest.mark.slow
def test_whole_tables_are_unbiased_when_items_go_missing_in_blocks(seed, name, truth, width):
    frame = in_blocks(seed, 6000, [f"q{i}" for i in range(width)])
    found = getattr(frame.cam, name)()
    pairs = np.triu_indices(width, 1) if name != "describe" else slice(None)
    step, error, se = (
        each.values[pairs]
        for each in (found.estimate - found.cc_estimate, found.estimate, found.se)
    )
    assert (abs(step) <= 4.5 * np.sqrt(found.cc_se.values[pairs] ** 2 - se**2 / 2)).all()
    assert (abs(error - truth) < 4.5 * se).all()


@pytest.mark.parametrize("name", ["mean", "var", "corr", "quantile", "ols", "glm"])
@pytest.mark.slow
def test_corrections_average_zero_over_many_samples(name):
    frame = in_blocks(1, 300 * 400, "yxab").assign(a=lambda f: np.exp(f["a"]))
    frame = frame.assign(y=frame["y"].mask(frame.index % 3 == 0), run=frame.index // 400)
    found = CALLS[name](frame.cam.groupby("run"))
    steps = (found.estimate - found.cc_estimate) / found.cc_se.mean("run")
    assert (abs(steps.mean("run")) < 3.5 * steps.std("run") / np.sqrt(300)).all()


# 3. Every column that a call names can explain missingness.


@seeds
@pytest.mark.parametrize(
    "named",
    [
        {"aux": "k"},
        {"model": "k"},
        {"model": "C(step)"},
        {"weights": "w"},
        {"strata": "k"},
        {"weights": "one", "calibrated": "k"},
    ],
    ids=lambda named: "-".join(named),
)
def test_any_named_column_can_explain_missingness(seed, named):
    rng = np.random.default_rng(seed)
    step = rng.integers(4, size=3000)
    effect, chance = rng.permutation([[0, 0.9], [0.5, 0.7], [1, 0.5], [2, 0.25]])[step].T
    full = effect + rng.normal(size=3000)
    frame = pd.DataFrame({"k": pd.Categorical(step), "step": step, "w": 1.0 + step, "one": 1.0})
    frame["y"] = np.where(rng.random(3000) < chance, full, np.nan)
    found = frame.cam.mean("y", **named)
    truth = np.average(full, weights=frame.get(named.get("weights")))
    assert near(found, truth)
    assert abs(found.cc_estimate - truth) > 3.5 * found.se


# 4. No cliffs.


def moved(left, right):
    return abs(left.estimate - right.estimate).max() / right.se.min()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", ["mean", "median", "var"])
@pytest.mark.slow
def test_small_changes_move_no_answer_by_a_standard_error(seed, name):
    frame, rng = problem(seed)[0], np.random.default_rng(seed)

    def answer(frame):
        return getattr(frame.cam, name)("y", aux=...)

    one_cell = frame.copy()
    one_cell.loc[frame["y"].isna().idxmax(), "a0"] = 30.0
    useless = pd.Series(rng.normal(size=len(frame)))
    changed = {
        "a useless column": frame.assign(b=useless),
        "an incomplete one": frame.assign(b=useless.where(rng.random(len(frame)) < 0.7)),
        "one cell": one_cell,
        "a few rows": frame[:-10],
    }
    expected = answer(frame)
    assert {
        why: step for why, f in changed.items() if (step := moved(answer(f), expected)) > 1
    } == {}


@seeds
@pytest.mark.slow
def test_nor_does_the_column_from_which_columns_are_merged(seed):
    frame = problem(seed, 4000, 34)[0]
    frame = frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.002)
    answers = [frame.cam.mean("y", aux=list(frame)[:count]) for count in (31, 32, 33, 34)]
    assert max(map(moved, answers, answers[1:])) < 1


@seeds
def test_nor_does_the_row_from_which_the_search_reads_a_sample(seed):
    frame = problem(seed, 16_400)[0]
    assert moved(frame.cam.mean("y", aux=...), frame[:16_380].cam.mean("y", aux=...)) < 1


@seeds
@pytest.mark.slow
def test_nor_does_the_evidence_at_which_weights_set_in(seed):
    # As the dependence grows, each step changes a few rows from complete to incomplete.
    rng = np.random.default_rng(seed)
    a, luck = rng.normal(size=2000), rng.random(2000)
    full = pd.Series(abs(a) + rng.normal(size=2000))
    answers = [
        pd.DataFrame({"a": a, "y": full.where(luck < expit(slope * (0.8 - abs(a))))}).cam.mean(
            "y", aux="a"
        )
        for slope in np.linspace(0, 0.8, 25)
    ]
    assert "response_terms" in answers[-1].attrs
    assert max(map(moved, answers, answers[1:])) < 1
