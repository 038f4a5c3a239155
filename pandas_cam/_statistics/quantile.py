"""Quantiles, by correcting the distribution function and inverting it.

The estimating function is ψ = 1(y ≤ θ) − q. The interval is Woodruff's (1952): that of the share
below θ, taken through the quantile function.

The control is P(y ≤ θ | prediction) under a Gaussian copula, which is safe from skew. If the
column's normal score is ρ s + √(1 − ρ²) ε, for the prediction's normal score s, then that is
Φ((Φ⁻¹(q) − ρ s) / √(1 − ρ²)). It depends on the prediction's class of equal rank alone.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._arrays import ROUNDING, Array, divide, inner
from pandas_cam._axes import Axis
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.estimate import stretched
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Influences, gather
from pandas_cam._cam.user_controls import user_controls
from pandas_cam._contract import Number, Report, Statistic
from pandas_cam._options import as_levels
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.terms import normal_density
from pandas_cam._statistics.order_statistics import Sample, baseline_sample, ranks_at_once
from pandas_cam._summaries import MAX_EXACT_ROWS, Sizes, add, exact_classes, middle_ranks, rank
from pandas_cam._variance.spread import MAX_JOINT

_MAX_CORRELATION = 0.998
# A step of Halley's method leaves an error of about its cube. This one is in units of the noise.
_LAST_STEP, _MAX_STEPS = 2e-3, 100

# Gives a block's places (cell, set, row) in a flat table (cell, set, class).
Locate = Callable[[Block], Array]
# Few rows lie near one quantile, so γ and the variance are averaged over its neighbours, which lie
# so far away in normal scores.
_NEIGHBOURS = np.array([0.0, -0.3, 0.3])
# Two ways to interpolate may differ by so many rows without a warning.
_FEW_ROWS = 5


@dataclass(frozen=True)
class Copula:
    """Each set's line through the column's normal scores, and the noise about it.

    Arrays are (cell, set, class), or have 1 for the last.
    """

    fits: Regressions
    locate: Locate
    # Each side's weight in the predictions' classes.
    complete_side: Array
    incomplete_side: Array
    line: Array
    noise: Array

    @classmethod
    def fitted(
        cls, plan: Plan, fits: Regressions, own_classes: Callable[[Block], Array], own_counts: Array
    ) -> "Copula":
        """The column's own classes (cell, row) have these counts in the baseline."""
        locate, counts = _ranked_predictions(plan, fits)
        scores, own_scores = _normal_scores(counts), _own_scores(plan, own_classes, own_counts)

        def summarise(block: Block) -> tuple[Array | None, ...]:
            places = block.kept(locate)
            incomplete = (
                _by_class(places, counts, block.incomplete_side) if block.has_incomplete else None
            )
            if not block.has_complete:
                return incomplete, None, None
            column_scores = own_scores.take(_flat(own_classes(block)[:, None], own_scores))
            weighted = column_scores * block.complete_side
            sums = (
                weighted.sum(axis=-1),
                inner(weighted, column_scores),
                inner(weighted, scores.take(places)),
            )
            return incomplete, _by_class(places, counts, block.complete_side), np.array(sums)

        nothing = np.zeros(counts.shape), np.zeros(counts.shape), np.zeros((3, 1, 1))
        incomplete, complete, sums = add(plan.total(summarise), nothing)
        own_mean, own_square, product = divide(sums, complete.sum(axis=-1))
        complete, incomplete = (
            divide(side, side.sum(axis=-1, keepdims=True)) for side in (complete, incomplete)
        )
        mean, square = inner(complete, scores), inner(complete, scores**2)
        deviations = _deviation(mean, square) * _deviation(own_mean, own_square)
        correlation = divide(product - mean * own_mean, deviations) * plan.patterns.active
        correlation = correlation.clip(-_MAX_CORRELATION, _MAX_CORRELATION)[..., None]
        line, noise = scores * correlation, np.sqrt(1 - correlation**2)
        return cls(fits, locate, complete, incomplete, line, noise)

    def _distance(self, scores: Array) -> Array:
        """From normal scores (cell, level) to (level, cell, set, class)."""
        return (scores.T.copy()[..., None, None] - self.line) * (1 / self.noise)

    def __call__(self, levels: Array) -> Controls:
        """The controls for "below the quantile at these levels" (cell, level)."""
        chances = ndtr(self._distance(ndtri(levels))) - levels.T[..., None, None]
        locate = self.locate

        def look_up(block: Block) -> Array:
            flat = chances.reshape(len(chances), self.line.size)
            return flat.take(block.kept(locate), axis=1, mode="wrap").swapaxes(0, 1)

        return replace(Controls.of(look_up, self.fits.rank), fits=self.fits)

    def contrast(self, levels: Array) -> Array:
        """At one level (cell, 1), by (cell, set)."""
        return inner(
            ndtr(self._distance(ndtri(levels)))[0], self.complete_side - self.incomplete_side
        )

    def invert(self, gamma: Array, targets: Array) -> Array:
        """The baseline's levels (cell, level) where the corrected distribution meets these."""
        levels = targets.clip(0, 1)
        cell, level = np.nonzero((targets > 0) & (targets < 1) & gamma.any(axis=1, keepdims=True))
        weights = gamma[..., None] * (self.complete_side - self.incomplete_side)
        # The correction at the first target is a good guess at that for the others.
        guess = targets + inner(gamma, self.contrast(levels[:, :1]))[:, None]
        score = ndtri(np.where((guess > 0) & (guess < 1), guess, targets)[cell, level])
        # No level that a float can hold lies beyond these normal scores.
        low, high = np.full(len(cell), -40.0), np.full(len(cell), 40.0)
        for _ in range(_MAX_STEPS):
            if not len(cell):
                break
            noise = self.noise[cell, :, 0]
            density = normal_density(score, 1.0)
            weight = weights[cell]
            distance = (score[:, None, None] - self.line[cell]) * (1 / noise[..., None])
            excess = ndtr(score) - inner(ndtr(distance), weight).sum(axis=1) - targets[cell, level]
            weight *= normal_density(distance, 1.0)
            slope = density - inner(weight.sum(axis=-1), 1 / noise)
            bend = inner(inner(weight, distance), noise**-2) - density * score
            low, high = np.where(excess < 0, score, low), np.where(excess < 0, high, score)
            with np.errstate(all="ignore"):
                halley = score - excess / (slope - excess * bend / (2 * slope))
                sound = (low <= halley) & (halley <= high) & (np.abs(excess * bend) < slope**2)
                done = sound & (np.abs(halley - score) < _LAST_STEP * noise.min(axis=1))
            score = np.where(sound, halley, np.clip((low + high) / 2, score - 1, score + 1))
            levels[cell, level], left = ndtr(score), ~done & (high - low > 1e-11)
            cell, level, score, low, high = (each[left] for each in (cell, level, score, low, high))
        return levels


