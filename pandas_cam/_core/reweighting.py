"""Row weights under which the baseline stands for all rows, and the cost of having fitted them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pandas_cam._core.linalg import cross
from pandas_cam._typing import Array

# A weight this many times its side's average is extreme.
EXTREME_WEIGHT = 20


@dataclass(frozen=True)
class Reweighting:
    """Arrays have the rows on their first axis."""

    near: Array
    far: Array
    # The columns that a control may read: those on which the two sides are alike.
    columns: Array
    # Each row's influence on the weights' coefficients, (row, coefficient).
    influence: Array
    # How each side's log weight moves with those coefficients; None if it does not.
    near_slope: Array
    far_slope: Array | None = None
    # Each row's leverage in the fit, and the influences of the pseudo-rows of a prior.
    leverage: Array | None = None
    prior: Array | None = None
    notes: tuple[str, ...] = ()

    def among(self, rows: Array) -> Self:
        """The same, for a table in which only these ``rows`` take part."""

        def padded(values: Array | None) -> Array | None:
            if values is None or rows.all():
                return values
            found = np.zeros((len(rows), *values.shape[1:]))
            found[rows] = values
            return found

        names = "near", "far", "influence", "near_slope", "far_slope", "leverage"
        return replace(self, **{name: padded(getattr(self, name)) for name in names})  # type: ignore[arg-type]

    def _gradient(self, near: Array, far: Array) -> Array:
        gradient = near @ self.near_slope
        return gradient if self.far_slope is None else gradient + far @ self.far_slope

    def adjust(self, near: Array, far: Array) -> Array:
        """Per-row influences, with what each row does through the fitted weights."""
        total = near + far + self._gradient(near, far) @ self.influence.T
        return total if self.leverage is None else total / np.sqrt(1 - self.leverage)

    def slack(self, near: Array, far: Array) -> Array | float:
        """The covariance of the imbalance that the prior leaves in these contrasts."""
        if self.prior is None:
            return 0.0
        return cross(*[self._gradient(near, far) @ self.prior.T] * 2)


def extreme_weights(worst: float, option: str) -> tuple[str, ...]:
    """The warning for weights of up to ``worst`` times their side's average, if there is one."""
    if worst <= EXTREME_WEIGHT:
        return ()
    simplify = "Simplify the propensity model, or keep" if option == "propensity" else "Keep"
    return (
        f"Extreme {option} weights: some rows call for over {EXTREME_WEIGHT} times the average "
        "weight. A few rows then carry the estimate, and the interval may be too narrow. "
        f"{simplify} to rows that could have been complete.",
    )
