"""Groups by a key that is itself incomplete."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from support import CALLS, approx, assert_identity, assert_same, gaussian, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamWarning


def exposure(rows=1000, seed=0):
    """Whether x is positive is known more often for those with a high y."""
    frame, rng = gaussian(rows, seed, 0.5), np.random.default_rng([seed, 1])
    frame["chance"] = expit(0.7 * frame["y"])
    frame["exposed"] = np.sign(frame["x"]).where(rng.random(rows) < frame["chance"])
    return frame


def recall(rows=3000, seed=0):
    """A classifier's positives get their true class far more often than its negatives."""
    rng = np.random.default_rng(seed)
    truth = rng.random(rows) < 0.3
    predicted = rng.random(rows) < np.where(truth, 0.6, 0.1)
    labelled = rng.random(rows) < np.where(predicted, 0.4, 0.05)
    return pd.DataFrame({"truth": np.where(labelled, truth, np.nan), "predicted": predicted})


@pytest.mark.parametrize(
    "options",
    [{}, {"probability": "chance"}, {"propensity": "y"}, {"method": "imputation"}],
    ids=str,
)
@pytest.mark.parametrize("name", ["mean", "median", "sum", "std"])
def test_it_finds_the_full_answer_and_keeps_that_of_pandas(name, options):
    frame = exposure(8000)
    result = getattr(frame.cam.groupby("exposed"), name)("y", "a", **options)
    full = frame.groupby(np.sign(frame["x"]))["y"].agg(name).to_numpy()
    assert (abs(result.estimate - full) < 3 * result.se).all()
    if "propensity" not in options:
        assert result.cc_estimate.values == approx(frame.groupby("exposed")["y"].agg(name))
    assert result.n.sel(pattern="exposed")[0] == frame["exposed"].isna().sum()
    assert_identity(result)


def test_the_error_is_that_of_the_jackknife_between_groups_too():
    frame = recall().assign(part=lambda f: f.index % 100)
    result = frame.cam.groupby("truth").mean("predicted")

    # With one binary column, the estimate is Bayes' rule.
    def bayes(rows):
        joint = pd.crosstab(rows["truth"], rows["predicted"], normalize="columns") * [
            1 - (p := rows["predicted"].mean()),
            p,
        ]
        return (joint[True] / joint.sum(axis=1)).to_numpy()

    covariance = np.cov(np.transpose([bayes(frame[frame["part"] != k]) for k in range(100)])) * 98
    assert result.estimate.values == approx(bayes(frame), abs=0.003)
    assert result.cam.covariance().to_numpy().ravel() == approx(covariance.ravel(), rel=0.3)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_every_estimator_takes_it(name):
    frame = scattered(600).assign(g=lambda f: (f.index % 2).where(f.index % 7 > 0))
    result, dropped = (CALLS[name](f.cam.groupby("g")) for f in (frame, frame.dropna(subset="g")))
    assert_same(result, dropped, 1e-6, ["cc_estimate"])
    assert "g" in result.pattern
    assert not (abs(result.estimate - dropped.estimate) > 4 * result.se).any()
    assert result.cam.summary()["se"].notna().any()


@pytest.mark.parametrize(
    "design",
    [
        {"weights": "w", "cluster": "c"},
        {"strata": "c"},
        {"serial": True},
        {"weights": "w", "calibrated": "b"},
    ],
    ids=str,
)
def test_designs_that_do_not_matter_change_little(design):
    frame = exposure(4000).assign(w=2.0, c=lambda f: f.index // 40)
    result, plain = (frame.cam.groupby("exposed").mean("y", "a", **d) for d in (design, {}))
    assert_same(result, plain, 1e-3, ["estimate"])
    assert result.cam.compare().se.item() == approx(plain.cam.compare().se.item(), rel=0.2)


def test_the_interval_of_a_tied_median_ends_at_real_values():
    result = exposure().assign(y=lambda f: (5 * f["y"]).round()).cam.groupby("exposed").median("y")
    ends = np.append(result.ci_low, result.ci_high)
    assert ends == approx(ends.round())


def test_order_units_and_another_key():
    frame = exposure().assign(site=lambda f: f.index % 2)
    other = frame[::-1].assign(a=1e6 - 3 * frame["a"])
    assert_same(*(f.cam.groupby(["site", "exposed"]).mean("y", "a") for f in (frame, other)), 1e-5)


def test_what_still_leaves_the_rows_out_says_so():
    frame = exposure()
    for call in (
        lambda: frame.cam.groupby("exposed").mean("y", method="classic"),
        lambda: frame.cam.groupby(frame["exposed"].dropna().to_dict()).mean("y"),
        lambda: dd.from_pandas(frame, 2).cam.groupby("exposed").mean("y"),
        lambda: frame.to_xarray().cam.groupby("exposed").mean("y"),
    ):
        with pytest.warns(CamWarning, match="are in no group, which may bias"):
            assert call().estimate.values == approx(frame.groupby("exposed")["y"].mean())
    with pytest.warns(CamWarning, match="beyond the bins of pd.cut"):
        frame.cam.groupby(pd.cut(frame["x"], [-1, 0, 1])).mean("y")
    for groups in (
        frame.cam.groupby("exposed", dropna=False),
        frame.cam.groupby(pd.Grouper(key="exposed", dropna=False)),
    ):
        assert groups.mean("y").estimate.size == 3


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
@pytest.mark.slow
def test_coverage_with_an_incomplete_outcome_too():
    truth, covered = np.array([-1, 1]) / np.sqrt(2 * np.pi), []
    for seed in range(200):
        frame, rng = exposure(seed=seed), np.random.default_rng([seed, 2])
        frame["b"] = frame["b"].where(rng.random(1000) < ndtr(0.8 + 0.5 * frame["a"]))
        result = frame.cam.groupby("exposed").mean("b", ["y", "a"])
        covered.append((result.ci_low < truth) & (truth < result.ci_high))
    assert 0.92 < np.mean(covered) < 0.98
