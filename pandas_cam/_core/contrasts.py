"""The second moments of the baseline and its controls, and the weights γ they imply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.linalg import (
    ROUNDING,
    apply,
    cross,
    diagonal,
    divide,
    drop_constants,
    inverse_root,
    outer,
    positive_part,
    rank_of,
)
from pandas_cam._core.plan import Plan
from pandas_cam._typing import Array


class Terms(NamedTuple):
    """Per-row values whose weighted means are the statistics, near enough to zero in mean.

    ``influence`` has shape (cell, output, row); the controls (cell, output, slot, row).
    """

    influence: Array
    near: Array
    far: Array
    # Each row's leverage in the baseline's own fit.
    leverage: Array | None = None
    # The near controls that γ was fitted to, if ``near`` holds held-out ones.
    fitted: Array | None = None


def tally(block: Block, terms: Terms) -> tuple[Array, Array]:
    """Cross-products of weighted terms, weights and ones, for the near and the far side."""
    near = [(block.base[:, None], terms.influence[:, :, None]), (block.near, terms.near)]
    far = [(block.far, terms.far)]
    return _products(block, near, block.has_near), _products(block, far, block.has_far)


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


def without_noise(near: Array, far: Array) -> tuple[Array, Array]:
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


class Side:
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

    near: Side
    far: Side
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

    @classmethod
    def of(cls, near_products: Array, far_products: Array) -> "Moments":
        near, far = Side(near_products), Side(far_products)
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

    def permutation_lambda(self) -> Array:
        """Λ if both sides came from one population."""
        pairs = self.near.pairs[..., 1:, 1:] + self.far.pairs
        return divide(self.near_scatter + self.far_scatter, pairs) * sum(self.overlaps)

    def empirical_lambda(self) -> Array:
        """Λ with each side's own spread, taken about the common mean."""
        near = self.near_scatter * self.near.scale[..., 1:, 1:]
        return near + self.far_scatter * self.far.scale


class Weights(NamedTuple):
    gamma: Array
    # Degrees of freedom that φ_m and γ took from the baseline rows.
    spent: Array
    # The part of those that no leverage on γ accounts for.
    slopes: Array | float = 0.0
    # Gives each baseline row's leverage on γ; None where γ did not come from those rows.
    root: Array | None = None
    # The paper's ψ - Ω'Λ⁻¹Ω.
    variance: Array | None = None
    # Rows' worth of variance that shrinking hides from a full regression's leverage.
    hidden: Array | float = 0.0


def solve(omega: Array, covariance: Array, ridge: Array | float = 0.0) -> tuple[Array, Array]:
    """γ = Λ⁺Ω, and the root of Λ⁺."""
    root = inverse_root(covariance, ridge)
    return apply(root.swapaxes(-1, -2), apply(root, omega)), root


def _inner(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=-1)


def shrinkage(explained: Array, total: Array, parameters: Array, rows: Array) -> Array:
    """(1 - 1/F)+ for a regression that explains this much of a total sum of squares."""
    noise = np.maximum(total - explained, 0.0) / np.maximum(rows - 1 - parameters, 1.0)
    return np.maximum(1 - divide(noise * parameters, explained, fill=1.0), 0.0)


def pooled_weights(
    moments: Moments, plan: Plan, rank: Array, regression: bool, long_tailed: bool
) -> Weights:
    """γ from the baseline rows' covariances.

    ``rank`` counts each φ_m's slopes. ``regression`` says that the control is a regression
    of the influence itself, so that γ's scale is not one more thing to estimate.
    """
    near_overlap, far_overlap = moments.overlaps
    near_lambda, rows = moments.near_lambda, plan.sets.n_baseline[:, None]
    live = (diagonal(near_lambda) > 0).sum(axis=-1)
    # Nested sets make Λ nearly singular; a ridge of order 1/n keeps their weights apart.
    ridge = np.maximum(live - 1, 0) / np.maximum(rows, 1) if plan.options.shrink else 0.0
    far_lambda = near_lambda * divide(far_overlap, near_overlap)
    far_lambda = positive_part(far_lambda, diagonal(far_lambda))
    if long_tailed:
        # The baseline may not have met such a row. Other controls go without this guard: it
        # drops corrections on one side only, which biases a variance downward.
        actual = diagonal(moments.far.scatter(moments.far.mean) * moments.far.scale)
        stretch = np.sqrt(np.maximum(divide(actual, diagonal(far_lambda)), 1.0))
        far_lambda = far_lambda * outer(stretch, stretch)
    covariance = near_lambda + far_lambda
    gamma, root = solve(moments.omega, covariance, ridge)

    use = np.minimum(np.abs(gamma) * divide(rows, plan.sets.n_near)[:, None], 1.0)
    slopes = _inner(use, np.maximum(rank - 1, 0)[:, None])
    spent = slopes + ((root @ near_lambda) * root).sum(axis=(-1, -2))
    gain, spread = _inner(gamma, moments.omega), _inner(gamma, apply(near_lambda, gamma))
    slope = divide(gain, spread)
    hidden: Array | float = 0.0
    if plan.options.shrink:
        factor = shrinkage(gain * slope, moments.variance, spent * slope, rows)
        gamma, spent, slopes = gamma * factor[..., None], spent * factor, slopes * factor
        root = root * np.sqrt(factor)[..., None, None]
        # The first term is the fit's noise. The second is Stein's: the factor itself adapts
        # to the data, which takes 2(1 - factor) degrees of freedom, each hiding 2γ rows.
        hidden = (1 - factor) * (spent + 4 * np.minimum(divide(1.0, slope), 1.0) * (factor > 0))
    if regression:
        if (live <= 1).all():
            return Weights(gamma, spent, slopes, hidden=hidden)
        root = root * np.sqrt(divide(np.maximum(live - 1, 0), live))[..., None, None]
    return Weights(gamma, spent, slopes, root, hidden=hidden)


def robust_weights(moments: Moments, rank: Array, regression: bool) -> Weights:
    """γ when the far side is every row: the slope of the influence on the control."""
    gamma = solve(moments.omega, moments.near_lambda)[0]
    if regression:
        gamma = (diagonal(moments.near_lambda) > 0).astype(float)
    return given_weights(gamma, rank)


def given_weights(gamma: Array, rank: Array) -> Weights:
    slopes = _inner(np.minimum(np.abs(gamma), 1.0), rank[:, None])
    return Weights(gamma, slopes, slopes)


def classic_weights(moments: Moments, plan: Plan) -> Weights:
    """The paper's γ̂: Ω from the complete rows, each control's variance from both sides."""
    sets = plan.sets
    unbiased = divide(sets.n_baseline, sets.n_baseline - 1)[:, None]
    both = (sets.n_near + sets.n_far)[:, None]
    pooled = moments.permutation_lambda() * np.sqrt(outer(*[divide(both, both - 1)] * 2))
    shared = moments.far.pairs > 0
    covariance = np.where(shared, pooled, moments.near_lambda * unbiased[..., None, None])
    omega = moments.omega * unbiased[..., None]
    gamma, root = solve(omega, covariance)
    variance = moments.variance * unbiased - _inner(gamma, omega)
    return Weights(gamma, rank_of(root).astype(float), variance=variance)
