"""Solve a few smooth equations whose Jacobian is known."""

from collections.abc import Callable

import numpy as np

from pandas_cam._typing import Array

_MAX_STEPS, _HALVINGS, _TOLERANCE = 100, 30, 1e-10


def newton(
    score: Callable[[Array], Array], hessian: Callable[[Array], Array], start: Array
) -> Array | None:
    """The zero of ``score``, whose slope is minus ``hessian``; None if there is none within reach.

    SciPy's solvers either ignore the Jacobian after one step, or cannot back off from an overflow.
    """
    point, left = start, score(start)
    for _ in range(_MAX_STEPS):
        try:
            inverse = np.linalg.inv(hessian(point))
        except np.linalg.LinAlgError:
            return None
        step = inverse @ left
        size = np.linalg.norm(step)
        if size <= _TOLERANCE * (1 + np.linalg.norm(point)):
            return point + step
        for _ in range(_HALVINGS):
            # Deuflhard's test, which no scaling of the equations can change.
            if np.linalg.norm(inverse @ (left := score(point + step))) < size:
                break
            step = step / 2
        else:
            return None
        point = point + step
    return None
