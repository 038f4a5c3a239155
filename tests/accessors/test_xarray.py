import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import CALLS, assert_same, scattered

from pandas_cam import CamError, CamWarning

OFFERED = [
    "mean",
    "means",
    "var",
    "std",
    "cov",
    "corr",
    "quantile",
    "density",
    "regress",
    "sum",
    "ratio",
    "ols",
    "glm",
]


@pytest.fixture
def field():
    frame = scattered(6 * 200)
    data = xr.Dataset(
        {
            name: (("lat", "time", "lon"), v.to_numpy().reshape(2, 200, 3).copy(), {"units": "mm"})
            for name, v in frame.items()
        },
        {"lat": ("lat", [10.0, 20.0], {"units": "degrees_north"}), "time": np.arange(200)},
    )
    data["y"][1, :, 2] = np.nan
    data["x"] = data["x"].transpose("time", "lon", "lat")
    return data.assign_coords(height=(("lat", "lon"), np.arange(6).reshape(2, 3)))


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"describe"}))
def test_each_cell_equals_the_frame_answer(field, name):
    result = CALLS[name](field.cam, dim="time")
    # The first variable sets the order, and that is x where the outcome is a derived one.
    by_x = name in ("ordinal", "multinomial")
    assert result.estimate.dims[:2] == (("lon", "lat") if by_x else ("lat", "lon"))
    assert result.lat.attrs == field.lat.attrs
    assert result.height.variable.equals(field.height.variable)
    assert np.isnan(result.estimate.isel(lat=1, lon=2).values.ravel()[0])
    for lat, lon in [(0, 0), (0, 2), (1, 1)]:
        alone = CALLS[name](field.isel(lat=lat, lon=lon).to_dataframe().cam)
        assert_same(result.isel(lat=lat, lon=lon), alone, 1e-7)


@pytest.mark.filterwarnings("ignore:Some kinds of row")
def test_several_dims_all_dims_and_broadcasting(field):
    field["season"] = np.sin(field["time"])
    rows = field.isel(lon=1).to_dataframe()
    result = field.cam.mean("y", aux=["a", "season"], dim=["time", "lat"])
    assert_same(result.isel(lon=1), rows.cam.mean("y", aux=["a", "season"]))
    assert_same(field.cam.mean("y", aux="a"), field.to_dataframe().cam.mean("y", aux="a"))
    weighted = field.cam.mean("y", aux=..., dim=["time", "lat"], weights="lat")
    expected = rows.reset_index().cam.mean("y", aux=["x", "a", "b", "season"], weights="lat")
    assert_same(weighted.isel(lon=1), expected)


def test_patterns_by_cell(field):
    result = field.cam.patterns(["y", "a"], dim="time")
    assert (result.n.sum("pattern") == 200).all()
    expected = (field["y"].isnull() & field["a"].notnull()).sum("time")
    np.testing.assert_array_equal(result.n.sel(pattern="y"), expected)


def test_units(field):
    field["x"].attrs["units"] = "m/s"
    expected = {
        "mean": "mm",
        "var": "mm^2",
        "cov": "mm (m/s)",
        "corr": None,
        "sum": "mm",
        "ratio": "mm (m/s)^-1",
        "ols": None,
        "density": "mm^-1 (m/s)^-1",
    }
    for name, unit in expected.items():
        assert CALLS[name](field.cam, dim="time").se.attrs.get("units") == unit
    assert CALLS["means"](field.cam, dim="time").units.values.tolist() == ["mm", "m/s"]
    curve = field.cam.regress("y", "x", dim="time", grid=5)
    assert (curve.attrs["units"], curve["x"].attrs["units"]) == ("mm", "m/s")


def test_a_stacked_dim_becomes_plain_coordinates(field):
    result = field.stack(cell=["lat", "lon"]).cam.mean("y", aux="a", dim="time")
    assert "cell" not in result.indexes
    assert result.lat.values.tolist() == [10, 10, 10, 20, 20, 20]


def test_errors(field):
    with pytest.raises(CamError, match="dim='day'"):
        field.cam.mean("y", dim="day")
    with pytest.raises(CamError, match="Did you mean 'y'"):
        field.cam.mean("Y", dim="time")
    with pytest.raises(CamError, match="Rename that dim"):
        field.rename(lon="pattern").cam.mean("y", dim="time")
    with pytest.raises(CamError, match="no estimates"):
        field.cam.summary()


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("name", OFFERED)
@pytest.mark.parametrize(
    ("chunks", "dim"),
    [({"lat": 1, "lon": 1}, "time"), ({"time": 70}, ["time", "lon"]), ({"lon": 2}, None)],
)
@pytest.mark.slow
def test_dask_backed_data_stays_lazy_and_agrees(field, name, chunks, dim):
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = CALLS[name](field.chunk(chunks).cam, dim=dim)
    assert lazy.estimate.chunks is not None
    eager = CALLS[name](field.cam, dim=dim)
    eager.attrs = {key: value for key, value in eager.attrs.items() if key in lazy.attrs}
    computed = lazy.compute(scheduler="sync").sel(pattern=eager.pattern)
    xr.testing.assert_allclose(
        computed.drop_vars(set(computed.coords) - set(eager.coords)), eager, atol=1e-7
    )
    assert computed.estimate.attrs == eager.estimate.attrs


def test_lazy_patterns_and_refusals(field):
    chunked = field.chunk(lat=1)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = chunked.cam.patterns(["a", "y"], dim="time")
        with pytest.raises(CamError, match="grid="):
            chunked.cam.density("y", dim="time")
        with pytest.raises(CamError, match="method must be"):
            chunked.cam.mean("y", dim="time", method="best")
    eager = field.cam.patterns(["a", "y"], dim="time")
    assert lazy.compute().sel(pattern=eager.pattern).identical(eager)


