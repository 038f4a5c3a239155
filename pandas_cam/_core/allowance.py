"""What few or unequal units do to a sum of squared totals.

Each total has had the fit taken out, so the sum is too small, and a few units may make up most
of it. Under a working model of the errors it is a quadratic form with a matrix M. Then tr(M)
gives its bias, and tr(M)²/tr(M²) its degrees of freedom.
"""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from pandas_cam._core.design import Fit
from pandas_cam._core.linalg import ALONE, cross, divide, inner
from pandas_cam._typing import Array

# Below this share of the true variance, the totals hold nothing but rounding.
_NOTHING_LEFT = 1e-9
# Two moments are good to 3% of the t quantile from this df on. Below it, M's eigenvalues are
# used, if there are few enough units to make them cheap.
_EXACT_DF, _EXACT_UNITS = 8, 300
# With fewer degrees of freedom, or a larger factor, estimate ± 2 se covers about 90% or less.
FEW_DF, _LARGE_SCALE = 6.5, 1.2


class Units:
    """The units that some rows belong to, and those units' strata."""

    def __init__(self, ids: Array, codes: Array, rows: Array, size: int, strata: Array) -> None:
        self.ids, self.strata = ids, strata[ids]
        self.present, self.local = np.unique(self.strata, return_inverse=True)
        self._rows = rows if len(ids) == len(rows) else _members(codes, rows, size)
        self._strata = _members(self.local, np.arange(len(ids)), len(ids))

    def totals(self, values: Array) -> Array:
        """Sums by unit along the last axis."""
        if isinstance(self._rows, np.ndarray):
            return values[..., self._rows]
        return _sums(self._rows, values)

    def by_stratum(self, totals: Array) -> Array:
        return _sums(self._strata, totals)


def _members(codes: Array, positions: Array, size: int) -> Any:
    from scipy.sparse import csc_array

    starts = np.zeros(size + 1, np.intp)
    starts[positions + 1] = 1
    return csc_array(
        (np.ones(len(codes)), codes, starts.cumsum()), (codes.max(initial=-1) + 1, size)
    )


def _sums(members: Any, values: Array) -> Array:
    sums = (members @ values.reshape(-1, values.shape[-1]).T).T
    return sums.reshape(*values.shape[:-1], members.shape[0])


def allowance(
    fit: Fit, units: Units, sampled: Array, multipliers: Array, correlated: bool = True
) -> tuple[Array, Array]:
    """Degrees of freedom and a factor for the standard error, by (cell, output).

    The errors have one variance and, as in Imbens and Kolesár (2016), one correlation within
    units. The strata's sums of squares have ``sampled`` units each, and these ``multipliers``.
    """
    count, multiplier = np.maximum(sampled[units.present], 1), multipliers[units.present]
    per_unit = multiplier[units.local]
    weighted = fit.terms * fit.weights[:, None]
    # A row that is alone in its level has a borrowed residual, from which no fit was taken.
    fitted = fit.terms * (np.einsum("gpn,gpn->gn", weighted, fit.terms) <= ALONE)[:, None]
    sums = units.totals(weighted)
    by_row, by_unit = cross(weighted, weighted), cross(sums, sums)
    size = fit.terms.shape[1]
    swap = -np.kron([[0.0, 1.0], [1.0, 0.0]], np.eye(size))

    df, scale = np.zeros((2, *fit.loadings.shape[:2]))
    for output, loading in enumerate(fit.loadings.swapaxes(0, 1)):
        loading = divide(loading, np.abs(loading[:, None] @ weighted).max(axis=-1))
        pull = loading[:, None] @ weighted
        squares, total = units.totals(pull**2), units.totals(pull)
        rho = _correlation(units, fit.influences[:, output, None], squares, total) * correlated
        variance = (1 - rho) * squares + rho * total**2
        # The totals' covariance is diag(variance) + W'KW, before centring within strata.
        shared = (1 - rho) * units.totals(pull * weighted) + rho * total * sums
        low_rank = np.concatenate([units.totals(pull * fitted), shared], axis=1)
        kernel = np.tile(swap, (len(rho), 1, 1))
        kernel[:, :size, :size] = (1 - rho) * by_row + rho * by_unit

        means = units.by_stratum(low_rank) / count
        plain = cross(low_rank * per_unit, low_rank) - cross(means * multiplier * count, means)
        centred = low_rank - means[..., units.local]
        mixed = cross(centred * per_unit**2 * variance, centred)
        first, second = (units.by_stratum(variance[:, 0] ** power) for power in (1, 2))
        truth = first @ (multiplier * (1 - 1 / count))
        product = kernel @ plain
        trace = truth + np.einsum("gaa->g", product)
        trace_of_square = (
            (second * (1 - 2 / count) + (first / count) ** 2) @ multiplier**2
            + 2 * np.einsum("gab,gba->g", kernel, mixed)
            + np.einsum("gab,gba->g", product, product)
        )
        left = trace > _NOTHING_LEFT * truth
        df[:, output] = divide(trace**2, trace_of_square * left, fill=np.nan)
        rough = (df[:, output] < _EXACT_DF) & (len(per_unit) <= _EXACT_UNITS)
        for cell in rough.nonzero()[0]:
            totals = np.diag(variance[cell, 0]) + low_rank[cell].T @ kernel[cell] @ low_rank[cell]
            error = variance[cell, 0] - shared[cell].sum(axis=1) @ low_rank[cell, :size]
            same = units.local[:, None] == units.local
            form = per_unit * (np.eye(len(same)) - same / count[units.local])
            df[cell, output] = _matching_df(form, totals, error / np.sqrt(variance[cell].sum()))
        scale[:, output] = np.where(truth > 0, np.sqrt(divide(truth, trace * left, np.nan)), 1.0)
    return np.maximum(df, 1.0), scale


