import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from gappy import literal_em
from scipy import stats
from statsmodels.stats.proportion import proportion_confint
from support import approx, assert_identity, assert_same, gaussian, scattered

import pandas_cam
from pandas_cam import CamError, CamWarning, MissingnessWarning


@pytest.mark.parametrize("options", [{}, {"aux": ["a", "b"], "gamma": 0}])
def test_without_help_it_is_the_pandas_mean_and_t_interval(options):
    y = (frame := scattered())["y"]
    result = frame.cam.mean("y", **options)
    interval = stats.t.interval(0.95, y.count() - 1, y.mean(), y.sem())
    assert [result.estimate, result.se] == approx([y.mean(), y.sem()])
    assert [result.ci_low, result.ci_high] == approx(interval)
    assert (result.n_complete, result.efficiency) == (y.count(), 1)


def test_without_missing_values_auxiliaries_change_nothing():
    frame = gaussian()
    result = frame.cam.mean("y", aux=["a", "b"])
    assert_same(result, frame.cam.mean("y"))
    assert result.pattern.values.tolist() == ["complete"]
    assert np.isnan(result.mcar_pvalue)


@pytest.mark.parametrize("model", ["linear", "a * b + I(a**2)"])
def test_unshrunk_mean_is_the_survey_regression_estimator(model):
    frame = gaussian(y=0.6)
    fit = smf.ols("y ~ " + ("a + b" if model == "linear" else model), frame).fit()
    result = frame.cam.mean("y", aux=["a", "b"], model=model, shrink=False)
    assert result.estimate == approx(fit.predict(frame).mean())
    assert result.gamma.item() == approx(frame["y"].isna().mean())

    shrunk = frame.cam.mean("y", aux=["a", "b"], model=model)
    assert shrunk.gamma.item() == approx(result.gamma.item() * (1 - 1 / fit.fvalue))
    (shown,) = frame.cam.models("y", aux=["a", "b"], model=model).values()
    pd.testing.assert_series_equal(shown.params, fit.params)
    assert (shown.nobs, shown.rsquared) == approx((fit.nobs, fit.rsquared))


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_standard_error_matches_the_jackknife_when_missing_at_random(constant_chances):
    frame = gaussian(400)
    frame["y"] = frame["y"].mask(frame["a"] + frame["b"] - frame["x"] > 0)
    design, y = sm.add_constant(frame["a"].to_numpy()), frame["y"].to_numpy()

    def without(row):
        x, z = np.delete(design, row, 0), np.delete(y, row)
        return x.mean(axis=0) @ np.linalg.lstsq(x[z == z], z[z == z], rcond=None)[0]

    jackknife = np.sqrt(399 * np.var([without(row) for row in range(400)]))
    assert frame.cam.mean("y", aux="a", shrink=False).se == approx(jackknife, rel=0.015)


def test_pooled_patterns_match_a_literal_computation(constant_chances):
    frame = gaussian(600, columns="yab", y=0.4)
    frame.loc[frame["y"].isna() & (frame.index % 3 == 0), "b"] = np.nan
    covariance = pd.DataFrame(literal_em(frame)[1], frame.columns, frame.columns)
    result = frame.cam.mean("y", aux=["a", "b"], shrink=False)
    for pattern, columns in {"y": ["a", "b"], "y+b": ["a"]}.items():
        slopes = np.linalg.solve(covariance.loc[columns, columns], covariance.loc[columns, "y"])
        control, own = frame[columns] @ slopes, result.sel(pattern=pattern)
        rows = frame["y"].isna() & (frame["b"].notna() == ("b" in columns))
        contrast = control[frame["y"].notna()].mean() - control[rows].mean()
        assert own.contrast == approx(contrast, rel=1e-3)
        assert own.n == rows.sum()
        assert own.gamma == approx(rows.mean(), rel=0.1)
    assert_identity(result)


def test_each_pattern_keeps_the_terms_that_it_observes():
    models = gaussian(600, y=0.4, b=0.3).cam.models("y", model="a * b")
    assert models["y"].params.index.tolist() == ["Intercept", "a", "b", "a:b"]
    assert models["y+b"].params.index.tolist() == ["Intercept", "a"]


def test_a_formula_can_use_the_callers_function(constant_chances):
    def bend(values):
        return np.tanh(values)

    frame = gaussian(y=0.5)
    expected = frame.assign(t=bend(frame["a"])).cam.mean("y", aux="t", model="linear")
    assert_same(frame.cam.mean("y", model="bend(a)"), expected)


@pytest.mark.parametrize("gamma", [0.4, [0.4], {"y": 0.4}])
def test_own_control_with_fixed_gamma(gamma):
    frame = gaussian(y=0.5)
    base, other = frame.dropna(), frame[frame["y"].isna()]
    result = frame.cam.mean("y", controls={("a",): lambda row: row["a"]}, gamma=gamma)
    residual = base["y"] - 0.4 * base["a"]
    assert result.estimate == approx(residual.mean() + 0.4 * other["a"].mean())
    assert result.se == approx(np.hypot(residual.sem(), 0.4 * other["a"].sem()), rel=2e-3)


