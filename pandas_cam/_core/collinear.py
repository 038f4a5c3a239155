"""Find helpers that the other features fix on the baseline rows, but not on the rest.

The slope on such a helper's own part rests on almost no variation, and the other rows magnify its
noise. If that part's mean square is e times larger on them, it adds about e/n to the variance.
"""

from collections.abc import Hashable

import numpy as np

from pandas_cam._core.linalg import apply, diagonal, divide, inverse_root, outer, rank_of
from pandas_cam._core.sets import rows_to_fit
from pandas_cam._errors import listing
from pandas_cam._typing import Array

# A helper is left out if e passes this, and also this share of the baseline rows.
MIN_RATIO, _MAX_COST = 10, 0.1
# Standard errors that chance does not reach, even among thousands of cells.
_IMPLAUSIBLE = 5


def suspects(gram: Array, root: Array, helpers: Array, rows: Array) -> Array:
    """Which helpers (cell, feature) have a variance inflation that could lead to such an e."""
    inflation = (root**2).sum(axis=1) * diagonal(gram)
    # A set without the rows for all its features is not used at all.
    least = np.where(rows >= rows_to_fit(rank_of(root)), _MAX_COST * rows / MIN_RATIO, np.inf)
    return helpers & (inflation > np.maximum(MIN_RATIO, least)[:, None])


def unsupported(
    near: Array,
    far: Array,
    gap: Array,
    counts: tuple[Array, Array],
    helpers: Array,
    derived: Array,
) -> tuple[Array, Array]:
    """The helpers (cell, feature) to leave out, and those whose own part differs in its mean.

    Both sides' second moments are about the near mean, and ``gap`` leads from it to the far one.
    Predictions that are ``derived`` from the others go first.
    """
    n_near, n_far = (count[:, None] for count in counts)
    left_out, shifted = np.zeros((2, *gap.shape), bool)
    # Of helpers that fix each other, the one whose spread grows most is the one that strays.
    growth = divide(diagonal(far), diagonal(near))
    while True:
        kept = near * outer(~left_out, ~left_out)
        root = inverse_root(kept)
        parts = root.swapaxes(1, 2) @ root
        on_near, on_far = diagonal(parts), diagonal(parts @ far @ parts)
        ratio = divide(on_far, on_near) * divide(n_far, n_near + n_far)
        strays = suspects(kept, root, helpers, counts[0])
        strays &= ratio > np.maximum(MIN_RATIO, _MAX_COST * n_near)
        if not strays.any():
            return left_out, shifted
        first = strays & derived
        strays = np.where(first.any(axis=1, keepdims=True), first, strays)
        worst = np.eye(len(helpers), dtype=bool)[(growth * strays).argmax(axis=1)] & strays
        left_out |= worst
        noise = on_far * divide(n_near + n_far, n_near * n_far)
        shifted |= worst & ~derived & (apply(parts, gap) ** 2 > _IMPLAUSIBLE**2 * noise)


def stray_note(labels: list[Hashable]) -> str:
    return (
        f"The other columns nearly fix {listing(labels)} on the complete rows, but on the rows "
        "with gaps it is systematically different. No fit can tell what that means, so it is left "
        "out. Check that it was recorded in the same way in both."
    )
