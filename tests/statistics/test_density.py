import tracemalloc

import numpy as np
import pandas as pd
import pytest
from literal_curves import KERNELS, classic_density
from scipy.stats import gaussian_kde, norm
from support import GRID, approx, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning
from pandas_cam._smoothing import smoother

WIDTHS = {"y": 0.5, "x": 0.7, "a": 0.9}


def flat(grid):
    return pd.MultiIndex.from_product(grid.values(), names=list(grid)).to_frame(index=False)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("grid", [GRID, GRID | {"a": [0.0, 0.5]}])
@pytest.mark.parametrize(("rows", "tolerance"), [(500, 1e-10), (20_000, 0.02)])
def test_classic_matches_the_literal_loop(kernel, grid, rows, tolerance):
    frame, columns = scattered(rows)[list(grid)], list(grid)
    options = {"bandwidth": WIDTHS, "kernel": kernel, "method": "classic"}
    expected = classic_density(frame, flat(grid), WIDTHS, kernel)
    on_grid = frame.cam.density(columns, grid=grid, full_output=True, **options)
    at_points = frame.cam.density(columns, at=flat(grid), full_output=True, **options)
    for name, values in zip(["estimate", "cc_estimate", "cc_se"], expected, strict=True):
        np.testing.assert_allclose(at_points[name], values, 1e-9, 1e-14)
        limit = tolerance * values.max() / (10 if kernel == "gaussian" else 1)
        np.testing.assert_allclose(on_grid[name].values.ravel(), values, 0, limit)


def test_without_missing_values_it_is_scipys_estimate():
    y = (frame := gaussian())["y"]
    result = frame.cam.density("y", aux="a", bandwidth="scott")
    np.testing.assert_allclose(result, gaussian_kde(y)(result["y"]))
    assert result.attrs["bandwidth_y"] == approx(y.std() * 300**-0.2)


