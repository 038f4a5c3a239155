"""Small matrix tools. All of them work on stacks and ignore the columns' units."""

from typing import Any

import numpy as np

from pandas_cam._typing import Array

# Below this share of a raw sum of squares, a centred one is rounding error.
ROUNDING = 1e-12
# Eigenvalues of a correlation matrix below this are collinearity.
COLLINEAR = 1e-10
# A row with this leverage is alone in its category, and fits itself.
ALONE = 0.999
# Without a bound, one row of leverage near 1 would make up the whole variance.
MAX_LEVERAGE = 0.8


def divide(top: Any, bottom: Any, fill: float = 0.0) -> Array:
    """``top / bottom``, with ``fill`` where the divisor is zero."""
    bottom = np.asarray(bottom)
    if np.count_nonzero(bottom) == bottom.size:
        return top / bottom
    valid = bottom != 0
    return np.where(valid, top / np.where(valid, bottom, 1.0), fill)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def inner(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=-1)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def cross(left: Array, right: Array) -> Array:
    """Sums of products along the last axis, for every pair of rows."""
    if left.ndim == 2 and 0 < len(right) < 6:
        # BLAS is slow on very thin matrices, and quick on single vectors.
        return np.array([left @ row for row in right]).T
    return left @ right.swapaxes(-1, -2)


def count_shared(left: Array, right: Array) -> Array:
    """The matrix product of two masks."""
    # Some BLAS builds raise a false alarm in single precision.
    with np.errstate(invalid="ignore"):
        return np.asarray(left, np.float32) @ np.asarray(right, np.float32)


def apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def drop_constants(centred: Array, raw_squares: Array) -> Array:
    """Zero the rows and columns of variables whose spread is only rounding error."""
    varies = diagonal(centred) > ROUNDING * raw_squares
    return centred * outer(varies, varies)


def inverse_root(matrix: Array, ridge: Any = 0.0) -> Array:
    """A matrix ``root`` whose ``root.T @ root`` is the pseudo-inverse on the correlation scale.

    Rows for collinear directions are zero, so the non-zero rows count the rank.
    """
    scale = divide(1.0, np.sqrt(np.maximum(diagonal(matrix), 0.0)))
    if matrix.shape[-1] <= 1:
        return scale.reshape(matrix.shape)
    values, vectors = np.linalg.eigh(matrix * outer(scale, scale))
    keep = values > COLLINEAR
    inverse = keep / np.sqrt(np.where(keep, values + np.asarray(ridge)[..., None], 1.0))
    return vectors.swapaxes(-1, -2) * outer(inverse, scale)


def rank_of(root: Array) -> Array:
    return root.any(axis=-1).sum(axis=-1)


def positive_part(matrix: Array, variances: Array) -> Array:
    """The matrix without its negative eigenvalues, taken on the scale of ``variances``."""
    if matrix.shape[-1] <= 1:
        return np.maximum(matrix, 0.0)
    spread = np.sqrt(np.maximum(variances, 0.0))
    scale = outer(spread, spread)
    values, vectors = np.linalg.eigh(divide(matrix, scale))
    return cross(vectors * np.maximum(values, 0.0)[..., None, :], vectors) * scale


def correlation(covariance: Array) -> Array:
    """Correlations, with zeros beside the diagonal for a variable that is constant or NaN."""
    covariance = np.nan_to_num(covariance)
    spread = np.sqrt(np.maximum(diagonal(covariance), 0.0))
    found = divide(covariance + covariance.swapaxes(-1, -2), 2 * outer(spread, spread))
    return np.where(np.eye(found.shape[-1], dtype=bool), 1.0, found.clip(-1, 1))


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a correlation matrix, without its collinear directions."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > COLLINEAR
    return cross(vectors * (np.where(kept, values, 1.0) ** power * kept)[..., None, :], vectors)
