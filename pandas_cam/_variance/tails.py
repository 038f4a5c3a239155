"""What long tails in the influences do to an interval."""

from typing import NamedTuple

import numpy as np

from pandas_cam._engine.linalg import diagonal, divide, inner
from pandas_cam._typing import Array

# How far a unit of skewness moves the 95% points of a t statistic, as a share: (2z² + 1)/6z.
_PER_SKEWNESS = 0.738


def higher_sums(sides: tuple[Array, ...], scale: Array) -> Array:
    """From the near, far and baseline influences, times a ``scale`` that keeps powers finite."""
    if not scale.any():
        return np.zeros((3, *scale.shape))
    # A side that a block lacks is a broadcast zero, of which one value will do.
    near, far, base = (
        (side if side.strides[-1] else side[..., :1]) * scale[..., None] for side in sides
    )
    square, base = near * near, base * base
    third = inner(square, near) + inner(far * far, far)
    return np.array([third, inner(square, square), inner(base, base)])


class Tails(NamedTuple):
    """By (cell, output). All but the last are 0 for an output that does not heed its tails."""

    skewness: Array
    # One over the degrees of freedom of the near rows' sum of squares.
    unsteadiness: Array
    # The factor on a mean's standard error.
    widening: Array

    @classmethod
    def of(
        cls, higher: Array, products: tuple[Array, ...], heeded: Array, scale: Array, rows: Array
    ) -> "Tails":
        """For a mean, ``heeded`` is the share of the baseline's variance claimed as gain."""
        near, far, base = ((np.sqrt(diagonal(each)) * scale) ** 2 for each in products)
        skewness = divide(higher[0], (near + far) ** 1.5)
        excess = np.maximum(divide(higher[1], near**2) - divide(1.0, rows), 0.0)
        # A row with a share s of the variance has about that leverage on a control that follows
        # it, so s² of the gain is the row fitting itself. Gaussian rows give s = 3/n.
        share = np.maximum(divide(higher[2], base**2) - divide(3.0, rows), 0.0)
        restored = np.sqrt(1 + divide(heeded * base * share**2, near + far))
        return cls(
            skewness,
            heeded * excess / 2,
            restored * (1 + heeded * np.abs(skewness) * _PER_SKEWNESS),
        )
