"""Row order, units, shifts, names and empty rows must not change an answer."""

import numpy as np
import pandas as pd
import pytest
from support import CALLS, GRID, approx, assert_identity, assert_same, scattered

every_call = pytest.mark.parametrize("name", CALLS)
both_methods = pytest.mark.parametrize("method", ["pooled", "classic"])


@every_call
@both_methods
@pytest.mark.parametrize("seed", [0, 1])
def test_row_order_index_and_empty_rows(name, method, seed):
    frame = scattered(seed=seed)
    before = frame.copy(deep=True)
    # An empty row is one more row of a total.
    rows = 400 if name in ("sum", "shift") else 420
    shuffled = frame.reindex(range(rows)).sample(frac=1, random_state=seed)
    shuffled.index = pd.MultiIndex.from_arrays([["same"] * rows, np.arange(rows) % 7])
    result = CALLS[name](frame.cam, method=method)
    assert_same(CALLS[name](shuffled.cam, method=method), result, 1e-6)
    pd.testing.assert_frame_equal(frame, before)
    if name != "density" or method == "classic":
        assert_identity(result)


@every_call
def test_the_auxiliaries_units_and_shifts(name):
    frame = scattered()
    moved = frame.assign(a=frame["a"] * 1e-9 + 1e-6)
    assert_same(CALLS[name](moved.cam), CALLS[name](frame.cam), 1e-6)


@every_call
def test_gamma_zero_is_the_baseline(name):
    result = CALLS[name](scattered().cam, gamma=0)
    np.testing.assert_allclose(result.estimate, result.cc_estimate, atol=1e-12)
    np.testing.assert_allclose(result.se, result.cc_se, atol=1e-12)


@both_methods
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9), (2.5, -7)])
@pytest.mark.parametrize(
    ("name", "power", "moves"),
    [
        ("mean", 1, 1),
        ("quantile", 1, 1),
        ("std", 1, 0),
        ("var", 2, 0),
        ("cov", 2, 0),
        ("corr", 0, 0),
    ],
)
def test_units_and_shifts_of_everything(name, power, moves, scale, shift, method):
    frame = scattered()
    plain, moved = (CALLS[name](f.cam, method=method) for f in (frame, frame * scale + shift))
    np.testing.assert_allclose(
        (moved.estimate - moves * shift) / scale**power, plain.estimate, atol=1e-5
    )
    np.testing.assert_allclose(moved.se / scale**power, plain.se, rtol=1e-4)


@both_methods
def test_units_and_shifts_of_curves_and_slopes(method):
    frame = scattered()
    moved = frame.assign(y=frame["y"] * 1e4 + 1e9, x=frame["x"] * 1e-3, b=frame["b"] * 5 + 1e6)
    grid = {"y": GRID["y"] * 1e4 + 1e9, "x": GRID["x"] * 1e-3}
    density = moved.cam.density(["y", "x"], grid=grid, method=method)
    np.testing.assert_allclose(
        density * 10, CALLS["density"](frame.cam, method=method).estimate, 1e-5
    )
    curve = (moved.cam.regress("b", ["y", "x"], grid=grid, method=method) - 1e6) / 5
    np.testing.assert_allclose(
        curve, CALLS["regress"](frame.cam, method=method).estimate, atol=1e-5
    )
    slope, plain = (CALLS["ols"](f.cam, method=method).sel(term="x") for f in (moved, frame))
    assert [slope.estimate / 1e7, slope.se / 1e7] == approx([plain.estimate, plain.se])


@pytest.mark.parametrize(
    "labels",
    [
        ["my y", "x.1", 'a"b', "it's"],
        [0, 1, 2, 3],
        [1, "1", 2.5, ("a", "b")],
        ["pattern", "column", "se", "complete"],
        ["a+b", "kg/m2", "a", "b"],
        ["__import__('os').abort()", "C", "np", "Intercept"],
    ],
)
def test_any_labels_and_any_order_of_columns(labels):
    frame, (y, x, a, b) = scattered(), labels
    renamed = frame.set_axis(pd.Index(labels, tupleize_cols=False), axis=1).iloc[:, ::-1]
    result = renamed.cam.mean(y, aux=[b, x, a])
    assert_same(result, frame.cam.mean("y", aux=["x", "a", "b"]))
    assert result.indexes["pattern"].is_unique
    assert renamed.cam.patterns().indexes["pattern"].is_unique
    assert_same(renamed.cam.cov(y, x, aux=[a]), CALLS["cov"](frame.cam))
    density = renamed.cam.density([y, x], grid={y: GRID["y"], x: GRID["x"]})
    np.testing.assert_allclose(density, CALLS["density"](frame.cam).estimate)
    assert len(renamed.cam.models(y, aux=[a, b])) == 3
