"""Weights for any pattern of missing values, as a product of one logistic model for each step.

Each model is fitted among the rows that passed the steps before it. Its coefficients β solve

    Σ (R / p(β′z) − 1) · arriving weight · z = β,

so that the weighted rows that pass have the means of the weighted rows that arrive (Tan, 2020).
The right side is a standard normal prior, which keeps β finite where the sides do not overlap.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pandas_cam._arrays import NEGLIGIBLE, ROUNDING, Array, apply, cross, divide, inner, newton
from pandas_cam._engine.census import distinct_in_order
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError
from pandas_cam._options import Options
from pandas_cam._response_model.features import Features, Prior, learn_features
from pandas_cam._response_model.order import Overlap, Step
from pandas_cam._response_model.specified import SEPARATED
from pandas_cam._response_model.weights import (
    EXTREME_WEIGHT,
    Inputs,
    Passage,
    PatternOdds,
    Pick,
    ResponseModel,
    every_row,
    gradient_of_weights,
)
from pandas_cam._summaries import Range, Scatter

# So many rows on either side do not fall apart by chance.
_ROWS_TO_SEPARATE = 10
_ODD_SHARE = 0.05
# Where the weights are held back, the outcome model may be off by so many standard deviations.
_CONCEIVABLE = 2
# The prior leaves a term as much imbalance as it needed to be chosen, which is a χ² of up to this.
_BY_CHANCE = 20
# With far more rows than this, a fit to about so many saves most of the passes.
_TRIAL_ROWS = 30_000


class _Fit(NamedTuple):
    step: Step
    features: Features
    # By (cell, coefficient).
    slopes: Array
    precision: Array
    # By (cell, 1): the rows that arrive, and the share of their weight that passes.
    arrivals: Array
    share: Array
    # The odds level off at so many times the average weight.
    most: Array
    # Minus the Jacobian (cell, coefficient, coefficient) of its own equations.
    information: Array = np.zeros(())

    @property
    def any_fail(self) -> Array:
        return (self.share > 0) & (self.share < 1 - ROUNDING)

    def odds(self, predictor: Array) -> tuple[Array, Array]:
        """Each row's odds of failing, and minus their slope in the linear predictor (cell, ...)."""
        shape = (-1, *[1] * (predictor.ndim - 1))
        bound = divide(self.most, self.share, fill=1.0).reshape(shape)
        part = expit(-np.log(bound) - predictor)
        odds = bound * self.any_fail.reshape(shape) * part
        return odds, odds * (1 - part)


@dataclass(frozen=True)
class _Chain:
    """The steps that have been fitted."""

    inputs: Inputs
    mean_weight: Array
    fits: tuple[_Fit, ...] = ()

    def at_risk(self, chunk: Chunk) -> Array:
        rows = self.inputs.takes_part(chunk)
        for fit in self.fits:
            rows &= self.inputs.passes(fit.step, chunk)
        return rows if chunk.weights is None else rows & (chunk.weights > 0)

    def passages(self, chunk: Chunk, pick: Pick = every_row) -> list[Passage]:
        """The rows at each step. A row that passes goes on with its weight times 1 + odds."""
        passages, weights = [], self.inputs.weights(chunk, pick) / self.mean_weight
        for fit in self.fits:
            design = fit.features(chunk, pick, weights.shape)
            passed = self.inputs.passes(fit.step, chunk, pick)
            odds, rate = fit.odds(_predictor(fit.slopes, design))
            residual = weights * (passed * (1 + odds) - 1)
            passages.append(Passage(passed, odds, design, rate, weights, residual))
            weights = weights + residual
        return passages

    def leaving(self, chunk: Chunk) -> Array:
        """The rows' weights after the last step."""
        if not self.fits:
            return self.inputs.weights(chunk) / self.mean_weight
        last = self.passages(chunk)[-1]
        return last.arriving + last.residual


def _predictor(slopes: Array, design: Array) -> Array:
    return (slopes[:, None] @ design)[:, 0]


