"""The contrasts c, and the covariances Ω = Cov(θ̂₀, c) and Λ = Var(c) from which γ follows.

Each is made of weighted means. For two means under weights w and v, of values x and y,
Cov = Σ w v (x − x̄)(y − ȳ) / (Σ w Σ v).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import (
    NEGLIGIBLE,
    ROUNDING,
    Array,
    cross,
    diagonal,
    divide,
    drop_constants,
    inner,
    outer,
)
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._engine.census import pattern_labels
from pandas_cam._errors import CamError, listing
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan


class SideSums:
    """Sums over one side's rows for several means, by (cell, output, mean) or by two of those."""

    def __init__(self, products: Array) -> None:
        """From the cross-products of the weighted values w x, the weights w, and 1."""
        size = products.shape[-1] // 2
        self._squares = products[..., :size, :size]
        self._mixed = products[..., :size, size:-1]
        # Σ w v, which without weights is the number of rows that two means share.
        self.pairs = products[..., size:-1, size:-1]
        self.weight = products[..., size:-1, -1]
        self.mean = divide(products[..., :size, -1], self.weight)
        self.scale = divide(1.0, outer(self.weight, self.weight))

    def scatter(self, centre: Array) -> Array:
        """Σ w v (x − a)(y − b), for the centres a and b."""
        half = (self._mixed - 0.5 * self.pairs * centre[..., :, None]) * centre[..., None, :]
        return drop_constants(self._squares - half - half.swapaxes(-1, -2), diagonal(self._squares))

    @property
    def covariance(self) -> Array:
        return self.scatter(self.mean) * self.scale


@dataclass(frozen=True)
class Moments:
    """Arrays are by (cell, output, set), and matrices by two sets."""

    # The complete side's first mean is that of the influence. The others are those of the controls.
    complete_side: SideSums
    incomplete_side: SideSums
    contrast: Array
    # Var(θ̂₀) by (cell, output); Ω; and the complete side's part of Λ.
    variance: Array
    omega: Array
    complete_lambda: Array
    # Each control's mean over both sides, and the complete side's share of that weight.
    pooled_mean: Array
    complete_share: Array
    # With weights or pooled patterns: the other part of Λ as the complete rows predict it, and its
    # diagonal with the variance between a row's patterns too.
    incomplete_lambda: Array | None = None
    incomplete_variance: Array | None = None
    # The contrasts (cell, output, set, pattern) of which pooled ones are the averages.
    by_pattern: Array | None = None
    # Under a response model: the sides' difference in each variable (cell, set, variable).
    mean_difference: Array | None = None

    @classmethod
    def of(cls, complete: SideSums, incomplete: SideSums) -> "Moments":
        covariance, contrast = complete.covariance, complete.mean[..., 1:] - incomplete.mean
        share = divide(complete.weight[..., 1:], complete.weight[..., 1:] + incomplete.weight)
        return cls(
            complete, incomplete, contrast,
            covariance[..., 0, 0], covariance[..., 0, 1:], covariance[..., 1:, 1:],
            incomplete.mean + share * contrast, share,
        )  # fmt: skip

    @property
    def overlaps(self) -> tuple[Array, Array]:
        """On each side, what turns a covariance of controls into one of their means."""
        complete, incomplete = self.complete_side, self.incomplete_side
        return (complete.pairs * complete.scale)[..., 1:, 1:], incomplete.pairs * incomplete.scale

    @property
    def effective_rows(self) -> Array:
        """Kish's number of complete rows, by (cell, output)."""
        return divide(self.complete_side.weight[..., 0] ** 2, self.complete_side.pairs[..., 0, 0])

    def gain(self, gamma: Array) -> Array:
        """γ′Ω, the variance that these weights take from that of θ̂₀, to first order."""
        return np.minimum(np.maximum(inner(gamma, self.omega), 0.0), self.variance)

    def null_lambdas(self) -> tuple[Array, Array]:
        """Λ about the common mean: with each side's own spread, and with one for both sides."""
        complete, incomplete = self.complete_side, self.incomplete_side
        centre = np.concatenate([complete.mean[..., :1], self.pooled_mean], axis=-1)
        first, second = complete.scatter(centre)[..., 1:, 1:], incomplete.scatter(self.pooled_mean)
        separate = first * complete.scale[..., 1:, 1:] + second * incomplete.scale
        pairs = complete.pairs[..., 1:, 1:] + incomplete.pairs
        return separate, divide(first + second, pairs) * np.add(*self.overlaps)


