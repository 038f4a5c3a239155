"""Solve a few smooth equations whose Jacobian is known."""

from collections.abc import Callable

import numpy as np

from pandas_cam._arrays import Array, apply, inner, inverse_or_nan

_MAX_STEPS, _HALVINGS = 100, 30
# The last step is taken too, which squares this.
_TOLERANCE = 1e-6


def newton(
    equations: Callable[[Array], tuple[Array, Array]], start: Array, enough: float = -np.inf
) -> Array:
    """The zeros (..., unknown) of some equations, which give their values and minus their Jacobian.

    They are NaN where there is none. A likelihood's may stop once a step gains only ``enough``.
    SciPy's solvers either ignore the Jacobian after one step, or cannot back off from an overflow.
    """
    point, (left, slope) = start, equations(start)
    root, live = np.full(start.shape, np.nan), np.ones((*start.shape[:-1], 1), bool)
    for _ in range(_MAX_STEPS):
        inverse = inverse_or_nan(slope)
        step, size = _step(inverse, left)
        done = live & ((size <= _TOLERANCE) | (inner(step, left)[..., None] <= enough))
        root, live = np.where(done, point + step, root), live & ~done & np.isfinite(size)
        if not live.any():
            break
        step = np.where(live, step, 0.0)
        for _ in range(_HALVINGS):
            left, slope = equations(point + step)
            # Deuflhard's test, which no scaling of the equations can change.
            if not (worse := live & ~(_step(inverse, left)[1] < size)).any():
                break
            step = np.where(worse, step / 2, step)
        point, live = point + step, live & ~worse
    return root


def _step(inverse: Array, left: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        step = apply(inverse, left)
        return step, np.linalg.norm(step, axis=-1, keepdims=True)