def test_a_control_gets_categories_as_the_caller_has_them():
    frame = gaussian(y=0.5).assign(g=lambda f: np.where(f["a"] > 0, "high", "low"))
    result = frame.cam.mean("y", controls={"g": lambda row: row["g"] == "high"}, shrink=False)
    assert result.estimate == approx(frame.cam.mean("y", aux="g", shrink=False).estimate)


def test_a_list_of_columns_equals_separate_calls():
    frame = scattered()
    both = frame.cam.mean(["x", "y"], aux=["a", "y"])
    assert both["variable"].values.tolist() == ["x", "y"]
    assert_same(both.sel(variable="x"), frame.cam.mean("x", aux=["a", "y"]))
    assert_same(both.sel(variable="y"), frame.cam.mean("y", aux="a"))
    assert_identity(both)


@pytest.mark.parametrize("hits", [0, 3, 25])
def test_a_proportion_gets_a_wilson_interval(hits):
    result = pd.DataFrame({"y": np.arange(200) < hits}).cam.mean("y")
    assert result.estimate == hits / 200
    expected = proportion_confint(hits, 200, method="wilson")
    assert [result.ci_low, result.ci_high] == approx(expected, abs=1e-3)


def test_constant_and_collinear_auxiliaries_do_no_harm():
    frame = gaussian(y=0.5).assign(c=0.1, d=lambda f: 3 * f["a"] - f["b"], e=np.nan, t="same")
    expected = frame.cam.mean("y", aux=["a", "b"])
    assert_same(frame.cam.mean("y", aux=["a", "b", "c", "d", "t"]), expected)
    assert_same(frame.cam.mean("y", aux=["a", "b", "e"]), expected)
    assert_same(frame.cam.mean("y", aux="c"), frame.cam.mean("y"))


def test_a_category_seen_only_in_incomplete_rows_does_no_harm():
    frame = gaussian(y=0.5).assign(g=lambda f: np.where(f["a"] > 0, "m", "n"))
    usual = frame.cam.mean("y", aux="g")
    rows, results = frame.index[frame["y"].isna()][:3], []
    for name in ("a first level", "z last level"):
        frame.loc[rows, "g"] = name
        results.append(frame.cam.mean("y", aux="g"))
    assert_same(*results)
    assert abs(results[0].estimate - usual.estimate) < 0.2 * usual.se


def test_forty_auxiliaries_with_no_complete_row():
    names = ["y", *(f"a{i}" for i in range(40))]
    full = gaussian(10_000, columns=names)
    frame = full.mask(np.random.default_rng(1).random(full.shape) < 0.2)
    frame = frame[frame.isna().any(axis=1)]
    result = frame.cam.mean("y", aux=names[1:])
    assert result.efficiency > 1.1
    assert abs(result.estimate - full["y"].mean()) < result.se


def test_one_warning_when_missing_values_depend_on_an_auxiliary():
    frame = gaussian(1000)
    frame[["y", "x"]] = frame[["y", "x"]].mask(frame["a"] + frame["b"] > 0.3)
    with pytest.warns(MissingnessWarning, match="not missing completely at random") as caught:
        result = frame.cam.mean(["y", "x"], aux="a", method="classic")
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.mcar_pvalue < 1e-10).all()


def test_missingness_test_is_the_two_sample_test_for_one_auxiliary():
    frame = gaussian(2000, y=0.5)
    expected = stats.ttest_ind(*(part for _, part in frame["a"].groupby(frame["y"].isna()))).pvalue
    assert frame.cam.mean("y", aux="a").mcar_pvalue == approx(expected, abs=0.005)


def test_too_few_complete_rows():
    frame = gaussian(60)
    for rows in (0, 1, 3):
        with pytest.raises(CamError, match=r"Too few complete rows.*'y'"):
            frame.assign(y=frame["y"][:rows]).cam.mean("y", aux="a")
    frame = frame.assign(y=frame["y"][:6], g=[*"abcdef"] * 10)
    with pytest.warns(CamWarning, match="The estimate is the baseline"):
        assert frame.cam.mean("y", aux="g").estimate == approx(frame["y"].mean())


def test_the_cohort_has_the_truth_that_it_claims():
    frame = pandas_cam.datasets.cohort(400_000, missing=0)
    truth, numbers = frame.attrs["truth"], frame[["hgt", "wgt", "bmi"]]
    np.testing.assert_allclose(numbers.mean(), pd.Series(truth["mean"]), atol=0.01)
    np.testing.assert_allclose(numbers.cov(), pd.DataFrame(truth["cov"]), atol=0.015)


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_weak_auxiliaries_that_differ_between_the_sides_leave_the_interval_alone(constant_chances):
    frame = gaussian(1000, rho=0.02, columns="yabcdef", a=0.1, b=0.05, c=0.02)
    frame["rare"] = (frame["f"] > 1.8) * 1.0
    frame["y"] = frame["y"].mask((frame["f"] > 1.9) | (frame.index < 20))
    assert frame.cam.mean("y", aux=[*"abcde", "rare"]).efficiency > 0.9