def _matching_df(form: Array, covariance: Array, with_error: Array) -> float:
    """The t distribution with the 95% point of Z/√V, where V is the form, scaled to mean 1.

    The totals have this covariance, and this one with the standardised error Z. Two moments
    ignore that Z and V rise together, and that many small units keep V away from zero.
    """
    from scipy.optimize import brentq

    values, vectors = np.linalg.eigh(form)
    root = vectors * np.sqrt(values.clip(0))
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    kept = values > _NOTHING_LEFT * values.max()
    loadings = (with_error @ root @ vectors)[kept] / np.sqrt(values[kept])
    loadings = np.append(loadings, np.sqrt(max(1 - loadings @ loadings, 0.0)))
    shares = np.append(values[kept] / values[kept].sum(), 0.0)
    sines = np.sin((np.arange(64) + 0.5) * np.pi / 128) ** 2

    def excess(df: float) -> float:
        """Z² - c²V has one positive eigenvalue, so Craig's formula gives its tail."""
        both = np.outer(loadings, loadings) - np.diag(shares * stdtrit(df, 0.975) ** 2)
        *others, positive = np.linalg.eigvalsh(both)
        if positive <= 0:
            return -0.05
        ratios = np.abs(others)[:, None] / (positive * sines)
        return np.exp(-0.5 * np.log1p(ratios).sum(axis=0)).mean() - 0.05

    if excess(1.0) >= 0:
        return 1.0
    return _EXACT_DF if excess(_EXACT_DF) <= 0 else brentq(excess, 1.0, _EXACT_DF, xtol=1e-10)


def too_few(df: Array, scale: Array) -> Array:
    return (df < FEW_DF) | ~(scale < _LARGE_SCALE)


def _correlation(units: Units, influences: Array, squares: Array, total: Array) -> Array:
    """The errors' correlation within units (cell, 1, 1), with a like say for every unit."""
    influences = divide(influences, np.abs(influences).max(axis=-1, keepdims=True))
    own, size = units.totals(influences**2), np.maximum(squares, total**2)
    found, expected = (
        divide(v, size) for v in (units.totals(influences) ** 2 - own, total**2 - squares)
    )
    noise = divide(own.sum(axis=-1), squares.sum(axis=-1))
    slope = divide(inner(found, expected), inner(expected, expected) * noise)
    return np.clip(slope, 0.0, 1.0)[..., None]


def row_sums(fit: Fit) -> Array:
    """Sums (kind, cell, output) that add up over blocks, for ``row_allowance``."""
    leverage = np.einsum("gpn,gpn->gn", fit.terms, fit.terms) * fit.weights
    alone, left = leverage > ALONE, 1 - leverage
    variance = fit.loadings @ fit.terms
    variance *= fit.weights[:, None]
    variance *= variance
    kinds = np.stack([np.ones(left.shape), left * ~alone, alone], axis=-1)
    square = inner(variance, variance * kinds[:, None, :, 1])
    return np.concatenate([np.moveaxis(variance @ kinds, -1, 0), square[None]])


def row_allowance(sums: Array) -> tuple[Array, Array, Array]:
    """The same for independent rows, and which outputs rest on a row that is alone.

    It takes rows that share leverage to weigh alike, which is exact for the mean of a level.
    """
    truth, seen, borrowed, square = sums
    df = divide((seen + borrowed) ** 2, square, fill=np.inf)
    return df, np.sqrt(divide(truth, seen + borrowed, fill=1.0)), borrowed > _NOTHING_LEFT * truth
