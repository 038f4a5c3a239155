"""Every statistic's influences against a numerical derivative, so that a wrong gradient fails."""

import numpy as np
import pytest
from scipy.special import expit
from support import CALLS, assert_same, gaussian, scattered

from pandas_cam._cam.influence import Refit
from pandas_cam._cam.report import Influences
from pandas_cam._response_model import choice
from pandas_cam._run.joint import Joint
from pandas_cam._statistics.moments import Correlation

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")

ROWS, PARTS = 1800, 18
# These have no influences by row, or have draws that jump when some rows are deleted. They are
# checked through their standard errors.
BLACK_BOXES = {
    **{name: {} for name in ("ustat", "survival", "ordinal", "multinomial", "quantreg")},
    "estimate": {"subsample": False},
    "density": {"bandwidth": 0.5},
    "regress": {"bandwidth": 0.5},
}
# A quantile moves in steps, whose noise in a derivative falls only as the fourth root of the rows.
# The margins' model has three incomplete columns, and so needs more rows for the same accuracy.
SIZES = dict.fromkeys(["quantile", "median"], (40 * ROWS, 0.4)) | {"margins": (4 * ROWS, 0.1)}


def at_random(rows=ROWS):
    # The chances are bounded, since a derivative says little about a row of extreme weight.
    frame = gaussian(rows)
    chance = expit(1.5 * np.tanh(frame["a"]))
    return frame.assign(y=frame["y"].mask(np.random.default_rng(1).random(rows) < chance))


def prepared(name, frame):
    return frame + 3 * (name == "ratio")


def derivative(name, frame, **options):
    """The delete-a-part jackknife's influences (output, part)."""
    without = (
        CALLS[name](frame[frame.index % PARTS != part].cam, **options) for part in range(PARTS)
    )
    change = np.transpose([result.estimate.values.ravel() for result in without]) * (1 / PARTS - 1)
    return change - change.mean(axis=1, keepdims=True)


def influences(name, frame, monkeypatch, **options):
    """The package's influences, summed in the same parts, on the scale of its standard error."""
    parts = []
    with monkeypatch.context() as patch:
        patch.setattr(
            Joint, "add", lambda self, variable, found, *_: parts.append(found.influences)
        )
        patch.setattr(Joint, "covariance", lambda *_: None)
        result = CALLS[name](frame.cam, **options)
    assert all(isinstance(part, Influences) for part in parts)
    rows = np.concatenate([part.by_row()[0, 0, 0] for part in parts])
    rows = rows[[0, 1, 1, 2]] if name == "matrix" else rows
    rows -= rows.mean(axis=1, keepdims=True)
    rows *= result.se.values.reshape(-1, 1) / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows.reshape(len(rows), -1, PARTS).sum(axis=1)


def error(name, frame, monkeypatch, **options):
    # Which terms the search finds is no smooth function of the rows.
    frame, options = prepared(name, frame), {"model": "linear"} | options
    expected, found = (
        derivative(name, frame, **options),
        influences(name, frame, monkeypatch, **options),
    )
    return (np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


@pytest.mark.parametrize("name", [name for name in CALLS if name not in BLACK_BOXES])
@pytest.mark.slow
def test_influences_are_the_derivative(name, monkeypatch):
    rows, tolerance = SIZES.get(name, (ROWS, 0.1))
    assert error(name, scattered(rows), monkeypatch) < tolerance


@pytest.mark.parametrize(
    "name", ["mean", "sum", "ratio", "var", "std", "cov", "corr", "solve", "ols"]
)
@pytest.mark.slow
def test_they_include_the_fitted_models_when_the_sides_differ(name, monkeypatch):
    # Only the one term that is needed passes this level, in every part.
    monkeypatch.setattr(choice, "LEVEL", 1e-8)
    assert error(name, at_random(), monkeypatch) < 0.2


@pytest.mark.parametrize("name", BLACK_BOXES)
@pytest.mark.slow
def test_cluster_errors_are_the_derivatives_sum_of_squares(name):
    frame, options = scattered(ROWS).assign(part=np.arange(ROWS) % PARTS), BLACK_BOXES[name]
    result = CALLS[name](frame.cam, cluster="part", **options)
    expected = np.linalg.norm(derivative(name, frame, **options), axis=1)
    # A curve's corners hold few rows, and the bootstrap has 50 replicates.
    assert np.median(result.se.values.ravel() / expected) == pytest.approx(1, abs=0.2)


def test_a_wrong_gradient_fails(monkeypatch):
    right = Correlation.value

    def wrong(self, covariance):
        value, gradient = right(self, covariance)
        return value, gradient * [[-1, 1], [1, 1]]

    monkeypatch.setattr(Correlation, "value", wrong)
    assert error("corr", scattered(ROWS), monkeypatch) > 0.5


@pytest.mark.parametrize("name", ["mean", "ratio"])
def test_leaving_out_the_fitted_models_fails(name, monkeypatch):
    frame = at_random()
    counted = error(name, frame, monkeypatch, gamma=0.5)
    monkeypatch.setattr(Refit, "__call__", lambda *_: 0.0)
    assert error(name, frame, monkeypatch, gamma=0.5) > 2 * counted


@pytest.mark.slow
def test_the_bootstrap_includes_the_fitted_weights():
    frame = at_random(1000)
    result = frame.cam.estimate(
        lambda rows: rows["y"].to_numpy().mean(),
        "y",
        aux="a",
        n_boot=2000,
        subsample=False,
    )
    assert float(result.se / frame.cam.mean("y", aux="a").se) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "frame",
    [at_random(200), scattered(200), at_random(30_000)],
    ids=["at random", "scattered", "large"],
)
@pytest.mark.parametrize(
    "options",
    [{}, {"shrink": False}, {"weights": "w"}, {"cluster": "c"}, {"serial": True}],
    ids=str,
)
def test_an_intercept_is_a_mean(frame, options):
    frame = frame.assign(w=1 + frame.index % 3, c=frame.index % 25)
    intercept = frame.cam.ols("y ~ 1", aux=["a", "b"], **options).isel(term=0)
    assert_same(
        intercept,
        frame.cam.mean("y", aux=["a", "b"], **options),
        1e-3 if len(frame) > 200 else 1e-8,
    )
