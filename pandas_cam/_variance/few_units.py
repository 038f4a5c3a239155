"""What few or unequal units, long tails and rare levels do to an interval.

Each total has had the fit taken out, so the sum is too small, and a few units may make up most
of it. Under a working model of the errors it is a quadratic form with a matrix M. Then tr(M)
gives its bias, and tr(M)²/tr(M²) its degrees of freedom (Bell and McCaffrey, 2002).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pandas_cam._arrays import ALONE, Array, cross, diagonal, divide, inner, sum_by
from pandas_cam._summaries import add
from pandas_cam._variance.design import Leverage

# Below this share of the true variance, the totals hold nothing but rounding.
NOTHING_LEFT = 1e-9
# Two moments are good to 3% of the t quantile from this df on. Below it, M's eigenvalues are
# used, if there are few enough units to make them cheap.
_EXACT_DF, _EXACT_UNITS = 8, 300
# With fewer degrees of freedom, or a larger factor, estimate ± 2 se covers about 90% or less.
FEW_DF, _LARGE_SCALE = 6.5, 1.2
# How far a unit of skewness moves the 95% points of a t statistic, as a share: (2z² + 1)/6z.
_PER_SKEWNESS = 0.738


@dataclass(frozen=True)
class Units:
    """What a design's labels stand for."""

    # Each label's stratum; None if the labels are strata, and each row is its own unit.
    strata: Array | None
    # The strata's sums of squares have so many units each, and these multipliers.
    sampled: Array
    multipliers: Array
    # Whether a unit's errors may be correlated.
    correlated: bool = True


class _Shared(NamedTuple):
    """Products of the weighted terms: summed by row, and from their totals by unit."""

    by_row: Array
    totals: Array | None


class _ByUnit(NamedTuple):
    """One output's totals by unit. A row's pull is the weight of its error in the output."""

    # Of the pull times the weighted terms, and times the fitted ones: (cell, term, unit).
    with_weighted: Array
    with_fitted: Array
    # Of the influences and their squares: (cell, 1, unit).
    influences: Array
    squares: Array


@dataclass(frozen=True)
class _Few:
    """The units themselves, as long as there are few enough for ``_matching_df``."""

    # Their strata, variances, low-rank parts and covariances with the fit.
    arrays: tuple[Array, ...] | None

    @classmethod
    def of(cls, *arrays: Array) -> "_Few":
        return cls(arrays if len(arrays[0]) <= _EXACT_UNITS else None)

    def __add__(self, other: "_Few") -> "_Few":
        if self.arrays is None or other.arrays is None:
            return _Few(None)
        pairs = zip(self.arrays, other.arrays, strict=True)
        return _Few.of(*(np.concatenate(pair, axis=-1) for pair in pairs))


class _ByStratum(NamedTuple):
    """Sums over units, whose totals have the covariance diag(v) + W'KW before centring."""

    # By stratum: of v, v², W and vW.
    variance: Array
    squares: Array
    low_rank: Array
    scaled: Array
    # Of WW' times the multipliers, and of vWW' times their squares.
    plain: Array
    mixed: Array
    few: _Few


@dataclass(frozen=True)
class FitSums:
    """What ``small_sample_correction`` needs of some rows. They add up."""

    loadings: Array
    shared: _Shared
    # For each output: by stratum once its units are whole, with the errors' correlation.
    outputs: tuple[_ByUnit | tuple[_ByStratum, Array | None], ...]

    def __add__(self, other: "FitSums") -> "FitSums":
        return FitSums(
            self.loadings, add(self.shared, other.shared), add(self.outputs, other.outputs)
        )