@pytest.mark.parametrize("dtype", ["category", "boolean", "Int64", "string"])
def test_pandas_dtypes_survive_broadcasting(field, dtype):
    codes = pd.Series(np.arange(200) % (2 if dtype == "boolean" else 4)).astype(dtype)
    codes = (codes.radd("level ") if dtype == "string" else codes).mask(codes.index % 9 == 0)
    field["k"] = "time", codes.array
    field["y"] = field["y"] + xr.DataArray(np.arange(200) % 4 == 1, dims="time")
    frame = field[["y", "x"]].isel(lat=0, lon=1).to_dataframe().assign(k=codes)
    for call in (
        lambda cam, **o: cam.mean("y", aux="k", **o),
        lambda cam, **o: cam.ols("y ~ k", aux="x", **o),
    ):
        for data in (field, field.assign(y=field["y"].chunk(lat=1))):
            assert_same(call(data.cam, dim="time").compute().isel(lat=0, lon=1), call(frame.cam))


def test_a_categorical_coordinate_keeps_its_order():
    frame = scattered(300).assign(
        k=pd.Categorical([7, 3, 5] * 100, [7, 5, 3]), i=np.arange(300) // 3
    )
    result = frame.set_index(["i", "k"]).to_xarray().cam.ols("y ~ k")
    assert result.term.values.tolist() == ["Intercept", "k[T.5]", "k[T.3]"]
    assert_same(result, frame.cam.ols("y ~ k"))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_trend_map_in_any_calendar(field, calendar):
    field["time"] = xr.date_range("2001", periods=200, freq="MS", calendar=calendar)
    field["year"] = field["time"].dt.year
    expected = field.cam.ols("y ~ year", aux="a", dim="time")
    slopes = field["y"].assign_coords(time=field["year"]).polyfit("time", 1, skipna=True)
    np.testing.assert_allclose(expected.cc_estimate[..., 1], slopes.polyfit_coefficients[0])
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = field.chunk(lon=1).cam.ols("y ~ center(time.dt.year)", aux="a", dim="time")
    eager = field.cam.ols("y ~ center(time.dt.year)", aux="a", dim="time")
    assert_same(lazy.compute(), eager)
    assert_same(eager.isel(term=1), expected.isel(term=1), fields=["cc_estimate", "cc_se"])
    assert lazy.pvalue.isnull().sum() == 2
    with pytest.warns(CamWarning, match="counts in seconds"):
        per_second = field.cam.ols("y ~ time", aux="a", dim="time").estimate[..., 1]
    yearly = per_second * 365 * 86400 - expected.estimate[..., 1]
    assert (abs(yearly) < 0.3 * expected.se[..., 1]).sum() == 5
    assert field.cam.ols("y ~ time.dt.season", dim="time").term[1] == "time.dt.season[T.JJA]"
    assert field.cam.mean("y", aux="time", dim="time").se.notnull().sum() == 5


def test_a_lag_needs_one_dim_and_outside_data_must_join_the_dataset(field):
    field["index"] = "time", np.sin(np.arange(200))
    frame = field.isel(lat=0, lon=0).to_dataframe()
    found = field.cam.ols("y ~ index.shift(1)", dim="time")
    assert_same(found.isel(lat=0, lon=0), frame.cam.ols("y ~ index.shift(1)"))
    with pytest.raises(CamError, match=r"ds\.x\.shift\(time=1\)"):
        field.cam.ols("y ~ x.shift(1)", dim="time")
    outside = field["a"]  # noqa: F841
    with pytest.raises(CamError, match="outside this Dataset"):
        field.cam.ols("y ~ I(x * outside)", dim="time")


@pytest.mark.filterwarnings("ignore:Some kinds of row")
def test_weights_as_a_dataarray(field):
    area = np.cos(np.deg2rad(field["lat"] * 4))
    found = field.cam.mean("y", aux=..., dim=["time", "lat"], weights=area[::-1])
    np.testing.assert_allclose(found.cc_estimate, field["y"].weighted(area).mean(["time", "lat"]))
    assert_same(found, field.assign(w=area).cam.mean("y", ..., dim=["time", "lat"], weights="w"))
    assert "weights" not in field.variables
    with pytest.raises(CamError, match="missing value"):
        field.cam.mean("y", weights=area[:1])
    with pytest.raises(CamError, match="dims 'depth'"):
        field.cam.mean("y", weights=area.rename(lat="depth"))


def test_messages_speak_xarray_and_leave_labels_alone(field):
    field["my column"] = field["a"].where(field["time"] > 0, np.inf)
    for call, message in [
        (lambda: field.cam.mean("rain"), "No variable 'rain'.*The variables are"),
        (lambda: field.cam.mean("my column"), r"^Variable 'my column' has inf.*\.where\("),
        (lambda: field.cam.groupby("lat")["rain"], "No variable"),
        (lambda: field.cam.mean("y", aux=field["a"]), r"ds\.assign"),
        (lambda: field.cam.density("y", grid={"q": 3}), "the variables are"),
    ]:
        with pytest.raises(CamError, match=message):
            call()
    field["a"][0, 0, 0] = 1e6
    with pytest.warns(CamWarning, match="Variable 'a' has the value"):
        field.cam.mean("y", aux="a")
    with pytest.raises(CamError, match="No column"):
        scattered().cam.mean("rain")
