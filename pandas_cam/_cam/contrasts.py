"""The contrasts, and the second moments of the baseline and its controls."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import (
    ROUNDING,
    cross,
    diagonal,
    divide,
    drop_constants,
    inner,
    outer,
)
from pandas_cam._typing import Array


def tally(plan: Plan, influence: Callable[[Block], Array], controls: Controls) -> "Moments":
    """One pass for the cross-products of weighted terms, weights and ones on each side."""
    # With one set that every baseline row observes, each side's weights are one row of 0 and 1.
    sets = plan.sets
    lone = (
        sets.active.shape[1] == 1
        and (sets.active & (sets.n_near == sets.n_baseline[:, None])).all()
    )
    products = _plain_products if lone and not plan.weighted else _products

    with_spread = not plan.options.classic and (plan.weighted or sets.pooled)
    pooled, with_gap = sets.pooled, plan.for_fitting is not plan and controls.fits is not None

    def summarise(block: Block) -> tuple[Any, ...]:
        far = controls.far(block) if block.has_far else controls.near(block)
        near = controls.near(block) if block.has_near else far
        own = block.kept(influence)[:, :, None] if block.has_near else near
        return (
            products(block, [(block.base[:, None], own), (block.near, near)], block.has_near),
            products(block, [(block.far, far)], block.has_far),
            _spread_sums(block, controls, near) if with_spread and block.has_near else None,
            _pattern_sums(block, controls) if pooled else None,
            _variable_sums(block) if with_gap else None,
        )

    near, far, spread, by_pattern, variables = (
        plan.condensed if controls.degree == 1 else plan
    ).total(summarise)
    # The caller's controls may be in any units, so their size proves nothing.
    found = Moments.of(
        *(_without_noise(near, far) if plan.options.controls is None else (near, far))
    )
    if spread is None and by_pattern is None and variables is None:
        return found
    weights, live = (found.near.weight[..., 1:], found.far.weight), diagonal(found.near_lambda) > 0
    if spread is not None:
        found = replace(found, **_far_side(found, *spread))
    if by_pattern is not None:
        near, far = (divide(s, w[..., None]) for s, w in zip(by_pattern, weights, strict=True))
        contrast = divide(near - far, plan.pattern_shares[:, None]) * live[..., None]
        found = replace(found, by_pattern=contrast)
    if variables is not None:
        near, far = (divide(s[..., 1:], s[..., :1]) for s in variables)
        found = replace(found, gap=near - far)
    return found


def _spread_sums(block: Block, controls: Controls, averaged: Array) -> tuple[Array, ...]:
    """Sums over the near rows, under their weights times the sampling weights, by pair of sets.

    They are of 1, φ and φφ′; and of φ² before it is averaged over patterns, by set.
    """
    root = np.sqrt(block.near * block.weights[:, None])[:, None]
    counted, scaled = block.counted(root), averaged * root
    products = cross(block.counted(scaled), scaled)
    squares = diagonal(products)
    if block.mix is not None:
        squares = inner(block.averaged(block.kept(controls.by_pattern) ** 2), counted * root)
    return cross(counted, root), cross(scaled, counted), products, squares


def _far_side(
    moments: "Moments", total: Array, first: Array, second: Array, squares: Array
) -> dict[str, Any]:
    """The near rows stand for the far ones, so they tell the covariance of the far means."""
    mean, live = moments.near.mean[..., 1:], diagonal(moments.near_lambda) > 0
    half = (first - total * mean[..., None] / 2) * mean[..., None, :]
    scatter = (second - half - half.swapaxes(-1, -2)) * outer(live, live)
    within = (diagonal(scatter) + squares - diagonal(second)).clip(0) * live
    return {
        "far_lambda": divide(scatter, total) * moments.overlaps[1],
        "far_variance": divide(within, moments.near.weight[..., 1:] * moments.far.weight),
    }


def _pattern_sums(block: Block, controls: Controls) -> tuple[Array | None, Array | None]:
    """Each side's weighted sum of the controls, by (cell, output, set, pattern)."""
    near = far = None
    if block.has_near:
        weights = block.counted(block.split(np.ones((1, 1, 1, 1, 1))))
        near = inner(block.kept(controls.by_pattern), weights)
    if block.has_far:
        weighted = block.counted(controls.far(block) * block.far[:, None])
        far = weighted @ block.of_pattern.swapaxes(1, 2)[:, None]
    return near, far


def _variable_sums(block: Block) -> tuple[Array | None, ...]:
    """Each side's weight and its weighted sum of every variable, by (cell, set, 1 + variable)."""
    return tuple(
        np.concatenate([side.sum(axis=2, keepdims=True), cross(side, block.values)], axis=2)
        if present
        else None
        for side, present in [(block.near, block.has_near), (block.far, block.has_far)]
    )


def _products(block: Block, parts: list[tuple[Array, Array]], present: bool) -> Array:
    size = sum(weights.shape[1] for weights, _ in parts)
    cells, outputs, _, rows = parts[-1][1].shape
    if not present:
        return np.zeros((cells, outputs, 2 * size + 1, 2 * size + 1))
    stack = np.empty((cells, outputs, 2 * size + 1, rows))
    stack[:, :, -1] = 1.0
    start = 0
    for weights, values in parts:
        stop = start + weights.shape[1]
        np.multiply(weights[:, None], values, out=stack[:, :, start:stop])
        stack[:, :, size + start : size + stop] = weights[:, None]
        start = stop
    return cross(block.counted(stack), stack)