def fit_sums(fit: Leverage, labels: Array, units: Units, closed: bool) -> FitSums:
    """One block's sums. It is ``closed`` if no unit has rows in another."""
    weighted = fit.weights[:, None] if fit.is_mean else fit.terms * fit.weights[:, None]
    # A row that is alone in its level has a borrowed residual, from which no fit was taken.
    alone = (fit.weights if fit.is_mean else np.einsum("gpn,gpn->gn", weighted, fit.terms)) > ALONE
    fitted = fit.terms * ~alone[:, None] if alone.any() else fit.terms
    loadings = divide(fit.loadings, np.abs(fit.loadings).max(axis=-1, keepdims=True))
    pulls = (
        weighted if fit.is_mean else loading[:, None] @ weighted
        for loading in loadings.swapaxes(0, 1)
    )
    by_row = cross(weighted, weighted)
    if units.strata is None:
        outputs = tuple(
            (_by_stratum(units, labels, pull**2, pull * fitted, pull * weighted), None)
            for pull in pulls
        )
        return FitSums(loadings, _Shared(by_row, None), outputs)
    totals = partial(sum_by, labels, len(units.strata))
    shared = _Shared(by_row, sums := totals(weighted))
    # In a mean every output has the weights as its pull.
    of_mean = fit.is_mean and not alone.any()
    pulled = (totals(weighted**2), sums) if of_mean else None
    by_unit = (
        _ByUnit(
            *(pulled or (totals(pull * weighted), totals(pull * fitted))),
            totals(influences),
            totals(influences**2),
        )
        for pull, influences in zip(pulls, fit.influences.swapaxes(0, 1)[:, :, None], strict=True)
    )
    return FitSums(
        loadings, shared, tuple(_closed(units, loadings, shared, by_unit) if closed else by_unit)
    )


def without_cross_terms(fit: Leverage, labels: Array, units: Units) -> tuple[Array, Array]:
    """``small_sample_correction`` for one cell with hundreds of terms, such as fixed effects.

    The errors are taken to be independent, and M to be diagonal, less one degree of freedom. For a
    unit whose rows pull an output by a, that diagonal has Σ a² − 2 a′H a + a′H H′a.
    """
    (terms,), (weights,), (loadings,) = fit.terms, fit.weights, fit.loadings
    weighted, variances = terms * weights, np.zeros((2, len(loadings), labels.max() + 1))
    fitted = terms * (inner(weighted.T, terms.T) <= ALONE)
    pulls, lost = loadings @ weighted, 2 * weighted - cross(weighted, weighted) @ fitted
    for unit, rows in pd.Series(labels).groupby(labels).indices.items():
        own = pulls[:, rows]
        taken = np.linalg.multi_dot([own, fitted[:, rows].T, lost[:, rows]])
        variances[..., unit] = inner(own, own), inner(own, own - taken)
    truth, seen = variances.sum(axis=-1)
    left = seen > NOTHING_LEFT * truth
    df = divide(seen**2, inner(variances[1], variances[1]) * left, np.nan) - 1
    count = units.sampled.sum()
    scale = np.sqrt(divide(truth * (count - len(units.sampled)), seen * left * count, np.nan))
    return np.maximum(df, 1.0)[None], np.where(truth > 0, scale, 1.0)[None]


def _closed(
    units: Units, loadings: Array, shared: _Shared, outputs: Iterable[Any]
) -> Iterator[tuple[_ByStratum, Array | None]]:
    """Each output's sums by stratum, once no unit has further rows, and the errors' correlation ρ.

    A unit whose rows pull the output by a has the variance (1 − ρ) Σ a² + ρ (Σ a)².
    """
    for loading, sums in zip(loadings.swapaxes(0, 1), outputs, strict=True):
        if not isinstance(sums, _ByUnit):
            yield sums
            continue
        assert units.strata is not None
        assert shared.totals is not None
        squares, total = loading[:, None] @ sums.with_weighted, loading[:, None] @ shared.totals
        rho = _correlation(sums, squares, total) * units.correlated
        variance = (1 - rho) * squares + rho * total**2
        with_fit = (1 - rho) * sums.with_weighted + rho * total * shared.totals
        yield _by_stratum(units, units.strata, variance, sums.with_fitted, with_fit), rho


