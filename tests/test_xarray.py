import dask
import numpy as np
import pytest
import xarray as xr
from support import CALLS, assert_same, scattered

from pandas_cam import CamError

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


@pytest.mark.parametrize("name", CALLS)
def test_each_cell_equals_the_frame_answer(field, name):
    result = CALLS[name](field.cam, dim="time")
    assert result.estimate.dims[:2] == ("lat", "lon")
    assert result.lat.attrs == field.lat.attrs
    assert result.height.variable.equals(field.height.variable)
    assert np.isnan(result.estimate[1, 2].values.ravel()[0])
    for lat, lon in [(0, 0), (0, 2), (1, 1)]:
        alone = CALLS[name](field.isel(lat=lat, lon=lon).to_dataframe().cam)
        assert_same(result.isel(lat=lat, lon=lon), alone, 1e-7)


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
