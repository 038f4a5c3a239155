"""agg, resample and table, against pandas' own frames."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal
from support import CALLS, approx, assert_same, gaussian, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning

ROWS = np.arange(240)
FRAME = gaussian(240).assign(n=ROWS % 7, g=np.array([*"cab"])[ROWS % 3], k=ROWS // 60)
HOURS = pd.date_range("2020-10-24 23:00", periods=4, freq="h", tz="UTC").tz_convert("Europe/Paris")
KEYS = {
    "text": FRAME["g"],
    "boolean": FRAME["x"] > 0,
    "nullable": FRAME["k"].astype("Int32"),
    "floats": FRAME["k"] / 3,
    "ordered": pd.Categorical(FRAME["g"], [*"zcba"], ordered=True),
    "categories of numbers": pd.Categorical(FRAME["k"], [3, 2, 1, 0]),
    "cut": pd.qcut(FRAME["x"], 3),
    "intervals": pd.interval_range(0, 4, closed="left")[ROWS % 4],
    "periods": pd.period_range("2020", periods=4, freq="Q")[ROWS % 4],
    "durations": pd.to_timedelta(ROWS % 3, "D"),
    "repeated hour": HOURS[ROWS % 4],
    "its second time": HOURS[2 + ROWS % 2],
}
CHOICES = [
    "mean",
    ["mean", "std"],
    {"y": "median", "x": "sum"},
    {"y": ["mean", "var"], "x": ["var", "mean"], "a": "median"},
    {"y": ["count", "mean"], "n": ["sum"]},
]


@pytest.mark.parametrize("name", KEYS)
def test_a_key_keeps_its_dtype_through_a_file(name, tmp_path):
    frame = FRAME.assign(key=KEYS[name])
    expected = frame.groupby("key", observed=True).agg({"y": ["mean", "std"]})
    frame.cam.groupby("key").agg({"y": ["mean", "std"]}).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    assert_frame_equal(result.cam.table(), expected, check_freq=False)
    assert_frame_equal(result.isel(key=[1]).cam.table(), expected.iloc[[1]], check_freq=False)


@pytest.mark.parametrize("func", CHOICES, ids=str)
def test_each_way_of_naming_statistics(func):
    numbers = FRAME.drop(columns="g")
    assert_frame_equal(
        numbers.cam.groupby("k").agg(func).cam.table(), numbers.groupby("k").agg(func)
    )
    found, expected = numbers.cam.agg(func).cam.table(), pd.DataFrame(numbers.agg(func))
    assert found.index.equals(expected.index)
    assert np.allclose(found, expected, equal_nan=True)


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_a_group_too_small_for_a_standard_error_still_has_its_value():
    frame, func = (
        FRAME[:8].assign(k=[0, 0, 0, 0, 0, 1, 1, 2]),
        {"y": ["mean", "median", "sum", "std"]},
    )
    result = frame.cam.groupby("k").agg(func)
    assert_frame_equal(result.cam.table(), frame.groupby("k").agg(func))
    assert result.cam.summary().loc[2, "se"].isna().all()
    lacking = frame.assign(y=frame["y"].mask(frame.index == 6)).cam.groupby("k").agg(func)
    assert lacking.estimate.sel(k=1).isnull().all()


def test_named_statistics_selections_and_functions():
    named = {"mid": ("y", "median"), "avg": pd.NamedAgg("x", "mean"), "rows": ("g", "size")}
    ours, theirs = FRAME.cam.groupby("k"), FRAME.groupby("k")
    assert_frame_equal(ours.agg(**named).cam.table(), theirs.agg(**named))
    assert len(ours.agg(**named).cam.summary()) == 12
    for columns, func in [("y", ["std", ("avg", "mean")]), (["x", "y"], ["std"])]:
        assert_frame_equal(ours[columns].agg(func).cam.table(), theirs[columns].agg(func))
    assert_frame_equal(ours["y"].agg(avg="mean").cam.table(), theirs["y"].agg(avg="mean"))
    own = {"y": [lambda values: values.quantile(0.8)]}
    assert_frame_equal(FRAME.cam.agg(own).cam.table(), FRAME.agg(own))


@pytest.mark.parametrize("options", [{}, {"sort": False}, {"dropna": False}], ids=str)
def test_two_keys_list_the_combinations_that_pandas_does(options):
    frame = FRAME[(FRAME["g"] != "a") | (FRAME["k"] != 1)][::-1]
    if "dropna" in options:
        frame = frame.assign(g=frame["g"].mask(frame["g"] == "b"), k=frame["k"].replace(0, np.nan))
    expected = frame.groupby(["g", "k"], **options)[["y", "x"]].mean()
    found = frame.cam.groupby(["g", "k"], **options).mean(["y", "x"]).cam.table()
    # Only pandas' groupby keeps NaN among a MultiIndex's levels, which changes no label.
    assert_frame_equal(found, expected, check_index_type="dropna" not in options)


@pytest.mark.parametrize("options", [{}, {"closed": "right", "label": "right"}], ids=str)
def test_resample_with_an_empty_period(options):
    days = pd.date_range("2020-01-10", periods=300, tz="Asia/Tokyo").delete(slice(80, 140))
    frame, func = FRAME.assign(day=days), {"y": ["mean", "sum", "count"]}
    expected = frame.resample("MS", on="day", **options).agg(func)
    assert_frame_equal(
        frame.cam.resample("MS", on="day", **options).agg(func).cam.table(), expected
    )
    assert_frame_equal(
        frame.set_index("day").cam.resample("MS", **options).agg(func).cam.table(), expected
    )


def test_other_results_have_pandas_shapes():
    numbers = FRAME[["y", "x", "k"]]
    assert_frame_equal(numbers.cam.corr().cam.table(), numbers.corr())
    assert_frame_equal(numbers.cam.groupby("k").mean().cam.table(), numbers.groupby("k").mean())
    assert_frame_equal(numbers.cam.groupby("k").cov().cam.table(), numbers.groupby("k").cov())
    pair, levels = numbers[["y", "x"]], [0.25, 0.5]
    assert_frame_equal(pair.cam.quantile(q=levels).cam.table(), pair.quantile(levels))
    assert FRAME.cam.mean().cam.table()["estimate"].values == approx(FRAME.mean(numeric_only=True))


@pytest.mark.parametrize("name", CALLS)
def test_every_result_has_a_table(name):
    result = CALLS[name](scattered().cam)
    assert np.sort(result.cam.table(), None) == approx(np.sort(result.estimate, None))
    assert result.cam.table("{se:.2f}").shape == result.cam.table().shape


def test_patterns_balances_tests_and_curves_have_one_too():
    cam = scattered().cam
    assert cam.patterns().cam.table()["n"].sum() == 400
    assert cam.balance("y", "a").cam.table().columns.tolist() == ["before", "after"]
    assert cam.ols("y ~ x").cam.test("x").cam.table("p = {pvalue:.0f}").iloc[0, 0] == "p = 0"
    assert cam.density("y", grid=5).cam.table("{ci_low:.1f}").shape == (5, 1)


def test_a_template_gives_text_and_names_its_mistakes():
    result = FRAME.cam.groupby("k").agg({"y": ["mean"], "x": ["std"]})
    y = result.sel(k=0, variable="y", statistic="mean")
    assert (
        result.cam.table("{estimate:.1f} ({se:.2f})").iloc[0, 0] == f"{y.estimate:.1f} ({y.se:.2f})"
    )
    with pytest.raises(CamError, match=r"KeyError: 'sd'.*'estimate', 'se'"):
        result.cam.table("{sd}")


def test_agg_gives_each_statistic_its_own_answer_and_their_covariance():
    frame = scattered(900).assign(g=lambda f: f.index % 2)
    func, groups = {"y": ["mean", "median", "sum"], "x": ["std"]}, frame.cam.groupby("g")
    result = groups.agg(func, aux="a")
    for column, name in [("y", "mean"), ("y", "median"), ("y", "sum"), ("x", "std")]:
        assert_same(result.sel(variable=column, statistic=name), getattr(groups, name)(column, "a"))
    paired = result.sel(g=0, variable="y", statistic=["mean", "median"])
    assert paired.cam.compare().se < 0.6 * np.hypot(*paired.se.values)
    assert result.cam.compare("g").cam.test().cam.table().shape[0]
    for cam in frame.to_xarray().cam, frame.to_xarray().chunk().cam, dd.from_pandas(frame, 3).cam:
        found = cam.groupby(frame.to_xarray()["g"]) if hasattr(cam, "plot") else cam.groupby("g")
        assert_frame_equal(found.agg(func, aux="a").cam.table(), result.cam.table(), rtol=1e-6)


@pytest.mark.parametrize(
    ("error", "arguments", "message"),
    [
        (CamError, {"func": "max"}, "An extreme has no standard error"),
        (CamError, {"func": ["mean", "mean"]}, "twice"),
        (TypeError, {"weight": "n"}, "Did you mean 'weights'"),
        (TypeError, {}, "agg takes statistics"),
    ],
)
def test_what_agg_refuses(error, arguments, message):
    with pytest.raises(error, match=message):
        FRAME.cam.agg(**arguments)


def test_a_printed_result_shows_what_people_read():
    model = scattered().cam.ols("y ~ x", aux="a")
    for result in model, model.cam.compare(), model.cam.transform(np.exp):
        printed = repr(result).split("Data variables")[1].split("Attributes")[0]
        assert all(name in printed for name in ["pvalue", "efficiency", "n_complete"])
        assert not any(name in printed for name in ["cov_", "ci_df"])


def test_numeric_groups_plot_as_a_line():
    years = FRAME.assign(year=2020 + FRAME["k"]).cam.groupby("year").mean("y")
    assert years.cam.plot().lines[0].get_xdata().tolist() == [2020, 2021, 2022, 2023]
    assert FRAME.cam.groupby("g").mean("y").cam.plot().containers
    plt.close("all")


def test_transform_calls_no_rank_certain_and_lets_shares_add_up():
    means = gaussian().cam.mean()
    for ranks in lambda e: e.argsort().argsort() + 1.0, lambda e: e.values.argmax() * 1.0:
        with pytest.warns(CamWarning, match="as a rank does"):
            assert means.cam.transform(ranks).se.isnull().all()
    totals = FRAME.cam.proportions("n").cam.transform(lambda e: e.cumsum()).cam.summary()
    assert totals.iloc[-1][["estimate", "se"]].tolist() == approx([1, 0])


def test_a_function_that_hardly_uses_a_rare_share_gets_no_warning(recwarn):
    frame = gaussian(400).assign(rare=lambda f: f.index < 2)
    frame.cam.mean(["y", "rare"]).cam.transform(lambda e: e.sum())
    assert not recwarn