def _by_stratum(
    units: Units, strata: Array, variance: Array, with_fitted: Array, with_fit: Array
) -> _ByStratum:
    """From each unit's variance (cell, 1, unit), and its covariances with the fit (cell, term,
    unit).
    """
    count, low_rank = len(units.sampled), np.concatenate([with_fitted, with_fit], axis=1)
    if (inside := strata < count).size and not inside.all():
        strata, variance, low_rank = strata[inside], variance[..., inside], low_rank[..., inside]
    weighted = low_rank * units.multipliers[strata]
    parts = variance[:, 0], variance[:, 0] ** 2, low_rank, low_rank * variance
    first, second, plain, scaled = (sum_by(strata, count, each) for each in parts)
    return _ByStratum(
        first, second, plain, scaled, cross(weighted, low_rank),
        cross(weighted * variance, weighted), _Few.of(strata, variance, low_rank, with_fit),
    )  # fmt: skip


def small_sample_correction(sums: FitSums, units: Units) -> tuple[Array, Array]:
    """Degrees of freedom and a factor for the standard error, by (cell, output).

    The errors have one variance and, as in Imbens and Kolesár (2016), one correlation within
    units.
    """
    count, multiplier = np.maximum(units.sampled, 1), units.multipliers
    (by_row, totals), size = sums.shared, sums.loadings.shape[-1]
    by_unit = by_row if totals is None else cross(totals, totals)
    swap = -np.kron([[0.0, 1.0], [1.0, 0.0]], np.eye(size))
    df, scale = np.zeros((2, *sums.loadings.shape[:2]))
    for output, (by_stratum, rho) in enumerate(
        _closed(units, sums.loadings, sums.shared, sums.outputs)
    ):
        kernel = np.tile(swap, (len(by_row), 1, 1))
        kernel[:, :size, :size] = by_row if rho is None else (1 - rho) * by_row + rho * by_unit
        means, first = by_stratum.low_rank / count, by_stratum.variance
        plain = by_stratum.plain - cross(means * multiplier * count, means)
        half = cross((by_stratum.scaled - means * first[:, None] / 2) * multiplier**2, means)
        mixed = by_stratum.mixed - half - half.swapaxes(1, 2)
        truth = first @ (multiplier * (1 - 1 / count))
        product = kernel @ plain
        trace = truth + np.einsum("gaa->g", product)
        trace_of_square = (
            (by_stratum.squares * (1 - 2 / count) + (first / count) ** 2) @ multiplier**2
            + 2 * np.einsum("gab,gba->g", kernel, mixed)
            + np.einsum("gab,gba->g", product, product)
        )
        left = trace > NOTHING_LEFT * truth
        df[:, output] = divide(trace**2, trace_of_square * left, fill=np.nan)
        for cell in np.flatnonzero(df[:, output] < _EXACT_DF) if by_stratum.few.arrays else ():
            strata, *arrays = by_stratum.few.arrays or ()
            (variance,), low_rank, with_fit = (each[cell] for each in arrays)
            covariance = np.diag(variance) + low_rank.T @ kernel[cell] @ low_rank
            error = variance - with_fit.sum(axis=1) @ low_rank[:size]
            same = strata[:, None] == strata
            form = multiplier[strata] * (np.eye(len(same)) - same / count[strata])
            df[cell, output] = _matching_df(form, covariance, error / np.sqrt(variance.sum()))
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
    kept = values > NOTHING_LEFT * values.max()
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


def _correlation(totals: _ByUnit, squares: Array, total: Array) -> Array:
    """The errors' correlation within units (cell, 1, 1), with a like say for every unit."""
    by_row, size = totals.squares, np.maximum(squares, total**2)
    observed, expected = (
        divide(v, size) for v in (totals.influences**2 - by_row, total**2 - squares)
    )
    noise = divide(by_row.sum(axis=-1), squares.sum(axis=-1))
    slope = divide(inner(observed, expected), inner(expected, expected) * noise)
    return np.clip(slope, 0.0, 1.0)[..., None]


