"""From the rows' influences and the design to standard errors, and to the test of MCAR."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, correlation, cross, diagonal, divide, inner, outer
from pandas_cam._cam.baseline import Baseline
from pandas_cam._cam.contrasts import Contrasts, corrected, tally
from pandas_cam._cam.estimate import Estimate, Transform
from pandas_cam._cam.gamma import Gamma
from pandas_cam._cam.influence import RowInfluence, through_weights
from pandas_cam._cam.mcar_test import BalanceTest
from pandas_cam._cam.report import Influences, Part
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.design import Design, Leverage, Scores
from pandas_cam._variance.few_units import (
    Tails,
    higher_sums,
    rare_level_correction,
    row_sums,
    too_few,
)
from pandas_cam._variance.replicates import Replicates
from pandas_cam._variance.spread import Spread
from pandas_cam._variance.survey import MANY_TERMS

# With fewer degrees of freedom, the usual interval for a rare level covers about 90% or less.
_RARE_LEVEL_DF = 10
_MAX_UNIT_VALUES = 2**22


class _Sandwich(NamedTuple):
    """What a pass over the influences gives. Arrays are as in ``Estimate``."""

    covariance: Array
    influences: Influences
    df: Array
    cc_df: Array
    scale: Array
    # A regression's sums for its rare levels.
    by_level: Array | None
    skewness: Array | float = 0.0


def measure(
    plan: Plan, baseline: Baseline, contrasts: Contrasts, gamma: Gamma, transform: Transform | None
) -> Estimate:
    """The estimate for these weights, with its uncertainty and its parts by pattern."""
    weights, contrast = contrasts.by_pattern(plan, baseline, gamma.values)
    value, cc_value, jacobians = corrected(baseline.value, weights, contrast), baseline.value, None
    unseen = _unseen_covariance(plan, baseline, contrasts, gamma.values, value)
    if transform is not None:
        (value, jacobian), (cc_value, cc_jacobian) = map(transform.function, (value, cc_value))
        jacobians, unseen = np.array([jacobian, cc_jacobian]), cross(jacobian @ unseen, jacobian)

    influence = RowInfluence(
        plan, baseline, contrasts.controls, contrasts.moments, gamma, jacobians
    )
    same_controls = contrasts.as_fitted[0] is contrasts.controls
    test = BalanceTest(plan, *contrasts.as_fitted, influence.refitted if same_controls else None)
    # The test shares these passes over the rows.
    weighted: list[Any] = [influence, *filter(None, [test.pending])]
    for each, pull in zip(
        weighted, through_weights(plan, [w.by_weight for w in weighted]), strict=True
    ):
        each.weights = pull

    design = plan.design(baseline.parameters if baseline.has_factor else 0)
    small_sample = plan.options.method.small_sample
    if plan.rows_are_units:
        df_used = gamma.df_used if jacobians is None else gamma.df_used.max(axis=1, keepdims=True)
        sandwich = _of_rows(plan, design, influence, df_used, test)
    else:
        sandwich = _of_units(plan, design, influence, test)
    covariance, influences, df, cc_df, scale, by_level, skewness = sandwich

    alone: Array | bool = False
    rare: Array | bool = False
    if by_level is not None and influence.levels is not None:
        level_df, level_scale, alone = rare_level_correction(by_level)
        rare = (level_df < _RARE_LEVEL_DF) & design.independent & small_sample
        # Without a rare level, the intervals stay those of statsmodels.
        rare &= (rare & influence.levels).any(axis=1, keepdims=True)
        df, cc_df = (np.where(rare, np.minimum(level_df, each), each) for each in (df, cc_df))
        level_scale = divide(level_scale, np.sqrt(np.abs(design.factor)))
        scale = np.where(rare, np.maximum(level_scale, 1.0), scale)
    covariance[0] += unseen
    se, cc_se = np.sqrt(np.maximum(diagonal(covariance), 0.0))

    if not small_sample and plan.rows_are_units and plan.options.weights is None:
        # The paper's interval is normal, and has its own variance wherever that is positive.
        df = cc_df = np.full(df.shape, np.inf)
        if gamma.variance is not None and baseline.terms == 1 and jacobians is None:
            usable = (gamma.variance > 0) & gamma.values.any(axis=-1)
            se = np.where(usable, np.sqrt(np.abs(gamma.variance)), se)
            covariance[0] = correlation(covariance[0]) * outer(se, se)
    estimate = Estimate(
        plan, value, cc_value, weights, contrast,
        Spread(se, df, scale), Spread(cc_se, cc_df, scale),
        test.pvalue, covariance, influences, baseline.scale, alone, rare, skewness,
    )  # fmt: skip
    return estimate if transform is None else estimate.restated(jacobian, transform.in_place)


def _unseen_covariance(
    plan: Plan, baseline: Baseline, contrasts: Contrasts, gamma: Array, estimate: Array
) -> Array:
    """What no row's influence shows, by (cell, output, output). It vanishes with the correction."""
    controls, moments = contrasts.controls, contrasts.moments
    gain = moments.gain(gamma)
    covariance = np.zeros((*gain.shape, gain.shape[-1]))
    if not plan.options.method.small_sample or not gain.any():
        return covariance
    if plan.data.winsorised:
        # The truth may lie anywhere up to the line's own step, but no further than the gain.
        unclipped = plan.with_data(rows=plan.data.rows.mapped(lambda part: part.unclipped()))
        contrast = tally(unclipped, controls, baseline).contrast
        withheld = inner(gamma, contrast - moments.contrast).clip(-np.sqrt(gain), np.sqrt(gain))
        covariance += outer(withheld, withheld)
    rows = moments.effective_rows
    if np.any(baseline.scale.is_share):
        trusted = divide(gain, moments.variance) * baseline.scale.is_share
        covariance += _summing_to_zero(trusted * _misjudged(rows, baseline.value, estimate))
    return covariance


