import numpy as np
import pandas as pd
import pytest
from literal_curves import KERNELS, classic_regression
from statsmodels.nonparametric.kernel_regression import KernelReg
from support import approx, assert_identity, assert_same, gaussian, scattered

GRID = {"y": [-0.5, 0.0, 0.8], "x": [-0.3, 0.4]}
POINTS = pd.MultiIndex.from_product(GRID.values(), names=list(GRID)).to_frame(index=False)
WIDTHS = {"y": 0.6, "x": 0.8}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("rows", "tolerance"), [(600, 1e-10), (20_000, 2e-3)])
def test_classic_matches_the_literal_loop(kernel, rows, tolerance):
    frame = scattered(rows)[["y", "x", "b"]]
    options = {"bandwidth": WIDTHS, "kernel": kernel, "method": "classic"}
    estimate, baseline = classic_regression(frame, "b", POINTS, WIDTHS, kernel)
    at_points = frame.cam.regress("b", list(GRID), at=POINTS, **options)
    np.testing.assert_allclose([at_points, at_points.cc_estimate], [estimate, baseline], atol=1e-10)
    on_grid = frame.cam.regress("b", list(GRID), grid=GRID, **options)
    np.testing.assert_allclose(on_grid.values.ravel(), estimate, atol=tolerance)


@pytest.mark.parametrize(("rows", "tolerance"), [(600, 1e-9), (20_000, 5e-3)])
def test_default_on_a_grid_equals_default_at_points(rows, tolerance):
    cam, options = scattered(rows).cam, {"aux": "a", "bandwidth": WIDTHS, "full_output": True}
    on_grid = cam.regress("b", list(GRID), grid=GRID, **options).stack(point=list(GRID))
    assert_same(on_grid, cam.regress("b", list(GRID), at=POINTS, **options), tolerance)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_baseline_and_bandwidths_match_statsmodels():
    frame = gaussian(120, rho=0.3).assign(b=lambda f: np.sin(2 * f["y"]) + f["x"] + 0.3 * f["b"])
    result = frame.cam.regress("b", list(GRID), at=POINTS)
    widths = [result.attrs["bandwidth_y"], result.attrs["bandwidth_x"]]
    peer = KernelReg(frame["b"], frame[list(GRID)], "cc", reg_type="lc", bw="cv_ls")
    assert widths == approx(peer.bw, rel=0.01)
    peer.bw = np.array(widths)
    np.testing.assert_allclose(result, peer.fit(POINTS)[0])


@pytest.mark.parametrize(("curve", "limit"), [(np.add, 0.92), (lambda u, v: (u - v) ** 2, 0.97)])
def test_default_beats_the_baseline(curve, limit):
    errors = np.zeros(2)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        u, v, new_u, new_v = rng.random((4, 500))
        frame = pd.DataFrame({"u": u, "v": v, "r": curve(u, v) + 0.1 * rng.normal(size=500)})
        frame.loc[:249, "u"] = np.nan
        result = frame.cam.regress("r", ["u", "v"], at={"u": new_u, "v": new_v})
        errors += ((np.array([result, result.cc_estimate]) - curve(new_u, new_v)) ** 2).sum(axis=1)
    assert errors[0] < limit * errors[1]


@pytest.mark.parametrize("method", ["pooled", "classic"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.slow
def test_far_from_the_data_it_is_sane_or_nan(method, kernel, rows):
    frame, axis = scattered(rows), np.append(np.linspace(-12, 12, 25), 1e6)
    options = {"bandwidth": 0.3, "kernel": kernel, "method": method, "full_output": True}
    result = frame.cam.regress("b", ["y", "x"], grid={"y": axis, "x": axis}, **options)
    known = result.estimate.notnull()
    assert not known.sel(y=1e6).any()
    assert known.sel(y=0, x=0)
    assert (abs(result.estimate).where(known, 0) < 2 * frame["b"].abs().max()).all()
    assert (result.se.where(known, 1) > 0.001).all()
    assert (np.isfinite(result.ci_high) == known).all()
    assert_identity(result)


def test_rows_without_a_response_are_counted_and_left_out():
    frame = scattered()
    result = frame.cam.regress("b", ["y", "x"], grid=GRID)
    assert (
        result.attrs["n_without_response"]
        == (frame["b"].isna() & frame[["y", "x"]].notna().any(axis=1)).sum()
    )
    np.testing.assert_allclose(
        result, frame.dropna(subset="b").cam.regress("b", ["y", "x"], grid=GRID)
    )
