"""A formula means what it means in statsmodels, in memory, on Dask and on a Dataset."""

import warnings

import dask
import dask.dataframe as dd
import drawn
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from drawn import doubled, lagged  # noqa: F401
from support import approx, assert_identity, assert_same, gaussian

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning
from pandas_cam.datasets import cohort

ROW_BY_ROW = drawn.NUMBERS + drawn.CATEGORIES
drawing = pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def like_statsmodels(formula, frame, **options):
    with warnings.catch_warnings(action="ignore"):
        fit = smf.ols(formula, frame).fit()
    result = frame.cam.ols(formula, **options)
    assert result.term.values.tolist() == fit.params.index.tolist(), formula
    assert result.n_complete == fit.nobs, formula
    # Where the data cannot tell terms apart, statsmodels shares the effect out and we give NaN.
    design = fit.model.exog / np.maximum(np.linalg.norm(fit.model.exog, axis=0), 1e-300)
    told = np.isclose((np.linalg.pinv(design, 1e-9) @ design).diagonal(), 1, 0, 1e-9)
    np.testing.assert_array_equal(result.cc_estimate.notnull(), told, formula)
    assert result.cc_estimate[told].values == approx(fit.params[told], rel=1e-4, abs=1e-6), formula
    return result


@drawing
@pytest.mark.parametrize("seed", range(80))
def test_drawn_formulas_are_statsmodels(seed):
    rng = np.random.default_rng(seed)
    frame, formula = drawn.frame(rng), drawn.formula(rng, ROW_BY_ROW + drawn.WHOLE_COLUMN)
    before = frame.copy(deep=True)
    result = like_statsmodels(formula, frame, aux="helper")
    assert_identity(result)
    pd.testing.assert_frame_equal(frame, before)


@drawing
@pytest.mark.parametrize("seed", range(12))
def test_nullable_and_arrow_dtypes_change_nothing(seed):
    rng = np.random.default_rng(seed)
    frame, formula = drawn.frame(rng).astype({"k": int}), drawn.formula(rng, ROW_BY_ROW)
    converted = frame.convert_dtypes(dtype_backend=["pyarrow", "numpy_nullable"][seed % 2])
    found, expected = (each.cam.ols(formula, aux="helper") for each in (converted, frame))
    assert found.term.equals(expected.term)
    assert_same(found, expected, 1e-4)


@drawing
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_drawn_formulas_on_dask_are_the_frame_answer(seed):
    rng = np.random.default_rng(seed)
    frame, formula = drawn.frame(rng), drawn.formula(rng, ROW_BY_ROW)
    frame = frame.sort_values(["g", "k", "x"], ignore_index=True)
    expected = frame.cam.ols(formula, aux="helper")
    found = dd.from_pandas(frame, npartitions=5).cam.ols(formula, aux="helper")
    assert found.term.equals(expected.term), formula
    assert found.pattern.equals(expected.pattern), formula
    assert_same(found, expected, 1e-5, ["estimate", "cc_estimate", "n_complete"])


@drawing
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_drawn_formulas_on_a_dataset_are_the_frame_answer(seed):
    rng = np.random.default_rng(seed)
    frame, formula = drawn.frame(rng, plain=True), drawn.formula(rng, ROW_BY_ROW)
    data = frame.to_xarray()
    data["y"] = data["y"].expand_dims(site=[0, 1])
    data["helper"] = data["helper"] + data["site"] * data["p"]
    expected = frame.cam.ols(formula, aux="helper")
    lazy = data.assign(y=data["y"].chunk(site=1), helper=data["helper"].chunk(site=1))
    for each in (data, lazy):
        found = each.cam.ols(formula, aux="helper", dim="index").compute().sel(site=0)
        assert found.term.values.tolist() == expected.term.values.tolist(), formula
        assert_same(found, expected, 1e-5)


@pytest.mark.parametrize(
    "term", ["x.cumsum()", "x.shift(1)", "lagged(x)", "I(x > x.median())", "x.fillna(x.mean())"]
)
def test_dask_and_lazy_data_refuse_terms_that_read_other_rows(term):
    frame = gaussian(y=0.3, x=0.1)
    with pytest.raises(NotImplementedError, match="one row alone"):
        dd.from_pandas(frame, npartitions=3).cam.ols(f"y ~ {term}")
    with pytest.raises(NotImplementedError, match="one row alone"):
        frame.to_xarray().chunk().cam.mean("y", model=term).compute()


