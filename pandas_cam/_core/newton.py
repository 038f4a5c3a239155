"""Solve a few smooth equations whose Jacobian is known."""

from collections.abc import Callable

import numpy as np

from pandas_cam._typing import Array

_MAX_STEPS, _HALVINGS = 100, 30
# The last step is taken too, which squares this.
_TOLERANCE = 1e-6


def newton(equations: Callable[[Array], tuple[Array, Array]], start: Array) -> Array | None:
    """The zero of some equations, which give their values and minus their Jacobian; else None.

    SciPy's solvers either ignore the Jacobian after one step, or cannot back off from an overflow.
    """
    point, (left, slope) = start, equations(start)
    for _ in range(_MAX_STEPS):
        try:
            inverse = np.linalg.inv(slope)
        except np.linalg.LinAlgError:
            return None
        step = inverse @ left
        size = np.linalg.norm(step)
        if size <= _TOLERANCE:
            return point + step
        for _ in range(_HALVINGS):
            left, slope = equations(point + step)
            # Deuflhard's test, which no scaling of the equations can change.
            if np.linalg.norm(inverse @ left) < size:
                break
            step = step / 2
        else:
            return None
        point = point + step
    return None
