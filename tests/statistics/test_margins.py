"""Predictive margins, and regressions whose missing outcomes are shifted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def trial(rows=400, seed=0, shift=0.0):
    """The full data, and that with outcomes missing by a. Those of arm 1 lie ``shift`` higher."""
    frame, rng = gaussian(rows, seed, 0.5, "xa"), np.random.default_rng([seed, 1])
    frame["arm"] = rng.integers(2, size=rows)
    lost = rng.random(rows) < expit(-0.8 + 0.7 * frame["a"])
    linear = 0.5 * (frame["arm"] + frame["x"]) + 0.8 * frame["a"] + shift * lost * frame["arm"]
    frame["y"] = linear + rng.normal(size=rows)
    frame["cured"] = (rng.random(rows) < expit(linear)) * 1.0
    frame["count"] = rng.poisson(np.exp(linear / 2 + shift / 2 * lost * frame["arm"])) * 1.0
    return frame, frame.assign(**{c: frame[c].mask(lost) for c in ("y", "cured", "count")})


def runs(count, **options):
    return pd.concat({seed: trial(seed=seed, **options)[1] for seed in range(count)}, names=["run"])


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ C(arm) * bs(x, df=4) + I(arm * a)", sm.families.Gaussian()),
        ("cured ~ arm * x + a", sm.families.Binomial()),
        ("cured ~ arm", sm.families.Binomial(sm.families.links.Probit())),
        ("count ~ arm + x", sm.families.Poisson()),
    ],
)
def test_margins_are_the_averaged_predictions_of_statsmodels(formula, family):
    full = trial()[0]
    fitted = smf.glm(formula, full, family=family).fit()
    expected = [fitted.predict(full.assign(arm=arm)).mean() for arm in (0, 1)]
    result = full.cam.glm(formula, family, margins="arm")
    assert result.estimate.dims == ("arm",)
    assert result.estimate.values == approx(expected, rel=1e-6)


def test_the_error_has_that_of_the_average():
    full = trial()[0]
    fitted = smf.ols("y ~ arm + x", full).fit()
    terms, rows = fitted.model.exog, len(full)
    of_beta = fitted.normalized_cov_params @ terms.T * fitted.resid.to_numpy()
    predicted = fitted.predict(full.assign(arm=1)).to_numpy()
    influence = [1, 1, full["x"].mean()] @ of_beta * np.sqrt(rows / (rows - 3))
    influence += (predicted - predicted.mean()) / np.sqrt(rows * (rows - 1))
    result = full.cam.ols("y ~ arm + x", margins={"arm": [1]})
    assert result.se.item() == approx(np.linalg.norm(influence))


def test_margins_average_over_the_incomplete_rows_too():
    frame = trial()[1]
    model, result = (frame.cam.ols("y ~ arm + x", "a", margins=m) for m in (None, "arm"))
    at_mean = model.estimate.values @ [[1, 1], [0, 1], [frame["x"].mean()] * 2]
    assert result.estimate.values == approx(at_mean)
    assert_same(result.cam.compare().squeeze(), model.sel(term="arm"), 1e-6, ["estimate", "se"])
    dropped = frame.dropna().cam.ols("y ~ arm + x", margins="arm")
    assert_same(result, dropped, 1e-6, ["cc_estimate", "cc_se"])
    assert_identity(result)


def test_margins_of_two_columns_text_and_exposure():
    full = trial()[0].assign(group=lambda f: f["arm"].map({0: "p", 1: "q"}), t=lambda f: 2 + f.arm)
    fitted = smf.glm("count ~ group * x", full, exposure=full["t"], family=sm.families.Poisson())
    expected = fitted.fit().predict(full.assign(group="q", x=2.0), exposure=full["t"]).mean()
    margins = {"group": None, "x": [0, 2]}
    result = full.cam.glm("count ~ group * x", "poisson", exposure="t", margins=margins)
    assert result.estimate.sel(group="q", x=2).item() == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_risk_differences_and_ratios_cover():
    truth = trial(400_000)[0].cam.glm("cured ~ arm + x", "binomial", margins="arm").estimate.values
    frames = runs(100).assign(x=lambda f: f["x"].mask(np.arange(len(f)) % 5 == 0))
    risks = frames.cam.groupby("run").glm("cured ~ arm + x", "binomial", "a", margins="arm")
    results = risks, risks.cam.compare("arm"), risks.cam.transform(np.log).cam.compare("arm")
    for result, value in zip(results, (truth, np.diff(truth), np.diff(np.log(truth))), strict=True):
        assert (((result.ci_low < value) & (value < result.ci_high)).mean("run") > 0.9).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": "a"}, "names 'a', but the formula's predictors"),
        ({"margins": "x"}, r"too many.*margins=\{'x'"),
        ({"margins": {"x": [1, 1]}}, "distinct values of 'x'"),
        ({"margins": {"arm": [2]}}, "the data have only 0, 1"),
        ({"margins": []}, "must name a column"),
        ({"margins": "arm", "at": {"arm": 0, "x": 0}}, "at= for predictions"),
        ({"shift_rows": "arm"}, "Pass shift="),
        ({"shift": 1, "shift_rows": "x"}, "'x' must be True or False"),
        ({"shift": [np.nan]}, "finite numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(CamError, match=message):
        trial()[1].cam.ols("y ~ C(arm) + x", **options)


def test_a_shift_in_ols_adds_the_regression_of_the_shifted_rows():
    frame = trial()[1]
    result = frame.cam.ols("y ~ arm + x", "a", shift=[0, 2], shift_rows=frame["arm"] == 1)
    assert_same(result.sel(shift=0), frame.cam.ols("y ~ arm + x", "a"), 1e-7)
    slopes = smf.ols("s ~ arm + x", frame.assign(s=frame["y"].isna() * frame["arm"])).fit().params
    assert result.estimate.diff("shift").values[0] == approx(2 * slopes.to_numpy(), rel=1e-6)
    assert_identity(result)
    at = frame.cam.ols("y ~ arm + x", "a", at={"arm": 1, "x": 0}, shift=2, shift_rows="arm")
    assert at.estimate.item() == approx(result.estimate.values[1, :2].sum())


def test_a_shift_of_the_mean_in_some_rows():
    frame = trial()[1]
    result = frame.cam.mean("y", "a", shift=[0, 2], shift_rows="arm")
    share = (frame["y"].isna() * frame["arm"]).mean()
    assert result.estimate.diff("shift").item() == approx(2 * share)


@pytest.mark.parametrize("value", [0, 1])
def test_an_endless_shift_in_the_log_odds_fills_the_outcomes_in(value):
    frame = trial(4000)[1]
    result = frame.cam.glm("cured ~ arm + x", "binomial", "a", shift=60 * value - 30)
    filled = frame.fillna(value).cam.glm("cured ~ arm + x", "binomial")
    assert (abs(result.estimate - filled.estimate) < 0.25 * filled.se).all()
    assert result.se.values == approx(filled.se.values, rel=0.05)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", None), ("cured", "binomial"), ("count", "poisson")]
)
@pytest.mark.slow
def test_the_true_shift_covers_the_full_data(outcome, family):
    def model(cam, **options):
        formula = f"{outcome} ~ arm + x"
        return cam.glm(formula, family, **options) if family else cam.ols(formula, **options)

    truth = model(trial(400_000, shift=-1.5)[0].cam).estimate
    frames = runs(150, shift=-1.5).assign(x=lambda f: f["x"].mask(np.arange(len(f)) % 7 == 0))
    result = model(frames.cam.groupby("run"), aux="a", shift=-1.5, shift_rows="arm")
    assert (((result.ci_low < truth) & (truth < result.ci_high)).mean("run") > 0.9).all()
    assert (abs((result.estimate - truth).mean("run")) < 0.3 * result.se.mean("run")).all()


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "c", "weights": "w"}, {"propensity": ...}, {"model": "flexible"}]
)
def test_order_and_units_change_no_shifted_margin(options):
    frame = trial()[1].assign(c=np.arange(400) // 5, w=1 + np.arange(400) % 3)
    frame.loc[::6, "x"] = np.nan
    other = frame.assign(x=1e5 - 20 * frame["x"], a=frame["a"] / 9).iloc[::-1, ::-1]
    options = options | {"margins": "arm", "shift": [-2, 0], "shift_rows": "arm"}
    results = [f.cam.glm("cured ~ arm + x", "binomial", "a", **options) for f in (frame, other)]
    assert_same(*results, 1e-5)
    assert results[0].estimate.dims == ("shift", "arm")
    assert_identity(results[0])


def test_a_share_stops_at_all_zeros_or_all_ones():
    frame = trial()[1]
    with pytest.warns(CamWarning, match=r"'cured' cannot move by -1.0, 1.0"):
        result = frame.cam.mean("cured", "a", shift=[-1, 0.1, 1])
    ends = [frame["cured"].fillna(value).mean() for value in (0, 1)]
    assert result.estimate.values[::2] == approx(ends)
    assert_identity(result)


def test_no_rows_have_no_margins():
    with pytest.raises(CamError, match="there are none"):
        pd.DataFrame({"a": [], "y": []}).cam.ols("y ~ a", margins={"a": [0, 1]})
