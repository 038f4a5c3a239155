import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import approx, assert_identity, assert_same, gaussian, scattered

from pandas_cam import CamWarning


def test_baselines_are_pandas_own():
    frame = scattered()
    y, x = frame["y"], frame["x"]
    for name in ("var", "std"):
        assert getattr(frame.cam, name)("y").estimate == approx(getattr(y, name)())
    for name in ("cov", "corr"):
        result = getattr(frame.cam, name)("y", "x", aux="a")
        assert result.cc_estimate == approx(getattr(y, name)(x))
        assert_identity(result)


def test_covariance_contrast_plugs_in_the_prediction():
    frame = gaussian(y=0.5)
    frame["fit"] = smf.ols("y ~ x + a", frame).fit().predict(frame)
    near, far = (part["fit"].cov(part["x"]) for _, part in frame.groupby(frame["y"].isna()))
    assert frame.cam.cov("y", "x", aux="a").contrast.item() == approx(near - far)


@pytest.mark.parametrize("method", ["pooled", "classic"])
def test_closed_forms_equal_the_general_u_statistic(method):
    cam, options = scattered(250).cam, {"aux": "a", "method": method}
    product = cam.ustat(
        lambda p, q: (p["y"] - q["y"]) * (p["x"] - q["x"]) / 2, ["y", "x"], **options
    )
    # The pooled method draws the kernel's rows, where the closed form takes expectations.
    tolerance = 1e-8 if method == "classic" else 0.03
    assert_same(cam.cov("y", "x", **options), product, tolerance)
    square = cam.ustat(lambda p, q: (p["y"] - q["y"]) ** 2 / 2, "y", **options)
    assert_same(cam.var("y", **options), square, tolerance, ["estimate", "se"])


def test_std_is_the_root_of_var():
    frame = scattered()
    var, std = frame.cam.var("y", aux="a"), frame.cam.std("y", aux="a")
    for name in ("estimate", "ci_low", "ci_high"):
        assert std[name] == approx(np.sqrt(var[name]))
    assert_identity(std)


def test_standard_errors_reach_the_gaussian_closed_forms():
    rows, rho = 40_000, 0.7
    cam = gaussian(rows, y=0.5).cam
    # Half of the rows are missing, and the control explains ρ⁴ of the squares.
    assert cam.var("y", aux="a").se == approx(np.sqrt(4 / rows * (1 - rho**4 / 2)), rel=0.03)
    assert cam.corr("y", "x").cc_se == approx((1 - rho**2) / np.sqrt(rows / 2), rel=0.03)


@pytest.mark.slow
def test_estimates_stay_in_range_in_tiny_samples():
    for seed in range(60):
        cam = gaussian(40, seed, rho=0.97, y=0.5, a=0.3, b=0.3).cam
        assert cam.var("y", aux=["a", "b"]).ci_low > 0
        corr = cam.corr("y", "x", aux=["a", "b"])
        assert -1 <= corr.ci_low <= corr.estimate <= corr.ci_high <= 1


def test_a_constant_column():
    frame = gaussian(y=0.5).assign(y=lambda f: f["y"] * 0 + 0.1)
    for result, value in [(frame.cam.mean("y", aux="a"), 0.1), (frame.cam.std("y", aux="a"), 0)]:
        assert [result.estimate, result.se, result.efficiency] == approx([value, 0, 1])
    with pytest.warns(CamWarning, match="constant"):
        assert np.isnan(frame.cam.corr("y", "x", aux="a").estimate)