def _plain_products(block: Block, parts: list[tuple[Array, Array]], present: bool) -> Array:
    """The same, where the weights and the ones have the same products with everything."""
    if not present:
        return _products(block, parts, present)
    (cells, outputs, _, rows), size, weights = parts[-1][1].shape, len(parts), parts[0][0]
    stack = np.empty((cells, outputs, size + 1, rows))
    stack[:, :, -1] = weights
    for place, (_, values) in enumerate(parts):
        np.multiply(weights, values[:, :, 0], out=stack[:, :, place])
    places = np.minimum(np.arange(2 * size + 1), size)
    return cross(block.counted(stack), stack)[..., places[:, None], places]


def _without_noise(near: Array, far: Array) -> tuple[Array, Array]:
    """The tallies less any control that is only rounding error beside the influence.

    A prediction of a residual from the terms that it is orthogonal to is such a control, and
    γ would scale its noise up to full size.
    """
    slots = far.shape[-1] // 2
    squares = divide(diagonal(near)[..., : slots + 1], diagonal(near)[..., slots + 1 : -1])
    real = squares[..., 1:] >= ROUNDING * squares[..., :1]
    if real.all():
        return near, far
    keep = np.ones(near.shape[:-1])
    keep[..., 1 : slots + 1] = real
    return near * outer(keep, keep), far * outer(keep[..., 1:-1], keep[..., 1:-1])


class SideSums:
    """One side's tally, read back as means and scatter matrices."""

    def __init__(self, products: Array) -> None:
        size = products.shape[-1] // 2
        self._squares = products[..., :size, :size]
        self._mixed = products[..., :size, size:-1]
        # Sums of w_k w_l over the rows that two terms share: overlap counts, without weights.
        self.pairs = products[..., size:-1, size:-1]
        self.weight = products[..., size:-1, -1]
        self.mean = divide(products[..., :size, -1], self.weight)
        self.scale = divide(1.0, outer(self.weight, self.weight))

    def scatter(self, centre: Array) -> Array:
        """Sums of w_k w_l (c_k - centre_k)(c_l - centre_l)."""
        half = (self._mixed - 0.5 * self.pairs * centre[..., :, None]) * centre[..., None, :]
        return drop_constants(self._squares - half - half.swapaxes(-1, -2), diagonal(self._squares))


@dataclass(frozen=True)
class Moments:
    """Term 0 of the near side is the baseline; the rest line up with the far side."""

    near: SideSums
    far: SideSums
    contrast: Array
    # Covariances of the near means: Var(θ̂_0), Ω, and the near half of Λ.
    variance: Array
    omega: Array
    near_lambda: Array
    # Each control's mean over both sides, the near side's share of that weight, and scatters
    # about that mean.
    pooled_mean: Array
    near_share: Array
    near_scatter: Array
    far_scatter: Array
    # With weights or pooled patterns: the far half of Λ up to its diagonal, and that diagonal.
    far_lambda: Array | None = None
    far_variance: Array | None = None
    # The contrasts (cell, output, set, pattern) of which pooled ones are the averages.
    by_pattern: Array | None = None
    # Under a response model: the sides' difference in each variable (cell, set, variable).
    gap: Array | None = None

    @classmethod
    def of(cls, near_products: Array, far_products: Array) -> "Moments":
        near, far = SideSums(near_products), SideSums(far_products)
        covariance = near.scatter(near.mean) * near.scale
        contrast = near.mean[..., 1:] - far.mean
        share = divide(near.weight[..., 1:], near.weight[..., 1:] + far.weight)
        pooled = far.mean + share * contrast
        centre = np.concatenate([near.mean[..., :1], pooled], axis=-1)
        return cls(
            near, far, contrast,
            covariance[..., 0, 0], covariance[..., 0, 1:], covariance[..., 1:, 1:],
            pooled, share, near.scatter(centre)[..., 1:, 1:], far.scatter(pooled),
        )  # fmt: skip

    @property
    def overlaps(self) -> tuple[Array, Array]:
        """What turns a covariance of controls into a covariance of side means."""
        return (self.near.pairs * self.near.scale)[..., 1:, 1:], self.far.pairs * self.far.scale

    def gain(self, gamma: Array) -> Array:
        """The variance that these weights take from the baseline's, to first order."""
        return inner(gamma, self.omega).clip(0, self.variance)

    def permutation_lambda(self) -> Array:
        """Λ if both sides came from one population."""
        pairs = self.near.pairs[..., 1:, 1:] + self.far.pairs
        return divide(self.near_scatter + self.far_scatter, pairs) * sum(self.overlaps)

    def empirical_lambda(self) -> Array:
        """Λ with each side's own spread, taken about the common mean."""
        near = self.near_scatter * self.near.scale[..., 1:, 1:]
        return near + self.far_scatter * self.far.scale