def balancing_weights(
    rows: Rows,
    inputs: Inputs,
    overlap: Overlap,
    scatter: Scatter,
    steps: Iterable[tuple[Step, Prior]],
    options: Options,
) -> ResponseModel:
    """``scatter`` is that of the variables on all rows."""
    strict = options.named_propensity
    weight = count = overlap.counts.sum(axis=1)
    if inputs.weighted:
        weight = rows.total(lambda chunk: inputs.weights(chunk).sum(axis=1))
    chain = _Chain(inputs, divide(weight, count, fill=1.0).clip(1e-300)[:, None])
    reach = overlap
    for step, prior in steps:
        # The classic method measures each predictor on the rows that reach the step.
        known = partial(inputs.scatter_of, scatter=scatter) if inputs.augmented else lambda _: None
        features = learn_features(rows, inputs, chain.at_risk, prior, known)
        arrivals = reach.counts.sum(axis=1, keepdims=True)
        reach = reach.passing(step.column, step.exists, inputs.required, inputs.augmented)
        # A bound that grows with the rows vanishes as a bias; √n is that of Ionides (2008). The
        # default's is tighter, lest its weights cost more than a wrong outcome model would.
        most = (
            np.sqrt(arrivals)
            if options.propensity is not None
            else np.cbrt(reach.counts.sum(axis=1, keepdims=True))
        )
        fit = _fit(rows, chain, step, features, arrivals, most)
        chain = replace(chain, fits=(*chain.fits, fit))
    if strict and not all(fit.share.all() for fit in chain.fits):
        raise NotEstimableError(SEPARATED)

    jacobian, extreme, held_back, effective = _check(rows, chain, strict)
    if options.propensity is None:
        extreme = held_back * _CONCEIVABLE * np.sqrt(effective) > 1
    ends = np.cumsum([0, *(fit.features.size for fit in chain.fits)])
    for fit, (start, stop) in zip(chain.fits, pairwise(ends), strict=True):
        jacobian[:, start:stop, start:stop] = fit.information
    # Leverage matters only with few rows for each coefficient.
    levered = ends[-1] >= NEGLIGIBLE * effective.min()
    inverses = [np.linalg.inv(fit.information) for fit in chain.fits if levered]
    return ResponseModel(
        inputs, chain.passages, np.linalg.inv(jacobian),
        np.hstack([fit.precision for fit in chain.fits]), inverses,
        partial(_pattern_odds, chain, overlap.nested), extreme,
    )  # fmt: skip


def _fit(
    rows: Rows, chain: _Chain, step: Step, features: Features, arrivals: Array, most: Array
) -> _Fit:
    """Solve one step's balancing equations by Newton's method, in every cell at once."""

    def prepare(chunk: Chunk) -> tuple[Array, Array, Array]:
        """The rows that pass, and the sums of all that arrive."""
        weights = chain.leaving(chunk)
        design = features(chunk, every_row, weights.shape)
        sums, weights = apply(design, weights), weights * chain.inputs.passes(step, chunk)
        passing = np.flatnonzero(weights.any(axis=0))
        return design.take(passing, axis=2), weights.take(passing, axis=1), sums

    over_all_rows = rows.repeatedly(lambda chunk: [prepare(chunk)])
    stride = int(arrivals.max()) // _TRIAL_ROWS

    def first(design: Array, weights: Array, sums: Array) -> tuple[Any, ...]:
        thinned = [(design[..., ::stride].copy(), weights[..., ::stride])] if stride > 2 else []
        return weights.sum(axis=1), sums, thinned

    staying, arriving, thinned = over_all_rows(first)
    share = divide(staying, arriving[:, 0])[:, None]
    start, precision = np.zeros(arriving.shape), np.ones(arriving.shape)
    fit = _Fit(step, features, start, precision, arrivals, share, most.clip(1))
    # The intercept has no prior, unless there is nothing to fit.
    precision[:, :1] = ~fit.any_fail
    start[:, :1] = np.log(np.where(fit.any_fail, divide(share, 1 - share), 1.0))

    def summarise(slopes: Array, design: Array, weights: Array, *_: Array) -> tuple[Array, Array]:
        odds, rate = fit.odds(_predictor(slopes, design))
        weighted = design * (weights * rate)[:, None]
        return apply(design, weights * (1 + odds)), cross(weighted, design)

    def solve(total: Callable[..., tuple[Array, Array]], start: Array) -> _Fit:
        information = np.zeros(())

        def equations(slopes: Array) -> tuple[Array, Array]:
            nonlocal information
            leaving, information = total(partial(summarise, slopes))
            information = information + precision[..., None] * np.eye(features.size)
            return (leaving - arriving) * fit.any_fail - precision * slopes, information

        slopes = newton(equations, start)
        # The information is from before Newton's last small step. The classic method's is exact.
        if np.isnan(slopes).any() or not chain.inputs.augmented:
            equations(slopes := np.where(np.isnan(slopes), start, slopes))
        return fit._replace(slopes=slopes, information=information)

    if thinned:
        design, weights = (np.concatenate(each, axis=-1) for each in zip(*thinned, strict=True))
        weights *= divide(staying, weights.sum(axis=1))[:, None]
        start = solve(lambda function: function(design, weights), start).slopes
    return solve(over_all_rows, start)


