"""Every key that pandas takes, and xarray's own."""

import io
import warnings
from datetime import datetime, timedelta, timezone

import dask
import drawn
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import CALLS, approx, assert_same, scattered
from xarray import groupers
from xarray.groupers import BinGrouper, TimeResampler

from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(no value for the group|Too few usable)")


def text(label):
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(label).tz_localize(None))
    return (
        str(float(label)) if isinstance(label, int | float | np.number | np.bool_) else str(label)
    )


def by_label(series):
    keys = (key if isinstance(key, tuple) else (key,) for key in series.index)
    return {tuple(map(text, key)): value for key, value in zip(keys, series, strict=True)}


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
@pytest.mark.parametrize("seed", range(80))
def test_drawn_keys_are_pandas(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020", periods=drawn.ROWS, freq="31h", tz=rng.choice([None, "CET"]))
    frame = drawn.frame(rng).set_axis(times[rng.permutation(drawn.ROWS)].rename("when"))
    keys = drawn.keys(rng, frame)
    result = frame.cam.groupby(keys)["y"].mean(aux="helper")
    expected = frame.groupby(keys, observed=True)["y"].agg(["mean", "count"])
    expected = expected[expected["count"].to_numpy() > 1]
    found = by_label(result.cc_estimate.to_series().dropna())
    assert found == pytest.approx(by_label(expected["mean"]))
    # Beside other keys, pandas sorts a plain Grouper's text but not its categories.
    if not (isinstance(keys, list) and any(type(key) is pd.Grouper for key in keys)):
        assert list(found) == list(by_label(expected["mean"]))
    assert result.n_complete.where(result.n_complete > 1).sum() == expected["count"].sum()


@pytest.fixture
def frame():
    rng = np.random.default_rng(2)
    return scattered(300).assign(g=rng.choice(["r", "p", "q", None], 300), k=np.arange(300) % 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"level": 1},
        {"level": ["k", 0]},
        {"by": lambda k: k + 5, "level": "k"},
        {"by": [0, 1, 1] * 100},
        {"by": "g", "sort": False},
        {"by": "g", "dropna": False},
        {"by": ["k", "g"]},
    ],
)
def test_the_other_arguments_of_groupby(frame, arguments):
    frame = frame.set_index([frame.index // 100, "k"])
    expected = frame.groupby(**arguments)["y"].mean()
    found = frame.cam.groupby(**arguments).mean("y").cc_estimate
    assert found.values.ravel() == approx(expected)


def test_unused_categories_and_empty_periods_are_nan(frame):
    frame["c"] = pd.Categorical(frame["g"], ["r", "none", "p", "q"])
    found = frame.cam.groupby("c", observed=False).mean("y").estimate
    assert found.c.values.tolist() == ["r", "none", "p", "q"]
    assert found.isnull().values.tolist() == [False, True, False, False]
    frame.index = pd.date_range("2020", periods=300)
    frame = frame[frame.index.month != 3]
    found = frame.cam.groupby(pd.Grouper(freq="MS")).mean("y").estimate
    assert found.values == approx(frame["y"].resample("MS").mean(), nan_ok=True)


def test_parts_of_one_date_and_an_arrow_dictionary(frame):
    day = pd.Series(pd.date_range("2020", periods=300, freq="3D"), name="day")
    assert frame.cam.groupby([day.dt.year, day.dt.quarter]).mean("y").estimate.dims == (
        "day",
        "day_",
    )
    frame["g"] = pd.Categorical(frame["g"], ["r", "q", "p"])
    stored = pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    full, arrow = frame.dropna(subset="g"), stored[frame["g"].notna()]
    assert arrow.cam.groupby("g").mean("y").identical(full.cam.groupby("g").mean("y"))
    assert_same(arrow.cam.ols("y ~ g", aux="a"), full.cam.ols("y ~ g", aux="a"))
    assert_same(arrow.cam.mean("y", aux="g", strata="g"), full.cam.mean("y", aux="g", strata="g"))


@pytest.mark.parametrize("dtype", [None, object, "timestamp[us, tz=Europe/Berlin][pyarrow]"])
def test_local_dates_stay_local(frame, dtype):
    days = pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin").repeat(100))
    found = frame.assign(day=days.astype(dtype or days.dtype)).cam.groupby("day").mean("y")
    assert found.estimate.sel(day="2020-03-29") == approx(frame["y"][100:200].mean())
    assert found.day.attrs["timezone"] == "Europe/Berlin"


def test_mixed_offsets_stay_local_and_repeated_hours_become_utc(frame):
    days = [datetime(2020, m, 1, tzinfo=timezone(timedelta(hours=h))) for m, h in [(1, 1), (7, 2)]]
    found = frame.assign(day=pd.Series(days * 150, dtype=object)).cam.groupby("day").mean("y")
    assert found.day.dt.day.values.tolist() == [1, 1]
    hours = pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin").repeat(100)
    found = frame.cam.groupby(hours).mean("y")
    assert found.get_index("group").is_unique
    assert found.group.attrs["timezone"] == "UTC"


def test_selected_columns_and_the_median(frame):
    groups = frame.cam.groupby("k")
    for name in ("mean", "median", "sum", "var", "std", "describe"):
        expected = getattr(groups, name)(["y", "x"], aux="a", level=0.9)
        assert getattr(groups[["y", "x"]], name)(aux="a", level=0.9).identical(expected)
    assert groups["y"].quantile(0.3, "a").identical(groups.quantile("y", 0.3, "a"))
    assert groups["g"].proportions().identical(groups.proportions("g"))
    assert_same(groups["y"].median(aux="a"), groups.quantile("y", 0.5, aux="a"))
    assert groups["y"].median().estimate.values == approx(frame.groupby("k")["y"].median())
    with pytest.raises(KeyError, match="Did you mean 'y'"):
        groups["Y"]


def test_only_a_key_that_is_a_column_is_kept_from_describe(frame):
    frame = frame[["y", "b", "k"]].dropna(subset="b")
    assert "b" in frame.cam.groupby(frame["b"] > 0).describe()["variable"]
    assert "k" not in frame.cam.groupby(frame["k"]).describe()["variable"]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (None, "one or more keys"),
        (np.arange(5), "one value for each of the 300 rows"),
        (pd.Grouper(freq="MS"), "needs times"),
        (pd.Grouper(level="nope"), "no level 'nope'"),
        (pd.Series([1, 2], [0, 0]), "cannot be aligned"),
    ],
)
def test_bad_keys(frame, key, message):
    with pytest.raises(CamError, match=message):
        frame.cam.groupby(key)