def tally(plan: Plan, controls: Controls, baseline: Baseline | None = None) -> Moments:
    """The moments of the controls and of any baseline's influence, in one pass."""
    pooled = plan.patterns.pooled
    augmented = plan.response is not None and plan.response.augmented
    with_spread = (plan.weighted or pooled) and baseline is not None
    with_difference = augmented and controls.fits is not None

    def summarise(block: Block) -> tuple[Any, ...]:
        complete = incomplete = spread = None
        if block.has_complete:
            values = controls.complete_side(block)
            influence = 0.0 if baseline is None else block.kept(baseline.linearised)[:, :, None]
            first = np.broadcast_to(influence, (*values.shape[:2], 1, values.shape[3]))
            means = [(block.baseline[:, None], first), (block.complete_side, values)]
            complete = _products(block, means)
            spread = _spread_sums(block, controls, values) if with_spread else None
        if block.has_incomplete:
            incomplete = _products(
                block, [(block.incomplete_side, controls.incomplete_side(block))]
            )
        by_pattern = _pattern_sums(block, controls) if pooled else None
        variables = _variable_sums(block) if with_difference else None
        return complete, incomplete, spread, by_pattern, variables

    is_linear = controls.is_linear and (baseline is None or baseline.is_linear)
    complete, incomplete, spread, by_pattern, variables = plan.total(summarise, is_linear)
    if incomplete is None:
        incomplete = np.zeros(complete[..., 2:, 2:].shape)
    # The caller's controls may be in any units, so their size proves nothing.
    if plan.options.controls is None:
        complete, incomplete = _without_noise(complete, incomplete)
    moments = Moments.of(SideSums(complete), SideSums(incomplete))
    if spread is not None:
        moments = _with_predicted_spread(moments, *spread)
    if by_pattern is not None:
        weights = moments.complete_side.weight[..., 1:], moments.incomplete_side.weight
        means = [divide(sums, w[..., None]) for sums, w in zip(by_pattern, weights, strict=True)]
        varies = diagonal(moments.complete_lambda)[..., None] > 0
        contrast = divide(means[0] - means[1], plan.patterns.shares[:, None]) * varies
        moments = replace(moments, by_pattern=contrast)
    if variables is not None and variables[1] is not None:
        means = [divide(sums[..., 1:], sums[..., :1]) for sums in variables]
        moments = replace(moments, mean_difference=means[0] - means[1])
    return moments


def _products(block: Block, means: list[tuple[Array, Array]]) -> Array:
    """For ``SideSums``, from weights (cell, mean, row) and values (cell, output, mean, row)."""
    size = sum(weights.shape[1] for weights, _ in means)
    cells, outputs, _, rows = means[-1][1].shape
    stack, start = np.empty((cells, outputs, 2 * size + 1, rows)), 0
    stack[:, :, -1] = 1.0
    for weights, values in means:
        stop = start + weights.shape[1]
        np.multiply(weights[:, None], values, out=stack[:, :, start:stop])
        stack[:, :, size + start : size + stop] = weights[:, None]
        start = stop
    return cross(block.counted(stack), stack)


def _without_noise(complete: Array, incomplete: Array) -> tuple[Array, Array]:
    """The cross-products, less any control that is only rounding error beside the influence.

    A prediction of a residual from the terms that it is orthogonal to is such a control, and
    γ would scale its noise up to full size.
    """
    sets, totals = incomplete.shape[-1] // 2, diagonal(complete)
    squares = divide(totals[..., : sets + 1], totals[..., sets + 1 : -1])
    if (real := squares[..., 1:] >= ROUNDING * squares[..., :1]).all():
        return complete, incomplete
    keep = np.ones(totals.shape)
    keep[..., 1 : sets + 1] = real
    return complete * outer(keep, keep), incomplete * outer(keep[..., 1:-1], keep[..., 1:-1])


def _spread_sums(block: Block, controls: Controls, averaged: Array) -> tuple[Array, ...]:
    """Sums over the complete side, under its weights times the sampling weights, by pair of sets.

    They are of 1, φ and φφ′; and of φ² before it is averaged over patterns, by set.
    """
    root = np.sqrt(block.complete_side * block.weights[:, None])[:, None]
    counted, scaled = block.counted(root), averaged * root
    products = cross(block.counted(scaled), scaled)
    squares = diagonal(products)
    if block.mix is not None:
        squares = inner(block.averaged(block.kept(controls.by_pattern) ** 2), counted * root)
    return cross(counted, root), cross(scaled, counted), products, squares


def _with_predicted_spread(
    moments: Moments, total: Array, first: Array, second: Array, squares: Array
) -> Moments:
    """The complete side stands for the incomplete one, so it tells the covariance of its means."""
    complete, varies = moments.complete_side, diagonal(moments.complete_lambda) > 0
    mean = complete.mean[..., 1:]
    half = (first - total * mean[..., None] / 2) * mean[..., None, :]
    scatter = (second - half - half.swapaxes(-1, -2)) * outer(varies, varies)
    with_patterns = (diagonal(scatter) + squares - diagonal(second)).clip(0) * varies
    weights = complete.weight[..., 1:] * moments.incomplete_side.weight
    return replace(
        moments,
        incomplete_lambda=divide(scatter, total) * moments.overlaps[1],
        incomplete_variance=divide(with_patterns, weights),
    )


