"""Proportions, the shares of categories, and two-level outcomes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.proportion import proportion_confint
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamError
from pandas_cam._cam import measure

LEVELS = ["low", "mid", "high"]
CUTS = [-np.inf, -0.3, 1, np.inf]


def staged(rows=600, rho=0.85, **gaps):
    frame = gaussian(rows, rho=rho, **(gaps or {"y": 0.6}))
    return frame.assign(k=pd.cut(frame["y"], CUTS, labels=LEVELS), g=frame.index % 2)


def covered(result, truth):
    return ((result.ci_low <= truth) & (truth <= result.ci_high)).mean("run")


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize(
    "dtype", [float, "float32", "Float64", "Int8", "boolean", object, "double[pyarrow]"]
)
def test_a_proportion_of_none_or_all_gets_wilsons_interval(dtype, value):
    frame = gaussian(300).assign(y=pd.Series([value] * 200 + [None] * 100, dtype=dtype))
    found = frame.cam.mean("y", aux="a")
    expected = proportion_confint(200 * value, 200, method="wilson")
    assert found.estimate == value
    assert [found.ci_low, found.ci_high] == approx(expected, abs=3e-4)


def test_at_the_ends_unequal_weights_count_as_fewer_rows():
    frame = pd.DataFrame({"y": 1.0, "w": [0.1, 0.9] * 100})
    rows = frame["w"].sum() ** 2 / (frame["w"] ** 2).sum()
    expected = proportion_confint(rows, rows, method="wilson")[0]
    assert frame.cam.mean("y", weights="w").ci_low == approx(expected, abs=5e-4)


def test_a_group_of_zeros_is_a_proportion_only_if_its_column_is():
    frame = pd.DataFrame({"g": [0] * 50 + [1] * 50, "y": [0.0] * 75 + [1.0] * 25})
    assert frame.cam.groupby("g").mean("y").ci_high[0] > 0.05
    assert frame.assign(y=3 * frame["y"]).cam.groupby("g").mean("y").ci_high[0] == 0


def judged(error, rate, labels, count=600, items=5000):
    rng = np.random.default_rng(0)
    truth = rng.random(count * items) < rate
    frame = pd.DataFrame({"judge": truth ^ (rng.random(len(truth)) < error), "y": truth * 1.0})
    frame = frame.assign(y=frame["y"].where(frame.index % items < labels), run=frame.index // items)
    return frame.cam.groupby("run").mean("y", aux="judge")


@pytest.mark.parametrize(("error", "rate"), [(0.01, 0.97), (0.02, 0.8), (0.05, 0.97), (0.15, 0.5)])
@pytest.mark.slow
def test_a_nearly_perfect_judge_is_covered(error, rate):
    assert covered(judged(error, rate, 50), rate) >= 0.92


def test_without_pseudo_counts_it_is_not(monkeypatch):
    monkeypatch.setattr(measure, "_misjudged", lambda rows, *_: 0 * rows)
    assert covered(judged(0.02, 0.8, 50), 0.8) < 0.9


def test_a_judge_without_errors_gets_half_a_wrong_row_for_each_verdict():
    judge = np.arange(100_000) % 5 > 0
    frame = pd.DataFrame({"judge": judge, "y": np.where(np.arange(100_000) < 50, judge, np.nan)})
    expected = 0.16 / 100_000 + 0.8**2 / (2 * 40 * 41) + 0.2**2 / (2 * 10 * 11)
    assert frame.cam.mean("y", aux="judge").se ** 2 == approx(expected, rel=2e-3)


def test_without_auxiliaries_shares_are_value_counts_with_the_multinomial_covariance():
    frame = staged()
    found, shares = frame.cam.proportions("k"), frame["k"].value_counts(normalize=True)[LEVELS]
    assert found.category.values.tolist() == LEVELS
    assert found.estimate.values == approx(shares)
    expected = (np.diag(shares) - np.outer(shares, shares)) / (frame["k"].count() - 1)
    np.testing.assert_allclose(found.cam.covariance(), expected)


def test_without_shrinking_each_share_is_its_indicators_regression_estimate():
    frame = staged()
    dummies = pd.get_dummies(frame["k"], dtype=float).where(frame["k"].notna())
    means = frame.join(dummies).cam.mean(LEVELS, aux=["a", "b"], model="linear", shrink=False)
    found = frame.cam.proportions("k", aux=["a", "b"], model="linear", shrink=False)
    assert found.estimate.values == approx(means.estimate)
    assert found.se.values == approx(means.se, rel=0.01)


def test_two_categories_are_the_mean_of_a_boolean():
    frame = staged().assign(t=lambda f: (f["y"] > 1).astype("boolean").mask(f["y"].isna()))
    found = frame.cam.proportions("t", aux="a")
    assert found.category.values.tolist() == [False, True]
    assert_same(found.sel(category=True), frame.cam.mean("t", aux="a"))


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"model": "flexible"}, {"method": "classic"}, {"cluster": "c"}, {"propensity": ...}],
)
@pytest.mark.parametrize("rows", [30, 60, 600])
def test_shares_lie_in_the_unit_interval_and_sum_to_one(rows, options):
    frame = staged(rows, y=0.6, a=0.1).assign(c=lambda f: f.index // 3, a=lambda f: f["a"] ** 3)
    found = frame.cam.proportions("k", aux=["a", "b"], **options)
    assert found.estimate.sum() == approx(1)
    assert found.cc_estimate.sum() == approx(1)
    assert (np.diff([0 * found.se, found.ci_low, found.estimate, found.ci_high], axis=0) >= 0).all()
    assert found.ci_high.max() <= 1
    assert found.cam.covariance().sum().values == approx([0, 0, 0], abs=1e-12)
    assert_identity(found)


@pytest.mark.slow
def test_shares_cover_and_beat_the_baseline():
    frame = staged(2000 * 400).assign(run=lambda f: f.index // 400)
    found = frame.cam.groupby("run").proportions("k", aux=["a", "b"])
    truth = xr.DataArray(np.diff(stats.norm.cdf(CUTS)), dims="category")
    assert ((covered(found, truth) > 0.93) & (covered(found, truth) < 0.97)).all()
    assert ((found.estimate - truth) ** 2).sum() < 0.85 * ((found.cc_estimate - truth) ** 2).sum()


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_shares_under_missing_values_at_random_in_several_columns():
    frame = staged(20_000, b=0.2)
    truth = frame["k"].value_counts(normalize=True)[LEVELS]
    frame["k"] = frame["k"].mask(
        np.random.default_rng(1).random(20_000) < stats.norm.cdf(frame["a"])
    )
    assert abs(frame.cam.proportions("k").estimate - truth.values).max() > 0.15
    for options in ({"model": "flexible"}, {"propensity": ...}):
        found = frame.cam.proportions("k", aux=["a", "b"], **options)
        assert found.estimate.values == approx(truth, abs=0.02)


def test_text_codes_and_containers_give_the_same_shares(tmp_path):
    frame = staged()
    expected = frame.cam.proportions("k", aux="a")
    codes = frame.assign(k=frame["k"].map({"low": 1, "mid": 2, "high": 3}).astype(float))
    assert codes.cam.proportions("k", aux="a").category.values.tolist() == [1, 2, 3]
    assert_same(codes.cam.proportions("k", aux="a"), expected)
    text = frame.astype({"k": object}).sample(frac=1, random_state=0)
    for data in (text, text.to_xarray()):
        assert_same(data.cam.proportions("k", aux="a").sel(category=LEVELS), expected)
    grouped = frame.cam.groupby("g").proportions("k", aux="a")
    assert_same(grouped.sel(g=0), frame[::2].cam.proportions("k", aux="a"))
    grouped.to_netcdf(tmp_path / "shares.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "shares.nc"), grouped)
    assert grouped.cam.compare("g").cam.test()["df"].max() <= 2


def test_a_group_key_called_category_gets_an_underscore():
    found = staged().rename(columns={"g": "category"}).cam.groupby("category").proportions("k")
    assert found.estimate.dims == ("category_", "category")


def test_a_declared_category_that_no_row_has():
    frame = staged().assign(k=lambda f: f["k"].cat.add_categories("none"))
    found = frame.cam.proportions("k", aux="a").sel(category="none")
    assert found.estimate == found.ci_low == 0
    assert 0.01 < found.ci_high < 0.02


@pytest.mark.parametrize(
    ("column", "message"),
    [("y", "over 100 different numbers"), (["k", "g"], "one column"), ("empty", "is empty")],
)
def test_what_cannot_be_counted(column, message):
    with pytest.raises(CamError, match=message):
        staged().assign(empty=np.nan).cam.proportions(column)


def test_describe_makes_a_table_of_means_and_shares():
    frame = staged(y=0.5, x=0.3).drop(columns="y")
    groups = frame.cam.groupby("g")
    assert groups.describe()["variable"].values.tolist() == ["x", "a", "b"]
    table = groups.describe(include="all")
    names = [f"k={level}" for level in LEVELS]
    assert table["variable"].values.tolist() == ["x", "a", "b", *names]
    shares = groups.proportions("k", aux=[*"xab"])
    assert_same(table.sel(variable=names), shares)
    assert_same(table.sel(variable=["x", "a", "b"]), groups.describe())
    np.testing.assert_array_equal(
        table.n_missing[:, -1], frame["k"].isna().groupby(frame["g"]).sum()
    )
    assert_identity(table)
    assert len(table.cam.summary()) == 12
    assert table.cam.compare("g").pvalue.shape == (1, 6)


def test_describes_covariance_follows_the_order_of_its_columns():
    frame = staged(x=0).drop(columns="y")
    found = frame.cam.groupby("g").describe(["a", "k", "b"], aux=None).cam.covariance()
    numbers = pd.concat([frame["a"], pd.get_dummies(frame["k"], dtype=float), frame["b"]], axis=1)
    expected = np.zeros((10, 10))
    expected[:5, :5], expected[5:, 5:] = numbers[::2].cov() / 300, numbers[1::2].cov() / 300
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "level"), [(object, "yes"), (pd.CategoricalDtype(["yes", "unused", "no"]), "no")]
)
def test_glm_models_the_later_of_two_levels(dtype, level):
    frame = staged()
    frame["t"] = (
        pd.Series(np.where(frame["y"] > 0, "yes", "no")).mask(frame["y"].isna()).astype(dtype)
    )
    frame["u"] = (frame["t"] == level).astype(float).mask(frame["y"].isna())
    found = frame.cam.glm("t ~ x", "binomial", aux="a")
    assert found.attrs["modelled_level"] == level
    assert_same(found, frame.cam.glm("u ~ x", "binomial", aux="a"))
    assert frame.cam.glm("I(y > 0) ~ x", "binomial").attrs["modelled_level"] == "True"


def test_an_outcome_with_three_levels_is_refused():
    with pytest.raises(CamError, match=r"'low', 'mid', 'high'.*two levels"):
        staged().cam.glm("k ~ x", "binomial")
