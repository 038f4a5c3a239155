"""The root of the caller's own estimating equations."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from gappy import at_random
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.genmod.families import Binomial
from support import approx, assert_identity, assert_same, gaussian, huber, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def location(rows, theta):
    return [rows["y"] - theta[0]]


def least_squares(rows, theta):
    residual = rows["y"] - theta[0] - theta[1] * rows["x"]
    return [residual, residual * rows["x"]]


def logistic(rows, theta):
    residual = rows["z"] - expit(theta[0] + theta[1] * rows["x"])
    return [residual, residual * rows["x"]]


def test_the_complete_rows_fit_is_that_of_statsmodels():
    frame = scattered().assign(z=lambda f: np.sign(f["y"]).clip(0))
    result = frame.cam.solve(logistic, ["z", "x"], {"Intercept": 0, "x": 0}, aux="a")
    fit = smf.glm("z ~ x", frame, family=Binomial()).fit(cov_type="HC0")
    assert result.term.values.tolist() == ["Intercept", "x"]
    assert result.cc_estimate.values == approx(fit.params, rel=1e-6)
    assert result.cc_se.values == approx(fit.bse * np.sqrt(fit.nobs / fit.df_resid), rel=1e-4)
    assert result.efficiency.mean() > 1
    assert_identity(result)


def test_a_root_without_a_closed_form():
    values = gaussian()["y"] ** 3
    result = values.to_frame().cam.solve(lambda r, t: np.tanh(r["y"] - t[0]), "y", 0)
    assert result.estimate.item() == approx(brentq(lambda t: np.tanh(values - t).sum(), -1, 1))


@pytest.mark.parametrize(
    "options",
    [{}, {"propensity": ...}, {"weights": "w", "cluster": "c"}, {"gamma": 0.3}, {"serial": True}],
    ids=str,
)
def test_it_is_close_to_the_built_in_statistics(options):
    frame = at_random("dropout", 1500).assign(w=lambda f: 1 + f.index % 3, c=lambda f: f.index % 90)
    cam, options = frame.cam, options | {"aux": ["a", "b"]}
    pairs = [
        (cam.solve(location, "y", [0], **options), cam.mean("y", **options)),
        (cam.solve(least_squares, ["y", "x"], [0, 0], **options), cam.ols("y ~ x", **options)),
    ]
    for solved, built_in in pairs:
        assert solved.cc_estimate.values == approx(np.ravel(built_in.cc_estimate), abs=1e-6)
        assert (abs(solved.estimate.values - built_in.estimate.values) < 0.25 * solved.se).all()
        assert solved.se.values == approx(np.ravel(built_in.se), rel=0.1)


def test_a_text_column_arrives_as_its_labels():
    full = gaussian(2000).assign(y=lambda f: np.where(f["y"] > 0.5, "high", "low"))
    frame = full.assign(y=full["y"].where(full.index < 400))
    result = frame.cam.solve(lambda r, t: [(r["y"] == "high") - t[0]], "y", [0.5], aux=["a", "x"])
    assert result.cc_estimate.item() == approx((full["y"][:400] == "high").mean())
    assert result.efficiency > 1.2


def test_the_units_of_the_parameters_change_nothing():
    frame = scattered()
    plain = frame.cam.solve(least_squares, ["y", "x"], [0, 0], aux="a")
    scaled = frame.assign(x=frame["x"] * 1e5).cam.solve(least_squares, ["y", "x"], [0, 0], aux="a")
    for field in ("estimate", "se"):
        assert scaled[field].values * [1, 1e5] == approx(plain[field], rel=1e-5)


def test_your_own_control():
    frame, control = gaussian(y=0.5), {"a": lambda row: row["a"]}
    solved = frame.cam.solve(location, "y", [0], controls=control)
    assert_same(solved.isel(term=0), frame.cam.mean("y", controls=control), 0.02)


@pytest.mark.parametrize(
    ("psi", "start", "message"),
    [
        (location, [0, 0], "one array for each of the 2 values"),
        (location, ["a"], "start must hold a finite number"),
        (location, [], "start must hold a finite number"),
        ("y - theta", [0], "psi must be a function"),
        (lambda rows, theta: [np.log(theta[0]) + rows["y"]], [-1], "NaN or infinite at start"),
        (lambda rows, theta: [(rows["y"] < theta[0]) - 0.3], [0], "must be continuous"),
        (lambda rows, theta: [1 + (rows["y"] - theta[0]) ** 2], [1], "cannot be solved"),
    ],
)
def test_bad_equations_are_explained(psi, start, message):
    with pytest.raises(CamError, match=message):
        scattered().cam.solve(psi, "y", start, aux="a")


def test_dask_frames_refuse_it():
    with pytest.raises(NotImplementedError, match="solve"):
        dd.from_pandas(scattered(), 2).cam.solve(location, "y", [0])


@pytest.mark.slow
def test_coverage_of_a_robust_regression():
    # The errors are symmetric, so its coefficients are those of least squares.
    frames = [at_random("gappy driver", 400, 2 * seed) for seed in range(150)]
    runs = pd.concat(frames, keys=range(150), names=["run", None]).cam.groupby("run")
    result = runs.solve(huber, ["y", "x"], [0, 0], aux=["a", "b"])
    covered = ((result.ci_low < [0, 0.7]) & (result.ci_high > [0, 0.7])).mean("run")
    assert covered.values == approx([0.95] * 2, abs=3 * np.sqrt(0.95 * 0.05 / 150))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_parameters_may_be_of_any_size(unit):
    frame = np.exp(gaussian()) * unit

    def moments(rows, theta):
        return [rows["y"] - theta[0], (rows["y"] - theta[0]) ** 2 - theta[1]]

    result = frame.cam.solve(moments, "y", [0, 1])
    assert result.estimate.values == approx(
        [frame["y"].mean(), frame["y"].var(ddof=0)], abs=0, rel=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_jump_is_noticed_and_measured_across(seed):
    def share_above_the_mean(rows, theta):
        return [rows["y"] - theta[0], (rows["y"] > theta[0]) - theta[1]]

    with pytest.warns(CamWarning, match="psi jumps"):
        result = gaussian(1000, seed).cam.solve(share_above_the_mean, "y", [0, 0.5])
    assert result.se.values[1] == approx(np.sqrt((0.25 - 0.5 / np.pi) / 1000), rel=0.2)
