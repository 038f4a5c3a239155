"""Find helpers that the other features fix on the baseline rows, but not on the rest.

The slope on such a helper's own part rests on almost no variation, and the other rows magnify its
noise. If that part's mean square is e times larger on them, it adds about e/n to the variance.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.patterns import rows_to_fit
from pandas_cam._engine.linalg import apply, diagonal, divide, inverse_root, outer, rank_of
from pandas_cam._errors import listing
from pandas_cam._typing import Array

# A helper is left out if e passes this, and also this share of the baseline rows.
_MIN_RATIO, _MAX_COST = 10, 0.1
# Standard errors that chance does not reach, even among thousands of cells.
_IMPLAUSIBLE = 5


class Sides(NamedTuple):
    """Each side's second moments (cell, feature, feature) about the near mean, and its rows."""

    near: Array
    far: Array
    # From the near mean to the far one.
    gap: Array
    n_near: Array
    n_far: Array


def _exactly_fixed(gram: Array, inverse: Array) -> Array:
    return (diagonal(inverse @ gram) < 1 - 1e-6) & (diagonal(gram) > 0)


def suspects(gram: Array, root: Array, rows: Array) -> Array:
    """Which features (cell, feature) have a variance inflation that could lead to such an e."""
    inverse = root.swapaxes(1, 2) @ root
    least = np.maximum(_MIN_RATIO, _MAX_COST * rows / _MIN_RATIO)
    inflated = (diagonal(inverse) * diagonal(gram) > least[:, None]) | _exactly_fixed(gram, inverse)
    # A set without the rows for all its features is not used at all.
    return inflated & (rows >= rows_to_fit(rank_of(root)))[:, None]


def unsupported(sides: Sides, helpers: Array, derived: Array) -> tuple[Array, Array]:
    """The ``helpers`` (cell, feature) to leave out, and those whose own part differs in its mean.

    Predictions that are ``derived`` from the others go first.
    """
    scale = divide(1.0, np.sqrt(diagonal(sides.near)))
    near, far = (moments * outer(scale, scale) for moments in sides[:2])
    n_near, n_far, identity = sides.n_near[:, None], sides.n_far[:, None], np.eye(len(helpers))
    left_out, shifted = np.zeros((2, *scale.shape), bool)
    while True:
        kept = near * outer(~left_out, ~left_out)
        root = inverse_root(kept)
        inverse = root.swapaxes(1, 2) @ root
        # Each row gives what the other features leave of one of them.
        exact = _exactly_fixed(kept, inverse)
        parts = np.where(exact[..., None], identity - inverse @ kept, inverse)
        parts = divide(parts, diagonal(parts)[..., None])
        on_far = ((parts @ far) * parts).sum(axis=-1)
        # Where nothing is left, the fit shares a slope out blindly, and that costs on_far itself.
        limit = divide(np.maximum(_MIN_RATIO, _MAX_COST * n_near), diagonal(inverse))
        strays = on_far * divide(n_far, n_near + n_far) > np.where(exact, _MAX_COST, limit)
        strays &= helpers & suspects(kept, root, sides.n_near)
        if not strays.any():
            return left_out, shifted
        strays = np.where((strays & derived).any(axis=1, keepdims=True), strays & derived, strays)
        # Of helpers that fix each other, the one whose spread grows most is the one that strays.
        worst = (identity[(diagonal(far) * strays).argmax(axis=1)] > 0) & strays
        left_out |= worst
        noise = _IMPLAUSIBLE**2 * on_far * divide(n_near + n_far, n_near * n_far)
        shifted |= worst & ~derived & (apply(parts, sides.gap * scale) ** 2 > noise)


def stray_note(labels: list[Hashable]) -> str:
    return (
        f"The other columns nearly fix {listing(labels)} on the complete rows, but on the rows "
        "with gaps it is systematically different. No fit can tell what that means, so it is left "
        "out. Check that it was recorded in the same way in both."
    )