def _misjudged(rows: Array, baseline: Array, estimate: Array) -> Array:
    """A share's variance from half a wrong row among those that a perfect judge calls 1, and 0.

    Each verdict's share of all rows is the estimate, and its share of n rows is the baseline.
    """
    shares, counts = np.array([estimate, 1 - estimate]), rows * np.array([baseline, 1 - baseline])
    counts = np.maximum(counts, 1.0)
    return (shares**2 / (counts * (counts + 1))).sum(axis=0) / 2


def _summing_to_zero(variances: Array) -> Array:
    """A covariance with about this diagonal. A row that leaves one category enters another."""
    size = variances.shape[-1]
    if size == 1:
        return variances[..., None]
    shares = divide(variances, variances.sum(axis=-1, keepdims=True))
    return (variances[..., None] * np.eye(size) - outer(variances, shares)) * size / (size - 1)


def _of_rows(
    plan: Plan, design: Design, influence: RowInfluence, df_used: Array, test: BalanceTest
) -> _Sandwich:
    """Independent rows: the sum of squared influences, with each side's own degrees of freedom."""
    heeded, unit = influence.tails()
    has_levels, pending = influence.levels is not None, test.pending

    def summarise(block: Block) -> tuple[Any, ...]:
        parts, by_level = influence(block), None
        if has_levels and block.has_complete:
            by_level = row_sums(influence.fit(block, parts.baseline))
        on_baseline = block.has_complete or influence.weights is not None
        present = block.has_complete, block.has_incomplete, on_baseline
        products = (
            cross(block.counted(values), values) if there else None
            for values, there in zip(parts, present, strict=True)
        )
        return pending and pending(block), by_level, higher_sums(parts, unit), *products

    test.gathered, by_level, higher, *products = plan.total(summarise, influence.is_linear)
    complete, incomplete, baseline = (0 * products[2] if p is None else p for p in products)
    patterns, factor = plan.patterns, np.asarray(design.factor)[..., None]
    tails = Tails.of(
        higher, (complete, incomplete, baseline), heeded, unit, patterns.n_complete[:, None]
    )
    complete, baseline = complete * factor, baseline * factor

    # Satterthwaite's rule, on shares so that no unit of measurement can overflow.
    share = divide(diagonal(complete), diagonal(complete + incomplete), fill=1.0)
    complete_df = np.minimum(design.df - df_used, divide(1.0, tails.unsteadiness, fill=np.inf))
    incomplete_df = np.maximum(patterns.n_incomplete[:, None] - 1, 1)
    df = 1 / (share**2 / np.maximum(complete_df, 1.0) + (1 - share) ** 2 / incomplete_df)

    def by_row(block: Block) -> Array:
        parts, root = influence(block), np.sqrt(np.maximum(factor, 0))
        return np.array([[parts.complete * root + parts.incomplete, parts.baseline * root]])

    scale = tails.widening if influence.is_mean else np.ones(df.shape)
    return _Sandwich(
        np.array([complete + incomplete, baseline]),
        Influences(replace(design, factor=1.0), (_part(plan, by_row),)),
        df, np.broadcast_to(design.df, df.shape), scale, by_level, tails.skewness,
    )  # fmt: skip


