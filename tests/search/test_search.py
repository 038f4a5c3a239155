"""The search for terms: its statistic, its level, what it finds, and what the result shows."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamWarning, MissingnessWarning
from pandas_cam._search import forward

quiet = pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")


def hidden(frame, chance, column="y", seed=1):
    seen = np.random.default_rng(seed).random(len(frame)) < chance
    return frame.assign(**{column: frame[column].where(seen)})


def test_the_statistic_is_statsmodels_score_test():
    frame = gaussian(20_000)
    seen = hidden(frame, expit(frame["a"] + frame["b"] / 20))["y"].notna()
    terms = sm.add_constant(frame["a"])
    model = forward.Logistic(
        seen.values[None], np.ones((1, 20_000), bool), terms.values.T[None], ()
    )
    statistic, _ = forward._score_test(frame["b"].values[None, None], *model.fit(), None)
    fit = sm.GLM(seen, terms, sm.families.Binomial()).fit()
    expected = np.ravel(fit.score_test(exog_extra=frame[["b"]])[0])
    # Ours has a weak prior, and the larger of the model's variance and the robust one.
    assert statistic.ravel() == approx(expected, rel=0.03)


@quiet
@pytest.mark.parametrize("shape", [lambda z: z, np.exp, np.round])
def test_under_mcar_few_samples_get_weights(shape):
    frame = gaussian(400 * 500, y=0.4).assign(
        a=lambda f: shape(f["a"]), run=lambda f: f.index // 500
    )
    found = frame.cam.groupby("run").mean("y", aux=["a", "b", "x"])
    linear = frame.cam.groupby("run").mean("y", aux=["a", "b", "x"], gamma=1)
    assert (found.mcar_pvalue < 0.05).mean() < 0.1
    assert (found.estimate**2).mean() < 1.05 * (linear.estimate**2).mean()


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda f: f["a"], {"rank(a)", "score(a)"}),
        (lambda f: f["a"] ** 2 - 1, {"rank(a)^2", "score(a)^2"}),
        (lambda f: 2 * (f["n"] > 2) - 1, {"I(n > 2)"}),
        (lambda f: f["a"] * f["b"], {"rank(a):rank(b)", "score(a):score(b)"}),
        (lambda f: 2 * (f["k"] == "q") - 1, {"k[T.q]"}),
    ],
)
def test_it_names_the_term_and_mends_the_bias_without_a_warning(make, names):
    frame = gaussian(6000, rho=0).assign(n=lambda f: f.index % 7, k=[*"pqr"] * 2000)
    frame["y"] += make(frame)
    chance = expit(0.5 - 0.7 * make(frame)).clip(0.2, 0.9)
    found = hidden(frame, chance).cam.mean("y", aux=["a", "b", "n", "k"])
    assert found.attrs["response_terms"].split(", ")[0] in names
    assert (
        abs(found.estimate - frame["y"].mean())
        < 3 * found.se
        < abs(found.cc_estimate - frame["y"].mean())
    )
    assert found.mcar_pvalue < 1e-6
    assert_identity(found)


def test_the_test_of_mcar_sees_a_u_shape_that_leaves_the_means_alike():
    frame = gaussian(5000)
    found = hidden(frame, np.where(abs(frame["a"]) > 1.3, 0.9, 0.3)).cam.var("y", aux="a")
    assert found.mcar_pvalue < 1e-6
    assert abs(found.estimate - 1) < 3 * found.se < found.cc_estimate - 1


@quiet
def test_ten_clusters_are_enough_to_find_a_step():
    frame = gaussian(10_000, rho=0).assign(c=lambda f: f.index % 10)
    frame = hidden(frame, np.where(abs(frame["a"] - 0.5) < 0.5, 0.3, 0.8))
    assert "I(a >" in frame.cam.mean("y", aux=["a", "b"], cluster="c").attrs["response_terms"]


@quiet
def test_groups_get_their_own_terms():
    frame = gaussian(4000, rho=0).assign(g=lambda f: f.index % 4)
    term = np.choose(frame["g"], [0, frame["a"] ** 2 - 1, frame["a"] * frame["b"], frame["b"]])
    frame = hidden(frame.assign(y=frame["y"] + term), expit(0.5 - term / 2))
    together = frame.cam.groupby("g").mean("y", aux=["a", "b"])
    for key, rows in frame.groupby("g"):
        assert_same(together.sel(g=key), rows.cam.mean("y", aux=["a", "b"]), 1e-6)


@quiet
def test_a_logistic_regression_in_two_phases():
    rng, slopes = np.random.default_rng(0), []
    for seed in range(10):
        frame = gaussian(5000, seed, 0.4)
        frame["case"] = rng.random(5000) < expit(frame["x"] + frame["a"] - 2)
        frame = hidden(
            frame, np.where(frame["case"], 1, 0.4 * expit(2 * frame["a"] - 1)), "x", seed + 99
        )
        slopes.append(frame.cam.glm("case ~ x + a", "binomial").sel(term="a").estimate)
    assert abs(np.mean(slopes) - 1) < 3 * np.std(slopes) / np.sqrt(9)


def test_regress_learns_from_rows_that_lack_the_response():
    frame = gaussian(100 * 1000, rho=0).assign(run=lambda f: f.index // 1000)
    frame = hidden(frame.assign(y=frame["a"] + frame["y"] / 2), 0.3)
    options = {"at": {"x": [0.0]}, "bandwidth": 0.4, "full_output": True}
    found = frame.cam.groupby("run").regress("y", "x", "a", **options)
    assert (found.estimate**2).mean() < 0.65 * (found.cc_estimate**2).mean()
    assert ((found.ci_low < 0) & (found.ci_high > 0)).mean() > 0.88


@quiet
@pytest.mark.parametrize("name", ["regress", "density"])
def test_curves_are_protected_too(name):
    frame = gaussian(20_000, rho=0).assign(y=lambda f: abs(f["a"]) + f["y"] / 2)
    columns = {"regress": ["y", "x"], "density": ["y"]}[name]
    options = {"aux": "a", "at": {columns[-1]: [0.0, 1.5]}, "bandwidth": 0.3, "full_output": True}
    gappy = hidden(frame, np.where(abs(frame["a"]) > 1, 0.25, 0.8))
    full, found = (getattr(each.cam, name)(*columns, **options) for each in (frame, gappy))
    assert (abs(found.estimate - full.estimate) < 3 * found.se).all()
    assert (abs(found.cc_estimate - full.estimate) > 5 * found.se).all()


def test_probability_is_not_ignored_when_nothing_is_missing():
    with pytest.warns(CamWarning, match="probability='p' changes nothing"):
        gaussian().assign(p=0.5).cam.mean("y", aux="a", probability="p")


@pytest.mark.parametrize("share", [0.04, 0.1, 0.4])
def test_a_code_is_named_however_frequent(share):
    frame = gaussian(400) + 280
    frame.loc[: 400 * share, "y"] = -999
    with pytest.warns(CamWarning, match="'y' has the value -999"):
        frame.cam.mean("y", aux="a")


def test_weights_that_are_bounded_where_it_matters_get_one_short_warning():
    frame = gaussian(6000)
    chance = np.where(frame["a"] * frame["b"] > 0.7, 0.004, 0.8)
    with pytest.warns(MissingnessWarning) as said:
        hidden(frame, chance).cam.mean("y", aux=["a", "b"])
    (text,) = (str(each.message) for each in said)
    assert len(text) < 300
    assert "'y'" in text
    assert "rank(" not in text
