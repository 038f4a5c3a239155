"""Tools for stacks of arrays and matrices, and Newton's method. They ignore the columns' units."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Below this share of a raw sum of squares, a centred one is rounding error.
ROUNDING = 1e-12
# Eigenvalues of a correlation matrix below this are collinearity.
COLLINEAR = 1e-10
# A row with this leverage is alone in its category, and fits itself.
ALONE = 0.999
# Without a bound, one row of leverage near 1 would make up the whole variance.
MAX_LEVERAGE = 0.8
# A term below this part of a standard error is not worth a pass over the rows.
NEGLIGIBLE = 1e-3
# The most entries in a product of thin matrices, and multiplications in OpenBLAS's small kernel.
_THIN, _SMALL = 1024, 10**6
_MAX_STEPS, _HALVINGS = 100, 30
# The last step is taken too, which squares this.
_TOLERANCE = 1e-6


def divide(top: Any, bottom: Any, fill: float = 0.0) -> Array:
    """``top / bottom``, with ``fill`` where the divisor is zero."""
    bottom = np.asarray(bottom)
    if np.count_nonzero(bottom) == bottom.size:
        return top / bottom
    valid = bottom != 0
    return np.where(valid, top / np.where(valid, bottom, 1.0), fill)


def zero_filled(values: Array) -> tuple[Array, Array]:
    """Zeros in place of NaN, and where there was none."""
    seen = values == values
    # Multiplying the bits by 0 or 1 has no branch, so it is far faster than np.where.
    return (values.view(np.int64) * seen).view(np.float64), seen


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def inner(left: Array, right: Array) -> Array:
    if min(left.shape[-1:] + right.shape[-1:]) < 64:
        return (left * right).sum(axis=-1)
    return (left[..., None, :] @ right[..., None])[..., 0, 0]


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def cross(left: Array, right: Array) -> Array:
    """Sums of products along the last axis, for every pair of rows."""
    pairs = left.shape[-2] * right.shape[-2]
    if not 1 < pairs <= _THIN:
        return left @ right.swapaxes(-1, -2)
    # On thin matrices BLAS is several times slower if both are one array, or if they are long.
    if right is left and pairs <= 16 and left.shape[-1] >= 256:
        return inner(left[..., None, :], right[..., None, :, :])
    right, step = (right.copy() if right is left else right).swapaxes(-1, -2), _SMALL // pairs
    total = left[..., :step] @ right[..., :step, :]
    for start in range(step, left.shape[-1], step):
        total += left[..., start : start + step] @ right[..., start : start + step, :]
    return total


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


def inverse_or_nan(matrix: Array) -> Array:
    with np.errstate(all="ignore"):
        try:
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            sound = (np.abs(np.linalg.slogdet(matrix)[0]) == 1)[..., None, None]
            return np.where(
                sound, np.linalg.inv(np.where(sound, matrix, np.eye(matrix.shape[-1]))), np.nan
            )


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
    scaled = divide(covariance + covariance.swapaxes(-1, -2), 2 * outer(spread, spread))
    return np.where(np.eye(scaled.shape[-1], dtype=bool), 1.0, scaled.clip(-1, 1))


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a correlation matrix, without its collinear directions."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > COLLINEAR
    return cross(vectors * (np.where(kept, values, 1.0) ** power * kept)[..., None, :], vectors)


def square_root(products: Array) -> Array:
    """A matrix whose ``cross`` with itself gives these products."""
    spread = np.sqrt(np.maximum(diagonal(products), 0.0))
    values, vectors = np.linalg.eigh(np.nan_to_num(divide(products, outer(spread, spread))))
    return spread[..., None] * vectors * np.sqrt(values.clip(0))[..., None, :]


def sum_by(labels: Array, count: int, values: Array) -> Array:
    """Sums along the last axis for each of so many labels. The label ``count`` means none."""
    flat = values.reshape(math.prod(values.shape[:-1]), len(labels))
    if len(flat) <= 8:
        sums = np.array([np.bincount(labels, each, count + 1) for each in flat], float)
    else:
        from scipy.sparse import csc_array

        members = np.ones(len(labels)), labels, np.arange(len(labels) + 1)
        sums = (csc_array(members, (count + 1, len(labels))) @ flat.T).T
    return sums[:, :count].reshape(*values.shape[:-1], count)


def standardised(values: Array) -> tuple[Array, Array]:
    """With mean 0 and variance 1 along the last axis, and 0 for NaN; and where there was none."""
    # Measured from a real value, a constant is exactly zero.
    lowest = np.fmin.reduce(values, axis=-1, keepdims=True, initial=np.nan)
    values, seen = zero_filled(values - lowest)
    count = np.count_nonzero(seen, axis=-1, keepdims=True)
    values -= divide(values.sum(axis=-1, keepdims=True), count)
    values *= seen
    values *= np.sqrt(divide(count, inner(values, values)[..., None]))
    return values, seen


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