def _of_units(plan: Plan, design: Design, influence: RowInfluence, test: BalanceTest) -> _Sandwich:
    """Any design: it turns the influences into scores, whose products sum to the covariance."""
    pending, rows = test.pending, plan.data.rows
    # A regression's totals by unit grow with the square of its terms, unless one block has all.
    at_once = rows.only_chunk is not None
    units = 0 if isinstance(design, Replicates) else design.label_count
    many = units * influence.terms**2 > _MAX_UNIT_VALUES or influence.terms > MANY_TERMS
    at_once |= rows.in_memory and many

    def layers(block: Block) -> tuple[Array, Array | None]:
        """The influences, and those of missingness alone. The baseline's outputs come last."""
        complete, incomplete, baseline = block.kept(influence.given_weights)
        total, missingness = np.hstack([complete + incomplete, baseline]), None
        if design.finite:
            weights = block.pick(block.chunk.sample_weights), block.baseline
            on_baseline = np.hstack([baseline, baseline])
            missingness = design.missingness_layers(block.labels, *weights, total, on_baseline)
        return influence.weights(block, total) if influence.weights else total, missingness

    def summarise(block: Block) -> tuple[Any, ...]:
        parts, fits, by_level = block.kept(influence.given_weights), [], None
        if not design.independent:
            fits.append(
                Leverage.of_mean(influence.carriers(block), parts.complete + parts.incomplete)
            )
        if influence.levels is not None:
            fits.append(influence.fit(block, parts.baseline))
            by_level = row_sums(fits[-1])
        labels, (total, missingness) = block.labels, layers(block)
        views = tuple(design.fit_sums(fit, labels, at_once) for fit in fits)
        gathered = design.gather(total, None if design.independent else labels, missingness)
        return gathered, views, by_level, pending and pending(block)

    def by_row(block: Block) -> Array:
        total, missingness = layers(block)
        return _apart(total[None] if missingness is None else np.vstack([total[None], missingness]))

    sums = summarise(plan.whole) if at_once else plan.total(summarise)
    gathered, views, by_level, test.gathered = sums
    ids, scores = design.scores_from(gathered)
    covariance = Scores(ids, _apart(scores)).covariance()
    df, scale = degrees_of_freedom(plan, design, *views)
    df, scale = (np.broadcast_to(each, covariance.shape[1:3]) for each in (df, scale))
    return _Sandwich(
        covariance, Influences(design, (_part(plan, by_row),)), df, df, scale, by_level
    )


def _part(plan: Plan, by_row: Callable[[Block], Array]) -> Part:
    blocker = plan.blocker
    return Part(
        plan.data.rows, lambda chunk: np.concatenate([*map(by_row, blocker.in_order(chunk))], -1)
    )


def _apart(values: Array) -> Array:
    """The estimate's outputs and the baseline's, along an axis before the cells."""
    return np.stack(np.split(values, 2, axis=-2), axis=-4)


def degrees_of_freedom(plan: Plan, design: Design, *views: Any) -> tuple[Array, Array]:
    """Both are by (cell, output).

    The ``views`` are the design's sums for several guesses at which rows carry the estimate. The
    guess with the widest interval counts.
    """
    pairs = [design.small_sample_correction(sums) for sums in views or _rough_views(plan, design)]
    values = np.broadcast_arrays(*chain(*pairs))
    dfs, scales = np.array(values[::2]), np.array(values[1::2])
    widest = Spread(scales, dfs, scales).critical(0.95).argmax(axis=0)[None]
    df, scale = (np.take_along_axis(each, widest, 0)[0] for each in (dfs, scales))
    if plan.options.method.small_sample or plan.options.dependence != ["cluster="]:
        return df, scale
    # The usual interval has one less than the clusters, and stands unless it would mislead.
    few = too_few(df, scale)
    return np.where(few, df, design.df), np.where(few, scale, 1.0)


def _rough_views(plan: Plan, design: Design) -> tuple[Any, ...]:
    """For a statistic without influences: a mean of the complete rows, and one of all rows."""
    if design.independent:
        return (None,)
    last = plan.data.layout.analysis[-1:]

    def carriers(block: Block) -> Array:
        incomplete = block.incomplete_side.max(axis=1, initial=0)
        return np.array([block.baseline, np.maximum(block.baseline, incomplete)])

    totals = plan.total(lambda block: carriers(block).sum(axis=-1, keepdims=True))

    def summarise(block: Block) -> tuple[Any, ...]:
        influences = block.values[:, last] * block.baseline[:, None]
        fits = (Leverage.of_mean(weights, influences) for weights in carriers(block) / totals)
        return tuple(design.fit_sums(fit, block.labels, closed=False) for fit in fits)

    return plan.total(summarise)