def series(calendar=None):
    frame = scattered(2 * 730)
    time = xr.date_range(
        "2001", periods=730, calendar=calendar or "standard", use_cftime=bool(calendar)
    )
    data = {name: (("time", "site"), v.to_numpy().reshape(730, 2)) for name, v in frame.items()}
    return xr.Dataset(
        data, {"time": time, "site": ["p", "q"], "week": ("time", np.arange(730) // 7)}
    )


@pytest.mark.parametrize("calendar", [None, "360_day"])
@pytest.mark.parametrize(
    "keys",
    [
        lambda data: "time.season",
        lambda data: data["time"].dt.month > 4,
        lambda data: {"time": TimeResampler("2QS")},
        lambda data: {"week": BinGrouper([-1, 30, 80])},
    ],
)
def test_a_dataset_has_xarrays_groups(calendar, keys):
    data = series(calendar).isel(time=slice(720))
    expected = data["y"].groupby(keys(data)).mean()
    found = data.cam.groupby(keys(data)).mean("y", aux="a").cc_estimate
    assert found.dims == expected.dims
    assert list(map(str, found[found.dims[0]].values)) == list(
        map(str, expected[found.dims[0]].values)
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("calendar", [None, "noleap"])
def test_an_empty_period_is_nan_without_a_warning(calendar, tmp_path, recwarn):
    data = series(calendar)
    data = data.sel(time=data["time"].dt.month != 3)
    expected = data["y"].resample(time="MS").mean()
    for groups in (
        data.cam.resample(time="MS"),
        data.cam.groupby(time="MS"),
        data.isel(time=slice(None, None, -1)).cam.groupby(pd.Grouper(freq="MS")),
    ):
        result = groups.mean("y")
        xr.testing.assert_allclose(result.estimate, expected)
    assert not [each for each in recwarn if issubclass(each.category, CamWarning)]
    assert result.estimate.isnull().sum() == 4
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


UNLIKE_A_FRAME = "estimate", "predict", "margins", "describe", "proportions", "crosstab"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CALLS if name not in UNLIKE_A_FRAME),
        ("sum", {"cluster": "week"}),
        ("mean", {"serial": True}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_groups_in_each_cell_are_the_frame_answer(name, options):
    data = series()
    frame = data.sel(site="q").to_dataframe()
    expected = CALLS[name](frame.cam.groupby(frame.index.year), **options)
    result = CALLS[name](data.cam.groupby("time.year"), **options)
    assert result.estimate.dims[:2] == ("year", "site")
    assert_same(result.sel(site="q"), expected, 1e-7)
    alone = CALLS[name](data.sel(site="q").cam.groupby("time.year"), **options)
    assert_same(alone, expected, 1e-7)
    if "cov_row" in expected:
        found = result.sel(site="q").cam.covariance()
        np.testing.assert_allclose(found, expected.cam.covariance(), 1e-6, 1e-9)
    if name not in ("ustat", "ordinal", "multinomial"):
        with dask.config.set(scheduler="sync"):
            lazy = CALLS[name](data.chunk(site=1).cam.groupby("time.year"), **options)
            assert lazy.estimate.chunks
            assert_same(lazy.compute(), result, 1e-7)


def test_groups_over_more_dims_and_their_differences_on_a_large_grid():
    data = series()
    found = data.cam.groupby("time.season").mean("y", dim=...).estimate
    xr.testing.assert_allclose(found, data["y"].groupby("time.season").mean(...))
    with pytest.raises(CamError, match="must include"):
        data.cam.groupby("time.season").mean("y", dim="site")
    with pytest.raises(CamError, match=r"Cannot group by 'time\.seasn'"):
        data.cam.groupby("time.seasn")
    with pytest.warns(CamWarning, match="no value for the group key 'week'"):
        data.cam.groupby(data["week"].where(data["week"] > 0)).mean("y")
    wide = data.isel(site=[0, 1] * 30).drop_vars("site").cam.groupby("time.season").mean("y")
    expected = data.cam.groupby("time.season").mean("y").cam.compare("season", "DJF")
    change = wide.cam.compare("season", "DJF")
    assert_same(change.isel(site=[0, 1]), expected)
    # The sites' own correlation is not known, and must not pass for zero.
    with pytest.raises(CamError, match="needs the covariance"):
        change.cam.compare("site")


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_overlapping_seasons_share_their_months(calendar):
    if not hasattr(groupers, "SeasonGrouper"):
        pytest.skip("This xarray has no seasons of one's own.")
    data, seasons = series(calendar), ["DJFM", "MAMJ", "JJAS", "SOND"]
    found = data.cam.groupby(time=groupers.SeasonGrouper(seasons)).mean("y", aux="a")
    expected = data["y"].groupby(time=groupers.SeasonGrouper(seasons)).mean()
    np.testing.assert_allclose(found.cc_estimate.transpose(*expected.dims), expected)
    with pytest.raises(CamError, match="covariance"):
        found.cam.compare("season")


@pytest.mark.parametrize("calendar", [None, "noleap"])
@pytest.mark.parametrize(
    "options", [{"closed": "right", "label": "right"}, {"origin": "epoch"}, {"offset": "24h"}]
)
def test_the_options_of_resample(calendar, options):
    data = series(calendar)
    # One value gives no estimate.
    expected = data["y"].resample(time="2400h", **options)
    expected = expected.mean().where(expected.count() > 1)
    for groups in (
        data.cam.resample(time="2400h", **options),
        data.cam.groupby(pd.Grouper(key="time", freq="2400h", **options)),
    ):
        with warnings.catch_warnings(action="ignore", category=CamWarning):
            found = groups.mean("y").cc_estimate
        xr.testing.assert_allclose(found.transpose(*expected.dims), expected)


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value"])
def test_a_declared_fill_value_is_missing(attribute):
    data = series()
    undecoded = data.assign(y=data["y"].fillna(-999).assign_attrs({attribute: -999.0}))
    assert_same(*(each.cam.mean("y", aux="a", dim="time") for each in (undecoded, data)))