def higher_sums(sides: tuple[Array, ...], scale: Array) -> Array:
    """From the influences of a ``BySide``, times a ``scale`` that keeps powers finite."""
    if not scale.any():
        return np.zeros((3, *scale.shape))
    # A side that a block lacks is a broadcast zero, of which one value will do.
    complete, incomplete, baseline = (
        (side if side.strides[-1] else side[..., :1]) * scale[..., None] for side in sides
    )
    square, baseline = complete * complete, baseline * baseline
    third = inner(square, complete) + inner(incomplete * incomplete, incomplete)
    return np.array([third, inner(square, square), inner(baseline, baseline)])


class Tails(NamedTuple):
    """What long tails in the influences u do, by (cell, output). An output may not heed them.

    The estimate has the skewness Σ u³ / (Σ u²)^1.5. The variance Σ u² of n rows has a relative
    variance of Σ u⁴ / (Σ u²)² − 1/n, which is that of a χ² with 2 over that many degrees of
    freedom.
    """

    skewness: Array
    # One over the degrees of freedom of the complete rows' sum of squares.
    unsteadiness: Array
    # The factor on a mean's standard error.
    widening: Array

    @classmethod
    def of(
        cls, higher: Array, products: tuple[Array, ...], heeded: Array, scale: Array, rows: Array
    ) -> "Tails":
        """For a mean, ``heeded`` is the share of the baseline's variance claimed as gain."""
        complete, incomplete, baseline = (
            (np.sqrt(diagonal(each)) * scale) ** 2 for each in products
        )
        skewness = divide(higher[0], (complete + incomplete) ** 1.5)
        excess = np.maximum(divide(higher[1], complete**2) - divide(1.0, rows), 0.0)
        # A row with a share s of the variance has about that leverage on a control that follows
        # it, so s² of the gain is the row fitting itself. Gaussian rows give s = 3/n.
        share = np.maximum(divide(higher[2], baseline**2) - divide(3.0, rows), 0.0)
        restored = np.sqrt(1 + divide(heeded * baseline * share**2, complete + incomplete))
        return cls(
            skewness,
            heeded * excess / 2,
            restored * (1 + heeded * np.abs(skewness) * _PER_SKEWNESS),
        )


def row_sums(fit: Leverage) -> Array:
    """Sums (kind, cell, output) that add up over blocks, for ``rare_level_correction``."""
    leverage = np.einsum("gpn,gpn->gn", fit.terms, fit.terms) * fit.weights
    alone, left = leverage > ALONE, 1 - leverage
    variance = fit.loadings @ fit.terms
    variance *= fit.weights[:, None]
    variance *= variance
    seen = variance * (left * ~alone)[:, None]
    borrowed = (variance * alone[:, None]).sum(axis=-1) if alone.any() else np.zeros(seen.shape[:2])
    return np.array([variance.sum(axis=-1), seen.sum(axis=-1), borrowed, inner(variance, seen)])


def rare_level_correction(sums: Array) -> tuple[Array, Array, Array]:
    """Degrees of freedom, a factor for the standard error, and which outputs rest on one row.

    If the errors have variance 1, a row adds v to the coefficient's variance, and v (1 − h) to the
    expected sandwich, for its leverage h. So the error is too small by √(Σ v / Σ v (1 − h)), with
    about (Σ v (1 − h))² / Σ v² (1 − h) degrees of freedom. That takes rows that share leverage to
    weigh alike, which is exact for the mean of a level.
    """
    truth, seen, borrowed, square = sums
    df = divide((seen + borrowed) ** 2, square, fill=np.inf)
    return df, np.sqrt(divide(truth, seen + borrowed, fill=1.0)), borrowed > NOTHING_LEFT * truth