def _normal_scores(counts: Array) -> Array:
    return ndtri(middle_ranks(counts))


def _deviation(mean: Array, square: Array) -> Array:
    variance = square - mean**2
    return np.sqrt(np.where(variance > ROUNDING * square, variance, 0.0))


def _flat(classes: Array, table: Array) -> Array:
    """The places of classes (cell, set, row) in a table (cell, set, class)."""
    cells, sets, size = table.shape
    if cells * sets == 1:
        return classes
    return classes + size * np.arange(cells * sets).reshape(cells, sets, 1)


def _by_class(places: Array, table: Array, weights: Array) -> Array:
    return np.bincount(places.ravel(), weights.ravel(), table.size).reshape(table.shape)


def _ranked_predictions(plan: Plan, fits: Regressions) -> tuple[Locate, Array]:
    """Their classes among each set's rows on both sides, and the rows in those."""
    rows = plan.patterns.n_complete_side + plan.patterns.n_incomplete_side
    if ranks_at_once(plan):
        block = plan.whole
        predicted = fits.tied(fits.predict(block))[:, :, 0]
        classes, counts = exact_classes(
            predicted, block.unweighted_side + block.incomplete_side > 0
        )
        places = _flat(classes, counts)

        return lambda block: block.among_all(places), counts
    # Where classes are wide, rounding cannot part equal predictions.
    tied = fits.tied if rows.min(initial=np.inf) <= MAX_EXACT_ROWS else np.asarray

    def values(block: Block) -> list[Array]:
        predicted = tied(fits.predict(block))[0, :, 0]
        counted = (block.unweighted_side + block.incomplete_side)[0] > 0
        return [p if c.all() else p.compress(c) for p, c in zip(predicted, counted, strict=True)]

    centres = fits.complete_side.mean[0, :, fits.targets[0]]
    scales = np.sqrt(fits.predicted_variance[0, :, 0])
    sizes = list(map(Sizes, rows[0] * plan.patterns.active[0], centres, scales))
    ranks = rank(plan.total, values, sizes)
    counts = np.zeros((1, len(ranks), max((len(each.counts) for each in ranks), default=1)))
    for out, each in zip(counts[0], ranks, strict=True):
        out[: len(each.counts)] = each.counts

    def locate(block: Block) -> Array:
        classes = np.empty(block.complete_side.shape, np.intp)
        predicted = tied(fits.predict(block))[0, :, 0]
        for out, each, of_set in zip(classes[0], ranks, predicted, strict=True):
            out[:] = each.classes(of_set)
        return _flat(classes, counts)

    return locate, counts


