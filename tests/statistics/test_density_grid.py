"""A density's default grid, and its bounds."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import approx, assert_same, gaussian

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*where the others lie")

SHAPES = {
    "outlier": lambda y: y.mask(y.index == 0, 999),
    "far outliers": lambda y: y.mask(y.index == 0, 1e9).mask(y.index == 1, -99_999),
    "spike": lambda y: y.clip(lower=0),
    "spike and outlier": lambda y: y.clip(lower=0.5).mask(y.index == 0, 1e6),
    "long tail": lambda y: np.exp(1.5 * y),
    "two far modes": lambda y: y + 3000 * (y.index % 10 == 0),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rows", [600, 20_000])
@pytest.mark.slow
def test_the_default_grid_holds_the_mass_and_the_peak(shape, rows):
    frame = gaussian(rows, y=0.3)
    frame["y"] = SHAPES[shape](frame["y"])
    found = frame.cam.density("y", aux="a")
    assert found.integrate("y") == approx(1, abs=0.02)
    width, top = found.attrs["bandwidth_y"], found.idxmax().item()
    close = frame.cam.density("y", aux="a", grid={"y": top + width * np.linspace(-1, 1, 41)})
    assert found.max() > 0.95 * close.max()
    if "outlier" in shape:
        assert width < 0.4
    assert len(frame.cam.density("y", grid=50)) == 50


def test_plain_data_keep_128_even_points():
    axis = gaussian().cam.density("y")["y"].values
    assert np.diff(axis) == approx([np.ptp(axis) / 127] * 127)


def test_the_grid_resolves_each_group_each_column_and_dask():
    frame = gaussian(900, y=0.2).assign(g=np.arange(900) % 3)
    frame["y"] *= np.array([1e-3, 1, 30])[frame["g"]]
    assert frame.cam.groupby("g").density("y").integrate("y").values == approx([1] * 3, abs=0.01)
    frame["x"] = SHAPES["outlier"](frame["x"])
    assert frame.cam.density(["x", "a"]).integrate(["x", "a"]) == approx(1, abs=0.01)
    found, expected = (each.cam.density("x") for each in (dd.from_pandas(frame, 3), frame))
    assert found.values == approx(expected, abs=1e-6)


def test_a_grid_that_cannot_hold_the_rows_says_so():
    cam = pd.DataFrame({"y": np.random.default_rng(0).random(3000)}).cam
    # These rows fit only at the coarser of the two steps.
    assert cam.density("y", bandwidth=2.7e-4).integrate("y") == approx(1, abs=1e-3)
    with pytest.warns(CamWarning, match="leaves out"):
        cam.density("y", bandwidth=1e-5)


def test_a_corrected_density_has_a_mass_of_one_up_to_its_bound():
    frame = gaussian(300, rho=0.95, y=0.7)
    frame[["y", "a"]] = stats.norm.cdf(frame[["y", "a"]]) ** 3
    found = frame.cam.density("y", "a", bounds=(0, 1), grid=2000, bandwidth=0.1)
    assert found.integrate("y") == approx(1, abs=3e-4)


@pytest.mark.parametrize("rows", [400, 8000])
@pytest.mark.parametrize(("bounds", "width"), [((0, None), 0.08), ((0, 1), 0.08), ((0, 1), 0.9)])
def test_bounds_reflect_each_row(rows, bounds, width):
    values = np.random.default_rng(0).beta(1, 2, rows)
    points = np.linspace(0, 1, 11)
    turns = 2 * np.arange(-6, 7) if bounds[1] else np.zeros(1)
    images = np.concatenate([values + turns[:, None], turns[:, None] - values])
    each = stats.norm.pdf(points[:, None, None], images, width).sum(axis=1)
    cam = pd.DataFrame({"y": values}).cam
    for where in ({"grid": {"y": points}}, {"at": {"y": points}}):
        found = cam.density("y", bandwidth=width, bounds=bounds, **where)
        assert found.values == approx(each.mean(axis=1), abs=1e-3)
        assert found.se.values == approx(stats.sem(each, axis=1), rel=0.01, abs=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("options", [{"aux": "a"}, {"aux": "a", "propensity": "a"}], ids=str)
def test_bounds_keep_the_mass_inside(kernel, options):
    frame = gaussian(2000, y=0.4)
    frame["y"] = stats.expon.ppf(stats.norm.cdf(frame["y"]))
    found = frame.cam.density("y", bounds=(0, None), kernel=kernel, **options)
    assert found["y"][0] == 0
    assert found.integrate("y") == approx(1, abs=0.005)
    assert found[0] == approx(1, abs=0.2)
    outside = frame.cam.density("y", bounds=(0, None), at={"y": [-0.01]}, **options)
    assert (outside, outside.ci_high, outside.cc_estimate) == (0, 0, 0)


def test_binned_bounds_with_an_auxiliary_are_near_the_exact_ones():
    frame = gaussian(9000, rho=0.95, y=0.6)
    frame[["y", "a"]] = stats.norm.cdf(frame[["y", "a"]])
    points = {"y": np.linspace(0, 0.2, 9)}
    binned, exact = (
        frame.cam.density("y", "a", bounds=(0, 1), bandwidth=0.06, **{where: points})
        for where in ("grid", "at")
    )
    assert binned.values == approx(exact, rel=1e-3)
    assert binned.se.values == approx(exact.se, rel=0.05)


def test_bounds_on_several_columns_and_containers():
    frame = gaussian(y=0.3)
    frame["y"] = 100 + frame["y"].abs()
    bounds, grid = {"y": (100, None)}, {"y": np.linspace(99, 103, 9), "x": [0.0, 1.0]}
    assert frame.cam.density(["y", "x"], bounds=bounds).integrate(["y", "x"]) == approx(1, abs=0.01)
    expected = frame.cam.density(["y", "x"], bounds=bounds, grid=grid)
    for other in (dd.from_pandas(frame, 3), frame.to_xarray().chunk()):
        found = other.cam.density(["y", "x"], bounds=bounds, grid=grid).compute()
        assert found.values.ravel() == approx(expected.values.ravel(), abs=1e-6)
        assert_same(found, expected, 1e-3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, None), "'y' runs from -.*beyond its bounds"),
        ((1, 0), "low < high"),
        (0, "low < high"),
        ({"x": (0, 1)}, "bounds names 'x'"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(CamError, match=message):
        gaussian().cam.density("y", bounds=bounds)