def _check(rows: Rows, chain: _Chain, strict: bool) -> tuple[Array, Array, Array, Array]:
    """The Jacobian between the steps; whether a weight is extreme; the share of the rows that the
    bound evidently leaves without a stand-in; and the effective rows.
    """
    # Below these linear predictors, a row calls for an extreme weight.
    limits = [-np.log(EXTREME_WEIGHT / fit.share.clip(ROUNDING) - 1) for fit in chain.fits]
    precision = np.hstack([fit.precision for fit in chain.fits])

    def summarise(chunk: Chunk) -> tuple[Any, ...]:
        jacobian, start, by_step = np.zeros((*precision.shape, precision.shape[1])), 0, []
        passages = chain.passages(chunk)
        for count, (step, fit, limit) in enumerate(zip(passages, chain.fits, limits, strict=True)):
            coefficients = slice(start, start + fit.features.size)
            inside = (step.arriving > 0) & fit.any_fail
            if start:
                # A step's equations move with the coefficients of the steps before it.
                scores = step.design * step.residual[:, None]
                jacobian[:, coefficients, :start] = -gradient_of_weights(passages[:count], scores)
            predictor = _predictor(fit.slopes, step.design)
            passing, odd = inside & step.passed, inside & (predictor < limit)
            sides = (passing, inside & ~step.passed) if strict else ()
            ranges = tuple(Range.of(np.where(side, predictor, np.nan)) for side in sides)
            counts = (np.count_nonzero(each, axis=1) for each in (passing, odd, odd & passing))
            short = -step.residual * (step.odds * fit.share > fit.most / 2)
            terms = apply(step.design, step.residual), apply(step.design**2, step.arriving)
            by_step.append((ranges, *counts, short.sum(axis=1), inner(short, short), *terms))
            start = coefficients.stop
        weights = passages[-1].arriving + passages[-1].residual
        powers = weights.sum(axis=1), inner(weights, weights), inner(weights**2, weights)
        return jacobian, tuple(by_step), *powers

    jacobian, steps, weight, squares, cubes = rows.total(summarise)
    extreme, held_back = np.zeros(len(weight), bool), np.zeros(len(weight))
    for sums, fit in zip(steps, chain.fits, strict=True):
        ranges, count, odd, heavy, short, noise, imbalance, of_terms = sums
        apart = np.minimum(count, fit.arrivals[:, 0] - count) >= _ROWS_TO_SEPARATE
        if strict and (apart & (ranges[0].low > ranges[1].high)).any():
            raise NotEstimableError(SEPARATED)
        # A few odd incomplete rows cannot move the estimate far, but one heavy complete row can.
        extreme |= (heavy > 0) | (odd > _ODD_SHARE * fit.arrivals[:, 0] + 0.5)
        # If a share q of the rows has no stand-in, its indicator is out of balance by about √q
        # standard deviations.
        unbalanced = divide(imbalance**2, of_terms * weight[:, None]).max(axis=1)
        unbalanced -= _BY_CHANCE * divide(1 - fit.share[:, 0], count)
        held_back += np.maximum(divide(short - 2 * np.sqrt(noise), weight), unbalanced).clip(0)
    # A variance weighs each row by w², and a row's leverage is in proportion to w.
    return jacobian, extreme, held_back, divide(weight * squares, cubes)


def _pattern_odds(
    chain: _Chain, nested: Array, passages: list[Passage], lacking: Array
) -> PatternOdds:
    """Follow each pattern through the steps, with 0 for the terms that it lacks.

    After a failed step, those nested in it fail for certain. A step whose column is not among
    the patterns' is taken together with the next one.
    """
    width, cells = chain.inputs.width, np.arange(len(nested))
    lacking = np.pad(lacking, ((0, 0), (0, chain.inputs.named)))
    failed = np.zeros((len(cells), *lacking.shape), bool)
    odds, joint, waiting, slopes = np.ones(()), np.ones(()), [], []
    for fit, step in zip(chain.fits, passages, strict=True):
        column, kept = fit.step.column, ~(lacking @ fit.features.needs.T)
        # Patterns that have the same terms of this step have the same odds.
        kinds, kind = distinct_in_order(kept)
        by_kind = fit.odds((fit.slopes[:, None] * kinds) @ step.design)
        step_odds, rate = (each[:, kind] if len(kinds) > 1 else each for each in by_kind)
        odds, joint = odds * (1 + step.odds[:, None]), joint / (1 + step_odds)
        waiting.append((step.design, kept, rate / (1 + step_odds)))
        if (column >= width).all():
            continue
        # By (cell, pattern). A failure that was certain has the chance 1, and so does not count.
        fails = lacking.T[column] & fit.step.exists[:, None]
        after_its_parent = (failed & nested[cells, column][:, None]).any(axis=2)
        certain = after_its_parent | (joint == 1).all(axis=2)
        failed[cells, :, column] |= fails
        fails, counts = fails[..., None], ~(fails & certain)[..., None]
        odds = odds * np.where(counts, np.where(fails, 1 - joint, joint), 1.0)
        # The slope of that factor's logarithm in the logarithm of the joint chance.
        factor = np.where(fails, -divide(joint, 1 - joint), 1.0) * counts
        slopes += [(design, kept, slope * factor) for design, kept, slope in waiting]
        joint, waiting = np.ones(()), []

    def gradient(weights: Array) -> Array:
        parts = [
            ((weights * slope[:, None]) @ design.swapaxes(1, 2)[:, None] * kept).sum(axis=2)
            for design, kept, slope in slopes
        ]
        return np.concatenate(parts, axis=-1)

    return PatternOdds(odds, gradient)