def _own_scores(plan: Plan, classes: Callable[[Block], Array], counts: Array) -> Array:
    """The column's normal scores (cell, set, class) among each set's complete side."""
    sets = plan.patterns
    table = np.broadcast_to(counts[:, None], (*sets.active.shape, counts.shape[1]))
    if not (sets.active & (sets.n_complete_side < sets.n_complete[:, None])).any():
        return _normal_scores(counts)[:, None].repeat(table.shape[1], axis=1)

    def summarise(block: Block) -> Array:
        return _by_class(_flat(classes(block)[:, None], table), table, block.unweighted_side > 0)

    return _normal_scores(plan.complete_total(summarise))


class _GivenControls:
    """The caller's controls, which are the same at every level. ``Copula`` explains the methods."""

    def __init__(self, plan: Plan) -> None:
        block, self._controls = plan.whole, user_controls(plan, order=1, outputs=len(_NEIGHBOURS))
        complete, incomplete = (
            divide(inner(values(block)[:, 0], weights), weights.sum(axis=-1))
            for values, weights in [
                (self._controls.complete_side, block.complete_side),
                (self._controls.incomplete_side, block.incomplete_side),
            ]
        )
        self._contrast = complete - incomplete

    def __call__(self, levels: Array) -> Controls:
        return self._controls

    def contrast(self, levels: Array) -> Array:
        return self._contrast

    def invert(self, gamma: Array, targets: Array) -> Array:
        return np.clip(targets + inner(gamma, self._contrast)[:, None], 0, 1)


class Quantile(Statistic):
    batch_rows, streams, pools = MAX_EXACT_ROWS, True, False
    is_smooth = False

    def __init__(self, column: Hashable, q: Any) -> None:
        super().__init__("quantile", [Number(column)])
        levels = as_levels(q)
        self._levels = np.atleast_1d(levels)
        if levels.ndim:
            self.axis = Axis.of("quantile", levels)
        else:
            self.attrs["q"] = float(levels)

    def unit(self, units: list[str]) -> str:
        return units[0]

    def estimate(self, plan: Plan) -> Report:
        sample, classes, counts = baseline_sample(plan)
        controls: Copula | _GivenControls
        if plan.options.controls is not None:
            controls = _GivenControls(plan)
        else:
            plan, fits = fit_regressions(plan, plan.data.layout.analysis)
            controls = Copula.fitted(plan, fits, classes, counts)

        def at(level: float) -> dict[str, Any]:
            # A plan keeps its work arrays, and influences their controls.
            fields = _one_level(replace(plan), sample, controls, level)
            return fields if len(self._levels) <= MAX_JOINT else fields | {"influences": None}

        parts = plan.data.rows.each(at, self._levels)
        notes = [note for part in parts for note in part.pop("notes")]
        influences = [part.pop("influences") for part in parts]
        by_set = [np.stack([part.pop(name) for part in parts], 1) for name in ("gamma", "contrast")]
        fields = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        estimates = gather(plan, fields, *by_set)
        estimates.influences = influences[0] and Influences.stacked(influences)
        estimates.notes += notes + self._weights_note(plan, sample, estimates)
        unbounded = fields["unbounded"] & ~np.isnan(estimates.fields["estimate"])
        if len(levels := self._levels[unbounded.any(axis=0)]):
            estimates.notes.append(
                f"Too few complete rows of {self.columns[0]!r} lie beyond q={levels.tolist()} "
                "to bound it: the interval stops at the most extreme value and is too short. "
                "Choose a less extreme q."
            )
        return estimates

    def _weights_note(self, plan: Plan, sample: Sample, estimates: Report) -> list[str]:
        if sample.as_copies or not plan.weighted:
            return []
        levels = self._levels[None]
        sample = replace(sample.exact_at(levels), as_copies=True).exact_at(levels)
        copied, classic = sample.at(levels), estimates.fields["cc_estimate"]
        rows_apart = np.abs(sample.rows_below(copied) - sample.rows_below(classic))
        matters = np.abs(copied - classic) > estimates.fields["cc_se"] / 4
        if not ((rows_apart > _FEW_ROWS) & matters).any():
            return []
        return [
            f"A few rows of {self.columns[0]!r} have much of the weight, and the classic "
            "quantile interpolates between their middles. Use method='pooled', which "
            "agrees with repeating the rows."
        ]