def test_a_partition_that_is_constant_does_not_hide_the_other_rows():
    frame = gaussian().assign(x=np.arange(300) // 100)
    with pytest.raises(NotImplementedError, match="one row alone"):
        dd.from_pandas(frame, npartitions=3).cam.ols("y ~ I(x - x.mean())")


@pytest.mark.slow
def test_lazy_formulas_see_local_names_and_are_not_judged_on_made_up_rows():
    def checked(values):
        assert not (values < 200).any()
        return np.sqrt(values)

    frame, floor = gaussian(y=0.3) + 280, 200  # noqa: F841
    frame["above"] = frame["a"] + np.abs(frame["b"] - 280) + 0.1
    for model in [
        "checked(a)",
        "np.log(a - floor)",
        "np.log(above - a)",
        "bs(a, knots=[280], lower_bound=270, upper_bound=290)",
    ]:
        expected = frame.cam.mean("y", model=model)
        assert_same(frame.to_xarray().chunk().cam.mean("y", model=model).compute(), expected)
        assert_same(dd.from_pandas(frame, npartitions=3).cam.mean("y", model=model), expected, 1e-3)
    with pytest.raises(CamError, match="'nothing' is not defined"):
        frame.to_xarray().chunk().cam.mean("y", model="nothing(a)")


def test_lazy_terms_must_have_known_levels():
    frame = gaussian(y=0.3).assign(k=np.arange(300) % 3)
    lazy = frame.to_xarray().chunk()
    with pytest.raises(NotImplementedError, match="levels="):
        lazy.cam.ols("y ~ C(k)")
    formula = "I(y > 0) ~ C(k, Sum, levels=[0, 1, 2]) + I(x > 0)"
    assert_same(lazy.cam.glm(formula, "binomial").compute(), frame.cam.glm(formula, "binomial"))


def test_a_bad_column_is_named_unless_the_formula_mends_it():
    frame = gaussian().assign(x=lambda rows: rows["x"].mask(rows.index == 0, np.inf))
    with pytest.raises(CamError, match="Column 'x' has infinite values"):
        frame.cam.ols("y ~ x")
    like_statsmodels("y ~ x.replace(np.inf, np.nan)", frame)


def test_a_factor_is_evaluated_once():
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    gaussian(y=0.3, a=0.2, x=0.1).cam.ols("y ~ counted(x) * a * b")
    assert calls == [300]


def test_a_function_cannot_change_the_frame():
    def spoil(values):
        values[values < 0] = 0
        return values

    frame = gaussian()
    frame.cam.ols("y ~ spoil(x)")
    pd.testing.assert_frame_equal(frame, gaussian())


def test_transforms_that_cannot_bear_a_missing_value_use_the_observed_values():
    frame = gaussian(x=0.2)
    for term in ["center(x)", "bs(x, df=4)", "cr(x, df=3) - 1"]:
        expected = smf.ols(f"y ~ {term}", frame.dropna()).fit().params
        assert frame.cam.ols(f"y ~ {term}").cc_estimate.values == approx(expected)


@pytest.mark.parametrize(
    "term", ["I(x > 0)", "np.where(x > 0, 1, 0)", "x.between(0, 9)", "I(x.shift(1) > 0)"]
)
def test_a_comparison_with_a_missing_value_is_a_missing_value_and_says_so(term):
    frame = gaussian(x=0.3)
    x = frame["x"].shift(1) if "shift" in term else frame["x"]
    known = frame.assign(t=(x > 0).astype(float).where(x.notna()))
    with pytest.warns(CamWarning, match="statsmodels would make up a value"):
        result = frame.cam.ols(f"y ~ {term}")
    assert result.cc_estimate.values == approx(smf.ols("y ~ t", known).fit().params)
    # As an outcome, or beside its column, it needs no word.
    assert frame.cam.ols(f"{term} ~ y").n_complete == x.count()


def test_the_remedies_for_a_comparison_agree_with_statsmodels():
    frame = gaussian(x=0.3)
    for term in ["I(x > 0).where(x.notna())", "I(x.fillna(-1) > 0)", "x + I(x > 0)"]:
        like_statsmodels(f"y ~ {term}", frame)


def test_a_lag_has_its_own_missing_values_wherever_a_formula_goes():
    frame = gaussian(y=0.3, a=0.1)
    made = frame.assign(lag=frame["a"].shift(1))
    assert_same(frame.cam.mean("y", model="a.shift(1)"), made.cam.mean("y", model="lag"))
    assert_same(
        frame.cam.var(["y", "x"], model="a.shift(1)"), made.cam.var(["y", "x"], model="lag")
    )
    assert_same(
        frame.cam.mean("y", aux="b", propensity="a.shift(1)"),
        made.cam.mean("y", aux="b", propensity="lag"),
    )
    result = frame.cam.ols("y ~ a.shift(1)", aux="b")
    assert_same(result, made.cam.ols("y ~ lag", aux="b"))
    assert "a.shift(1)" in result.pattern


def test_columns_of_many_names_and_the_callers_own_data():
    frame = gaussian(y=0.2).assign(name=[f"person {i // 2}" for i in range(300)])
    frame["written"] = frame["a"].astype(str)
    like_statsmodels("y ~ x.groupby(name).shift() + pd.to_numeric(written)", frame)
    outside, lookup = np.arange(300.0), pd.Series([1.0, 5.0], [False, True])  # noqa: F841
    found = frame.cam.ols("y ~ outside + I(x > 0).map(lookup)")
    made = frame.assign(t=outside, u=1 + 4 * (frame["x"] > 0))
    assert found.cc_estimate.values == approx(smf.ols("y ~ t + u", made).fit().params)
    shuffled = frame["a"][::-1]  # noqa: F841
    with pytest.raises(CamError, match="index is not that of the data"):
        frame.cam.ols("y ~ shuffled")


def test_an_unused_category_has_a_term_unless_it_would_be_the_reference():
    frame = gaussian().assign(g=pd.Categorical(["b", "c"] * 150, ["a", "b", "c", "d"]))
    with pytest.warns(CamWarning, match=r"'g\[T.d\]'"):
        estimate = frame.cam.ols("y ~ g").estimate.to_series()
    assert estimate.index.tolist() == ["Intercept", "g[T.c]", "g[T.d]"]
    assert estimate[:2].values == approx(smf.ols("y ~ g", frame.astype({"g": str})).fit().params)


@pytest.mark.parametrize(
    ("term", "dtype"),
    [("I(n ** 3)", "int64"), ("I(n * n * n)", "Int64"), ("I(n ** 3)", "int32[pyarrow]")],
)
def test_integers_do_not_overflow(term, dtype):
    frame = gaussian().assign(n=np.arange(300) * 13_000)
    frame["y"] += (frame["n"] / 1e6) ** 3
    expected = frame.astype(float).cam.ols(f"y ~ {term}")
    assert_same(frame.astype({"n": dtype}).cam.ols(f"y ~ {term}"), expected)
    with pytest.warns(CamWarning, match="overflow"):
        assert_same(frame.astype({"n": dtype}).cam.ols("y ~ np.power(n, 3)"), expected)


def test_small_integers_and_parts_of_dates_do_not_overflow_and_large_ones_stay_exact():
    frame = gaussian().assign(
        small=np.arange(300) % 200,
        year=1990 + np.arange(300) % 30,
        key=2**60 + np.arange(300),
    )
    frame["day"] = pd.to_datetime(frame["year"].astype(str))
    expected = frame.cam.ols("y ~ I(small - 100) + I(year ** 3) + I(key % 2)")
    narrow = frame.astype({"small": np.uint8})
    assert_same(narrow.cam.ols("y ~ I(small - 100) + I(day.dt.year ** 3) + I(key % 2)"), expected)
    assert np.isfinite(expected.estimate).all()


def test_the_digits_of_an_integer_are_no_overflow():
    frame = gaussian().assign(code=np.arange(300) + 100, key=2**60 + np.arange(300))
    like_statsmodels("y ~ code.astype(str).str.get(-1).astype(int) + np.mod(key, 3)", frame)


def test_a_transform_keeps_the_rows_that_were_filled():
    frame = gaussian(x=0.2, a=0.2)
    assert frame.cam.ols("y ~ center(x.fillna(0) + a)").n_complete == frame["a"].count()


def test_a_raw_date_says_that_it_counts_seconds():
    frame = cohort().assign(day=pd.date_range("2020", periods=600), number=np.arange(600))
    per_day = frame.cam.ols("bmi ~ number").estimate[1]
    for term, days in [("day", 86400), ("I(day - day.min())", 86400), ("I(day / 86400)", 1)]:
        with pytest.warns(CamWarning, match="counts in seconds"):
            result = frame.cam.ols(f"bmi ~ {term}")
        assert result.estimate[1] * days == approx(per_day)
        assert result.attrs["in_seconds"] == term
    assert frame.cam.ols("bmi ~ I((day - day.min()).dt.days)").estimate[1] == approx(per_day)
    like_statsmodels("bmi ~ C(day)", frame.assign(day=frame["day"].dt.floor("200D")))


@pytest.mark.filterwarnings("ignore:A few complete rows of a rare level")
def test_predictions_at_dates_and_ordered_categories():
    frame = cohort().assign(day=pd.date_range("2020", periods=600, tz="Asia/Tokyo"))
    frame["build"] = pd.cut(frame["wgt"], 3, labels=["low", "mid", "high"])
    formula = "bmi ~ day.dt.year + I(build >= 'mid') + hgt.fillna(0)"
    result = frame.cam.ols(formula, at=frame.dropna()[-3:].astype({"build": str}))
    expected = smf.ols(formula, frame).fit().predict(frame.dropna()[-3:])
    assert result.cc_estimate.values == approx(expected)
    assert (result["day"] == frame.dropna()["day"][-3:].dt.tz_localize(None).to_numpy()).all()


@pytest.mark.parametrize("df", ["2500", "many"])
def test_a_huge_spline_is_refused_before_it_is_built(df):
    many = 2500  # noqa: F841
    with pytest.raises(CamError, match=r"2,500 coefficients.*Lower df"):
        gaussian().cam.ols(f"y ~ bs(a, df={df})")


def test_a_quoted_name_may_come_from_a_variable():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["y", "my x"])
    names = ["my x"]  # noqa: F841
    found, expected = (frame.cam.ols(f"y ~ Q({code})") for code in ["'my x'", "'my' + ' x'"])
    assert (frame.cam.ols("y ~ Q(names[0])").estimate.values == expected.estimate.values).all()
    assert (found.estimate.values == expected.estimate.values).all()
