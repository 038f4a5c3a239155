"""Find auxiliary variables that the others fix on the complete rows, but not on the rest.

The slope on such a variable's own part rests on almost no variation, and the incomplete rows
magnify its noise. If that part's mean square is e times larger on them, it adds about e/n to the
variance.
"""

from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, apply, diagonal, divide, inverse_root, outer, rank_of

# A variable is left out if e passes this, and also this share of the complete rows.
_MIN_RATIO, _MAX_COST = 10, 0.1
# Standard errors that chance does not reach, even among thousands of cells.
_IMPLAUSIBLE = 5


class Sides(NamedTuple):
    """Each side's covariances (cell, feature, feature), the step between their means, and rows."""

    complete: Array
    incomplete: Array
    difference: Array
    n_complete_side: Array
    n_incomplete_side: Array

    @classmethod
    def of(
        cls, products: Array, n_complete: Array, n_incomplete: Array, features: Array
    ) -> "Sides":
        """For some ``features``, from sums of products of (1, variables) by (side, cell)."""
        moments = divide(products, products[..., :1, :1])
        means = moments[..., 0, 1 + features]
        complete, incomplete = moments[..., 1 + features[:, None], 1 + features] - outer(
            means, means
        )
        # Rounding can leave a constant a variance just below zero.
        varies = diagonal(complete) > 0
        return cls(
            complete * outer(varies, varies),
            incomplete,
            means[1] - means[0],
            n_complete,
            n_incomplete,
        )


def rows_to_fit(slopes: Array | int) -> Array:
    """The complete rows that a φ_m needs. With fewer, its own noise outweighs what it can add."""
    return slopes + 1 + np.maximum(2, slopes // 2)


def _exactly_fixed(gram: Array, inverse: Array) -> Array:
    return (diagonal(inverse @ gram) < 1 - 1e-6) & (diagonal(gram) > 0)


def suspects(gram: Array, root: Array, rows: Array) -> Array:
    """Which features (cell, feature) have a variance inflation that could lead to such an e."""
    inverse = root.swapaxes(1, 2) @ root
    least = np.maximum(_MIN_RATIO, _MAX_COST * rows / _MIN_RATIO)
    inflated = (diagonal(inverse) * diagonal(gram) > least[:, None]) | _exactly_fixed(gram, inverse)
    # A set without the rows for all its features is not used at all.
    return inflated & (rows >= rows_to_fit(rank_of(root)))[:, None]


def unsupported(sides: Sides, auxiliary: Array, derived: Array) -> tuple[Array, Array]:
    """The ``auxiliary`` (cell, feature) to leave out, and those whose own part has another mean.

    Predictions that are ``derived`` from the others go first.
    """
    scale = divide(1.0, np.sqrt(diagonal(sides.complete)))
    complete = sides.complete * outer(scale, scale)
    # Second moments about the complete side's mean.
    incomplete = (sides.incomplete + outer(sides.difference, sides.difference)) * outer(
        scale, scale
    )
    n_complete_side = sides.n_complete_side[:, None]
    n_incomplete_side = sides.n_incomplete_side[:, None]
    identity = np.eye(len(auxiliary))
    left_out, shifted = np.zeros((2, *scale.shape), bool)
    while True:
        kept = complete * outer(~left_out, ~left_out)
        root = inverse_root(kept)
        inverse = root.swapaxes(1, 2) @ root
        # Each row gives what the other features leave of one of them.
        exact = _exactly_fixed(kept, inverse)
        parts = np.where(exact[..., None], identity - inverse @ kept, inverse)
        parts = divide(parts, diagonal(parts)[..., None])
        on_incomplete = ((parts @ incomplete) * parts).sum(axis=-1)
        # Where nothing is left, the fit shares a slope out blindly, and that costs on_incomplete
        # itself.
        limit = divide(np.maximum(_MIN_RATIO, _MAX_COST * n_complete_side), diagonal(inverse))
        strays = on_incomplete * divide(
            n_incomplete_side, n_complete_side + n_incomplete_side
        ) > np.where(exact, _MAX_COST, limit)
        strays &= auxiliary & suspects(kept, root, sides.n_complete_side)
        if not strays.any():
            return left_out, shifted
        strays = np.where((strays & derived).any(axis=1, keepdims=True), strays & derived, strays)
        # Of variables that fix each other, the one whose spread grows most is the one that strays.
        worst = (identity[(diagonal(incomplete) * strays).argmax(axis=1)] > 0) & strays
        left_out |= worst
        noise = (
            _IMPLAUSIBLE**2
            * on_incomplete
            * divide(n_complete_side + n_incomplete_side, n_complete_side * n_incomplete_side)
        )
        shifted |= worst & ~derived & (apply(parts, sides.difference * scale) ** 2 > noise)