class Median(Quantile):
    def __init__(self, column: Hashable) -> None:
        super().__init__(column, 0.5)
        self.name = "median"


def _error(level: float, errors: Array, shares: Array) -> Array:
    """The standard error of a share at this level, from those of the neighbouring shares."""
    per_bernoulli = divide(errors**2, shares * (1 - shares)).mean(axis=1, keepdims=True)
    return np.sqrt(level * (1 - level) * per_bernoulli)


def _one_level(
    plan: Plan, sample: Sample, controls: Copula | _GivenControls, level: float
) -> dict[str, Any]:
    """The fields (cell, 1), with γ and the contrasts (cell, set).

    The share below the complete rows' quantile is corrected, and so are those of its neighbours.
    """
    (column,), wanted = plan.data.layout.analysis, np.full((plan.data.rows.cells, 1), level)
    neighbours = ndtr(ndtri(wanted) + _NEIGHBOURS)
    sample = sample.exact_at(neighbours)
    cuts, shares = sample.up_to(neighbours)
    baseline = Baseline(
        shares, lambda block: (block.given(column)[:, None] <= cuts[..., None]) - shares[..., None]
    )
    result = correct(plan, baseline, controls(shares))
    se, cc_se = (_error(level, spread.se, shares) for spread in (result.spread, result.cc_spread))
    gamma, confidence = result.gamma.mean(axis=1), plan.options.level

    margin = result.spread.critical(confidence)[:, :1] * se
    cc_margin = result.cc_spread.critical(confidence)[:, :1] * cc_se
    targets = np.nan_to_num(level + margin * [0, -1, 1], nan=level)
    middle, lower, upper = np.hsplit(controls.invert(gamma, targets), 3)
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    start, stop = np.clip([level - cc_margin, level + cc_margin], 0, 1)
    start, stop = np.minimum(lower, start), np.maximum(upper, stop)
    ends = sample.outward(np.hstack([lower, upper, start, stop]))
    sample = sample.exact_at(np.hstack([middle, wanted, ends]))

    estimate, cc_estimate = sample.at(middle), sample.at(wanted)
    low = np.minimum(sample.bound(lower, upper=False), estimate)
    high = np.maximum(sample.bound(upper, upper=True), estimate)
    step = np.nan_to_num(cc_estimate - estimate)[:, 0]
    contrasts = stretched(gamma, controls.contrast(middle), step)
    # One slope of the quantile function, across both intervals, serves both standard errors.
    slope = sample.slope(start, stop)
    return {
        "estimate": estimate,
        "se": slope * se,
        "ci_low": low,
        "ci_high": high,
        "cc_estimate": cc_estimate,
        "cc_se": slope * cc_se,
        "mcar_pvalue": result.mcar_pvalue[:, :1],
        "ci_df": result.spread.df[:, :1],
        "ci_scale": result.spread.scale[:, :1],
        # The more rows lie below a value, the lower the quantile.
        "influences": result.first(-1.0).influences,
        "gamma": gamma,
        "contrast": contrasts,
        "unbounded": ~(margin < min(level, 1 - level)),
        "notes": result.notes,
    }