def _pattern_sums(block: Block, controls: Controls) -> tuple[Array | None, Array | None]:
    """Each side's weighted sum of the controls, by (cell, output, set, pattern)."""
    complete = incomplete = None
    if block.has_complete:
        weights = block.counted(block.split(np.ones((1, 1, 1, 1, 1))))
        complete = inner(block.kept(controls.by_pattern), weights)
    if block.has_incomplete:
        weighted = block.counted(controls.incomplete_side(block) * block.incomplete_side[:, None])
        incomplete = weighted @ block.of_pattern.swapaxes(1, 2)[:, None]
    return complete, incomplete


def _variable_sums(block: Block) -> tuple[Array | None, ...]:
    """Each side's weight and its weighted sum of every variable, by (cell, set, 1 + variable)."""
    sides = (block.complete_side, block.has_complete), (block.incomplete_side, block.has_incomplete)
    return tuple(
        np.dstack([side.sum(axis=2), cross(side, block.values)]) if present else None
        for side, present in sides
    )


class Contrasts(NamedTuple):
    """The controls that enter the estimate, and their moments."""

    controls: Controls
    moments: Moments
    # Each pooled pattern's share (cell, set, pattern) of its set's γ.
    shares: Array
    # The controls before the caller's γ gave the pooled patterns other shares, and their moments.
    as_fitted: tuple[Controls, Moments]

    @classmethod
    def of(cls, plan: Plan, baseline: Baseline, controls: Controls) -> "Contrasts":
        moments = tally(plan, controls, baseline)
        contrasts = cls(controls, moments, plan.patterns.shares, (controls, moments))
        if not plan.patterns.pooled or (given := given_gamma(plan)) is None:
            return contrasts
        # The caller's weights need not be in proportion to the patterns' rows.
        shares = divide(given, one_per_set(given)[..., None])
        controls = controls.times(divide(shares, contrasts.shares))
        return cls(controls, tally(plan, controls, baseline), shares, contrasts.as_fitted)

    def by_pattern(self, plan: Plan, baseline: Baseline, gamma: Array) -> tuple[Array, Array]:
        """γ and the contrasts (cell, output, entry) as a result shows them, against θ̂₀ itself."""
        moments, fitted = self.moments, self.as_fitted[1]
        shape = *baseline.value.shape, self.shares[0].size
        weights = (gamma[..., None] * self.shares[:, None]).reshape(shape)
        contrast = (fitted.contrast if fitted.by_pattern is None else fitted.by_pattern).reshape(
            shape
        )
        # What linearising changed in θ̂₀ joins the contrasts, unless it is only rounding.
        step = baseline.value - baseline.start(moments.complete_side.mean[..., 0])
        if not (real := np.abs(step) > NEGLIGIBLE**2 * np.sqrt(moments.variance)).any():
            return weights, contrast
        return with_step(weights, contrast, step * real, plan.patterns.shown_shares)


def with_step(gamma: Array, contrast: Array, step: Array, shares: Array) -> tuple[Array, Array]:
    """γ and contrasts (cell, output, pattern) whose product is larger by ``step`` (cell, output).

    Where γ is 0 throughout, each pattern gets its share (cell, pattern) of the rows instead.
    """
    idle = (~gamma.any(axis=-1) & (step != 0))[..., None]
    gamma, contrast = np.where(idle, shares[:, None], gamma), contrast * ~idle
    return gamma, contrast + np.sign(gamma) * divide(step, np.abs(gamma).sum(axis=-1))[..., None]


def given_gamma(plan: Plan) -> Array | None:
    """The caller's weights by (cell, set, pattern), if there are any."""
    if (gamma := plan.options.gamma) is None:
        return None
    shown = plan.patterns.shown
    labels = pattern_labels(shown.observed, plan.data.layout.labels)
    by_label = np.zeros(max(len(labels), 1))
    if isinstance(gamma, dict):
        by_label[: len(labels)] = [gamma.get(label, 0.0) for label in labels]
    elif isinstance(gamma, list):
        if len(labels) not in (0, len(gamma)):
            raise CamError(
                f"gamma has {len(gamma)} values for {len(labels)} patterns ({listing(labels)}). "
                "Give one for each."
            )
        by_label[: len(labels)] = gamma[: len(labels)]
    else:
        by_label[:] = gamma
    return (by_label[shown.place] * (shown.n > 0)).reshape(plan.patterns.shares.shape)


def one_per_set(given: Array) -> Array:
    """One weight for each (cell, set), where the caller's may differ by pooled pattern."""
    return given[..., 0] if given.shape[-1] == 1 else np.abs(given).sum(axis=-1)


def corrected(baseline: Array, gamma: Array, contrasts: Array) -> Array:
    """θ̂₀ − γ′c, for weights and contrasts with the sets along their last axis."""
    return baseline - inner(gamma, contrasts)