def test_default_control_is_a_wider_kernel_at_the_prediction():
    frame = gaussian(4000, y=0.5, columns="ya")
    known, other = frame.dropna(), frame[frame["y"].isna()]
    slope, intercept = np.polyfit(known["a"], known["y"], 1)
    width = np.hypot(0.3, (known["y"] - slope * known["a"]).std(ddof=2))
    near, far = (
        norm.pdf(GRID["y"], intercept + slope * f[["a"]].to_numpy(), width) for f in (known, other)
    )
    result = frame.cam.density(
        "y", "a", grid={"y": GRID["y"]}, bandwidth=0.3, shrink=False, full_output=True
    )
    np.testing.assert_allclose(result.contrast.squeeze(), near.mean(0) - far.mean(0), atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
def test_binning_agrees_with_exact_sums_for_the_default(kernel, monkeypatch):
    frame = scattered(8000).assign(w=lambda f: 1 + np.arange(len(f)) % 3)
    options = {"aux": "a", "bandwidth": WIDTHS, "kernel": kernel, "weights": "w"}
    binned = frame.cam.density(["y", "x"], grid=GRID, **options)
    monkeypatch.setattr(smoother.Lattice, "fitting", lambda model: None)
    exact = frame.cam.density(["y", "x"], grid=GRID, **options)
    np.testing.assert_allclose(binned, exact, atol=0.005 * float(exact.max()))
    np.testing.assert_allclose(binned.se, exact.se, atol=0.02 * float(exact.se.max()))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rows", [60, 8000])
@pytest.mark.parametrize(("columns", "grid"), [(["y"], 4000), (["y", "x"], 900)])
@pytest.mark.slow
def test_default_is_a_density(kernel, rows, columns, grid):
    frame = np.exp(gaussian(rows, rho=0.9, y=0.6, x=0.1) / 2)
    axes = {column: np.linspace(-2, 9, grid) for column in columns}
    result = frame.cam.density(columns, aux="a", grid=axes, kernel=kernel)
    assert (result.ci_low >= 0).all()
    assert ((result.ci_low <= result) & (result <= result.ci_high)).all()
    assert result.integrate(columns) == approx(1, abs=5e-3)


@pytest.mark.parametrize("columns", ["yxa", "yxab"])
def test_default_integrates_to_one_in_more_dimensions(columns):
    result = gaussian(150, y=0.4, x=0.2).cam.density(list(columns), grid=26)
    assert result.integrate(list(columns)) == approx(1, abs=0.005)


@pytest.mark.parametrize("rows", [300, 8000])
def test_a_value_does_not_depend_on_the_grid(rows):
    cam = scattered(rows).cam
    wide = cam.density(["y", "x"], aux="a", grid=41)
    part = wide.isel(y=[25, 19], x=[20])
    narrow = cam.density(["y", "x"], aux="a", grid={c: part[c].values for c in part.dims})
    np.testing.assert_allclose(narrow, part)
    assert_same(narrow, part)


def test_plug_in_bandwidth_approaches_the_optimum_and_resists_an_outlier():
    frame = gaussian(100_000, rho=0)
    for columns in (["y"], ["y", "x"], ["y", "x", "a"], ["y", "x", "a", "b"]):
        optimum = (4 / (len(columns) + 2) / len(frame)) ** (1 / (len(columns) + 4))
        found = frame.cam.density(columns, grid=2, bandwidth="plugin").attrs["bandwidth_y"]
        assert found == approx(optimum, rel=0.06)
    clean = frame[:2000].cam.density("y").attrs["bandwidth_y"]
    frame.loc[0, "y"] = 1e4
    with pytest.warns(CamWarning, match="the value 10000"):
        assert frame[:2000].cam.density("y").attrs["bandwidth_y"] == approx(clean, rel=0.15)


@pytest.mark.slow
def test_an_auxiliary_lowers_the_error_and_a_useless_one_costs_nothing():
    for rho, limit in [(0.9, 0.85), (0.0, 1.03)]:
        frame = gaussian(500 * 60, rho=rho, y=0.5).assign(run=lambda f: f.index // 500)
        curves = frame.cam.groupby("run").density("y", aux="a")
        errors = [((c - norm.pdf(curves["y"])) ** 2).sum() for c in (curves, curves.cc_estimate)]
        assert errors[0] < limit * errors[1]


@pytest.mark.slow
def test_rows_times_points_is_never_held():
    frame, points = gaussian(20_000, y=0.5), gaussian(2000, seed=1)
    frame[:100].cam.density(["y", "x"])
    tracemalloc.start()
    frame.cam.density(["y", "x"], at=points)
    frame[:5000].cam.density("y", aux="a", grid=8000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "bandwidth for 'y' must be positive"),
        ({"bandwidth": [1, np.nan]}, "bandwidth for 'x'"),
        ({"bandwidth": [1, 2, 3]}, "one number for each"),
        ({"bandwidth": "cv"}, "'plugin', 'scott'"),
        ({"grid": 100_000}, "limit is 4,194,304"),
        ({"grid": {"z": 5}}, "grid names 'z'"),
        ({"grid": 1}, "at least 2"),
        ({"grid": 5, "at": {"y": [0], "x": [0]}}, "not both"),
        ({"at": {"y": [0]}}, "value for 'x'"),
        ({"at": {"y": [0], "x": [np.nan]}}, "missing values in 'x'"),
        ({"kernel": "cosine"}, "kernel must be"),
        ({"controls": {"x": len}}, "controls="),
        ({"method": "classic", "aux": "a"}, "aux="),
        ({"columns": ["y", "c"]}, "'c' is constant"),
        ({"columns": ["y", "c"], "at": {"y": [0], "c": [0]}, "bandwidth": 1}, "'c' is constant"),
        ({"columns": ["y", "y"]}, "each once"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(CamError, match=message):
        scattered().assign(c=0.1).cam.density(**{"columns": ["y", "x"]} | options)


@pytest.mark.parametrize("kernel", KERNELS)
def test_binned_bands_lose_no_nodes(kernel):
    # In order, a band of points meets few nodes. Shuffled, it meets them all.
    cam, axis = gaussian(6000, y=0.4).cam, np.linspace(-4, 11, 300)
    order = np.random.default_rng(0).permutation(len(axis))
    ordered, shuffled = (
        cam.density("y", aux="a", grid={"y": values}, bandwidth=0.05, kernel=kernel)
        for values in (axis, axis[order])
    )
    assert ordered.max() > 0.1
    np.testing.assert_allclose(shuffled, ordered[order], 1e-9, 1e-15)
    np.testing.assert_allclose(shuffled["se"], ordered["se"][order], 1e-7, 1e-12)
