"""Each row's influence on the estimate: its own term, and its pull on everything that was fitted.

With weights that total 1 on each side, and every value less its side's mean, the own terms are

    w ψ − Σ_m γ_m w_m φ_m    for a complete row, and    Σ_m γ_m w_m φ_m    for an incomplete one.

A fitted response model's coefficients solve Σ s = 0 with the Jacobian −J, so a row moves them by
J⁻¹ s. It moves an estimate by G J⁻¹ s, where G is the estimate's gradient in those coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import (
    ALONE,
    MAX_LEVERAGE,
    NEGLIGIBLE,
    Array,
    apply,
    cross,
    diagonal,
    divide,
    inner,
)
from pandas_cam._cam.baseline import Baseline, Controls, Regressors
from pandas_cam._cam.contrasts import Moments
from pandas_cam._cam.gamma import Gamma
from pandas_cam._plan.blocks import Block, Blocker
from pandas_cam._plan.plan import Plan
from pandas_cam._response_model.weights import ResponseModel, failing_log_slope, gradient_of_weights
from pandas_cam._variance.design import Leverage

# Gives a block's influences (cell, output, row) of the complete and the incomplete rows. Then the
# part of the first that has the factor P(pattern | row), by (cell, output, pattern, row).
Parts = Callable[[Block], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class ThroughWeights:
    response: ResponseModel
    blocker: Blocker
    # By (cell, output, coefficient).
    gradient: Array

    def __call__(self, block: Block, influences: Array) -> Array:
        """These influences (cell, output, row), with the part through the weights."""
        passages, start = block.kept(self.blocker.passages), 0
        moved = self.gradient @ self.response.inverse
        for step in passages:
            stop = start + step.design.shape[1]
            pull = moved[..., start:stop] @ step.design
            pull *= step.residual[:, None]
            influences, start = influences + pull, stop
        if not self.response.step_inverses:
            return influences
        # The fit hides part of a row's influence, by its leverage.
        return influences / np.sqrt(1 - self.response.leverage(passages))


def through_weights(plan: Plan, estimates: list[Parts]) -> Sequence[ThroughWeights | None]:
    """For several estimates, in one pass over the complete rows. None without fitted weights."""
    if plan.response is None or plan.response.inverse is None:
        return [None] * len(estimates)
    blocker, augmented = plan.blocker, plan.response.augmented
    several = plan.patterns.pool is not None

    def gradient(block: Block, parts: Parts) -> Array:
        passages, (complete, incomplete, by_pattern) = block.kept(blocker.passages), parts(block)
        if not augmented:
            slopes = zip(passages, failing_log_slope(passages), strict=True)
            on_incomplete = [cross(incomplete * slope, step.design) for step, slope in slopes]
            return gradient_of_weights(passages, complete) + np.concatenate(on_incomplete, axis=-1)
        if several:
            of_patterns = block.kept(blocker.pattern_odds).gradient(by_pattern)
            return gradient_of_weights(passages, complete) + of_patterns
        # With one pattern its chance is 1 − p, whose logarithm moves as that of 1/p over the odds.
        return gradient_of_weights(passages, complete + divide(by_pattern[:, :, 0], block.odds))

    def summarise(block: Block) -> tuple[Array, ...]:
        return tuple(gradient(block, parts) for parts in estimates)

    return [ThroughWeights(plan.response, blocker, each) for each in plan.complete_total(summarise)]


class Refit:
    """What each complete row does to the contrasts by way of the fitted outcome model.

    The row's residual r = ψ − φ is too small by √(1 − h), for its leverage h. It also moves the
    slopes by G⁻¹ z r, for features z with cross-products G, and so the contrast by d′G⁻¹ z r, where
    d is the difference of the sides' mean features. For a mean these are exactly the g-weights of
    the survey regression estimator (Särndal, Swensson and Wretman, 1989).
    """

    def __init__(self, plan: Plan, controls: Controls, moments: Moments, gamma: Gamma) -> None:
        fits, patterns = controls.fits, plan.patterns
        assert fits is not None
        self._fits = fits
        # A fitted γ undoes any change in the scale of the predictions, and counts it itself.
        rescaled = False if gamma.fit is None else gamma.fit.free.any(axis=1, keepdims=True)
        slopes = np.maximum(controls.rank - rescaled, 0) * patterns.active
        share = np.minimum(divide(slopes, fits.rank), controls.complete_share)
        self._levered = bool(
            (divide(controls.rank * patterns.active, patterns.n_complete_side) >= NEGLIGIBLE).any()
        )
        self._share = (share * gamma.fit_share)[..., None]
        # The slopes on other analysis variables count with their average leverage.
        self._others = divide(slopes - share * fits.rank, patterns.n_complete_side)[..., None]

        # A fitted γ far above the incomplete rows' share only rescales a weak prediction. The rows'
        # pull on that prediction does not grow with it.
        most = 2 * patterns.incomplete_share[..., None]
        beyond = (np.abs(gamma.values) > most) & np.expand_dims(rescaled, -1)
        self._damping = np.where(beyond, divide(most, np.abs(gamma.values)), 1.0)[..., None]

        difference, self._reweighted = moments.mean_difference, None
        if difference is None:
            difference = fits.complete_side.mean - fits.incomplete_side.mean
        else:
            weights = moments.complete_side.weight[:, 0, 1:], fits.complete_side.weight
            self._reweighted = divide(*weights)[..., None]
        difference = difference[..., : fits.complete_side.mean.shape[-1]]
        # Where incomplete rows inform the model too, a complete row's pull is so much smaller.
        pull = np.sqrt(share * controls.complete_share) * gamma.fit_share
        difference = difference * pull[..., None]
        self._slopes: Array = np.zeros(difference.shape)
        for m, (variables, root) in enumerate(zip(fits.features, fits.roots, strict=True)):
            solved = apply(root.swapaxes(1, 2), apply(root, difference[:, m, variables]))
            self._slopes[:, m, variables] = solved * fits.complete_side.weight[:, m, None]
        self._offsets = -inner(self._slopes, fits.complete_side.mean)[..., None]
        # The squared Mahalanobis distance between the sides is the share by which variance grows.
        least = NEGLIGIBLE if plan.options.method.small_sample else NEGLIGIBLE / 100
        self.matters = self._levered or bool((inner(self._slopes, difference) >= least).any())

    def __call__(self, block: Block, influence: Array, controls: Array, mean: Array) -> Array:
        """The change in these controls (cell, output, set, row), which have this ``mean``."""
        residuals, change = influence[:, :, None] - controls, np.zeros(())
        if self._levered:
            excess, alone = self._fits.excess(block, half=True)
            change = residuals * -(excess * self._share + self._others)[:, None]
            if alone.any():
                change = np.where(alone[:, None], (mean - controls) * self._share[:, None], change)
        g_weights = self._slopes @ block.values[:, : self._slopes.shape[-1]] + self._offsets
        if self._reweighted is not None:
            # The row counts in the fit without the weight that the controls are about to get.
            g_weights *= divide(block.unweighted_side * self._reweighted, block.complete_side)
        return (change + g_weights[:, None] * (residuals - change)) * self._damping


class BySide(NamedTuple):
    """Influences (cell, output, row), which are 0 for a row of the other kind."""

    # Of the complete and the incomplete rows on the estimate, and of all on the baseline.
    complete: Array
    incomplete: Array
    baseline: Array


class RowInfluence:
    """Takes a block to its influences, which sum to the estimate's error. It holds no rows."""

    def __init__(
        self,
        plan: Plan,
        baseline: Baseline,
        controls: Controls,
        moments: Moments,
        gamma: Gamma,
        jacobians: Array | None = None,
    ) -> None:
        """``jacobians`` take the estimate's outputs, and the baseline's, to the ones wanted."""
        self.is_mean, self.terms, self._jacobians = baseline.is_mean, baseline.terms, jacobians
        # For a regression with several terms, or one beside a baseline hazard: which
        # outputs may be about a level.
        absorbed = not baseline.has_factor and plan.options.method.small_sample
        regressors = baseline.regressors if baseline.terms + absorbed > 1 else None
        self.levels = None if regressors is None else regressors.indicators
        # What a row does by way of fitted weights, once ``measure`` has worked that out.
        self.weights: ThroughWeights | None = None
        self._baseline, self._controls, self._moments = baseline, controls, moments
        self._gamma = gamma.values
        self._tails = _tail_weights(plan, baseline, controls, moments, gamma.values)

        complete, incomplete = moments.complete_side, moments.incomplete_side
        self._complete_mean = complete.mean[..., None]
        self._per_complete = divide(1.0, complete.weight)
        self._per_incomplete = divide(1.0, incomplete.weight)
        # A constant has no variance, whatever rounding leaves behind.
        self._per_baseline = (self._per_complete[..., 0] * (moments.variance > 0))[..., None]
        # An estimated γ moves with the sides' sizes. That matters when a contrast is not zero,
        # and amounts to centring both sides on their common mean.
        moves = plan.options.gamma is None and plan.response is None
        shift = moments.contrast * moments.complete_share * moves
        self._incomplete_centre = (incomplete.mean + shift)[..., None]
        self._lift = gamma.values * shift * self._per_complete[..., 1:]

        rows = plan.patterns.n_complete[:, None]
        self._inflation = np.sqrt(1 + gamma.optimism / np.maximum(rows, 1))[..., None]
        # Where units mix the sides, no variance belongs to one of them, and both are inflated.
        self._incomplete_inflation = 1.0 if plan.rows_are_units else self._inflation

        # With many rows, the pulls on γ and on the outcome model may be too small to count.
        self._gamma_fit, self._refit = gamma.fit, None
        self._levered = rows.min() * NEGLIGIBLE <= 2 * gamma.values.shape[-1]
        if gamma.fit is not None and not self._levered:
            size = inner(gamma.fit.solved, apply(moments.complete_lambda, gamma.fit.solved))
            self._gamma_fit = None if (size < NEGLIGIBLE**2 * rows).all() else gamma.fit
        if controls.fits is not None and (plan.patterns.active * gamma.fit_share).any():
            refit = Refit(plan, controls, moments, gamma)
            self._refit = refit if refit.matters else None
        # Whether the influences are linear in the variables, so that sufficient statistics will do.
        pulls = self._refit or self._gamma_fit
        self.is_linear = controls.is_linear and baseline.is_linear and not pulls

    def __call__(self, block: Block) -> BySide:
        complete, incomplete, baseline = parts = block.kept(self.given_weights)
        if self.weights is None:
            return parts
        both = self.weights(block, np.hstack([complete + incomplete, baseline]))
        (total, baseline), is_complete = np.hsplit(both, 2), block.baseline[:, None] > 0
        return BySide(total * is_complete, total * ~is_complete, baseline)

    def given_weights(self, block: Block) -> BySide:
        """The influences if the response model's weights were known."""
        outputs = self._gamma.shape[1] if self._jacobians is None else self._jacobians.shape[2]
        shape = len(self._gamma), outputs, block.baseline.shape[1]
        complete = incomplete = baseline = np.broadcast_to(0.0, shape)
        if block.has_complete:
            complete, baseline = self._of_complete_rows(block)
            complete, baseline = self._transformed(0, complete), self._transformed(1, baseline)
        if block.has_incomplete:
            controls = self._controls.incomplete_side(block) - self._incomplete_centre
            controls *= block.incomplete_side[:, None]
            factors = self._gamma * self._per_incomplete * self._incomplete_inflation
            incomplete = self._transformed(0, _combined(factors, controls))
        return BySide(complete, incomplete, baseline)

    def refitted(self, block: Block) -> Array:
        """The complete side's controls, with each row's pull on the outcome model."""
        controls = self._controls.complete_side(block)
        if self._refit is None:
            return controls
        influence = block.kept(self._baseline.linearised)
        return controls + self._refit(block, influence, controls, self._complete_mean[:, :, 1:])

    def _of_complete_rows(self, block: Block) -> tuple[Array, Array]:
        """Their influences on the estimate, and on the baseline."""
        weights = block.baseline[:, None] * self._per_baseline
        baseline = (block.kept(self._baseline.linearised) - self._complete_mean[:, :, 0]) * weights

        def weighted(controls: Array) -> Array:
            controls = controls - self._complete_mean[:, :, 1:]
            controls *= block.complete_side[:, None]
            controls *= self._per_complete[..., 1:, None]
            return controls

        controls = weighted(self._controls.complete_side(block))
        refitted = controls if self._refit is None else weighted(block.kept(self.refitted))
        total = baseline - _combined(self._gamma, refitted)
        if (fit := self._gamma_fit) is not None:
            # The row moves γ by Λ⁺ times its term in Ω − Λγ, and so the estimate by c′ times that.
            total -= _combined(
                fit.solved, controls * (baseline[:, :, None] - fit.slopes @ controls)
            )
        if fit is not None and self._levered:
            whitened = fit.root @ controls
            leverage = np.einsum("gqkn,gqkn->gqn", whitened, whitened)
            total /= np.sqrt(1 - np.minimum(leverage, MAX_LEVERAGE))
        total += _combined(self._lift, block.complete_side[:, None])
        if self._baseline.anchor is not None:
            baseline = self._baseline.influence(block) * weights
        if self._baseline.regressors is not None:
            total, baseline = self._with_leverage(block, self._baseline.regressors, total, baseline)
        return total * self._inflation, baseline

    def _with_leverage(
        self, block: Block, regressors: Regressors, total: Array, baseline: Array
    ) -> tuple[Array, Array]:
        """Restore what a regression's own fit hides of a row's residual."""
        terms, weights = block.kept(regressors.terms), block.baseline[:, None]
        leverage = np.einsum("gpn,gpn->gn", terms, terms)[:, None] * weights
        if regressors.deleted:
            hidden = np.minimum(leverage, MAX_LEVERAGE)
            total = total / (1 - hidden * np.expand_dims(self._controls.complete_share, -1))
            baseline = baseline / (1 - hidden)
        if not (alone := leverage > ALONE).any():
            return total, baseline
        lent = regressors.loadings @ terms * weights * regressors.noise[:, None, None]
        return np.where(alone, lent, total), np.where(alone, lent, baseline)

    def _transformed(self, which: int, values: Array) -> Array:
        return values if self._jacobians is None else self._jacobians[which] @ values

    def by_weight(self, block: Block) -> tuple[Array, Array, Array]:
        """The influences in three parts, which fitted weights move differently. See ``Parts``.

        The baseline's outputs come after the estimate's, and have only the complete rows' part.
        """
        complete, incomplete, baseline = block.kept(self.given_weights)
        centred = block.kept(self._controls.by_pattern) - self._complete_mean[:, :, 1:, None]
        factors = -self._gamma * self._per_complete[..., 1:]
        # The complete side's −γ w φ, summed over the sets but kept apart by pooled pattern.
        terms = (factors[..., None, None] * block.split(centred)).sum(axis=2)
        terms = self._transformed(0, terms.reshape(*terms.shape[:2], -1))
        terms = terms.reshape(*complete.shape[:2], -1, complete.shape[2])
        incomplete, terms = (np.hstack([each, 0 * each]) for each in (incomplete, terms))
        return np.hstack([complete, baseline]), incomplete, terms

    def tails(self) -> tuple[Array, Array]:
        """How far each output's interval heeds long tails, and one over its rough error."""
        weights, variance = self._tails, self._moments.variance
        if self._jacobians is not None:
            squares = self._jacobians[0] ** 2
            weighted, variance = apply(squares, weights * variance), apply(squares, variance)
            weights = divide(weighted, variance)
        return weights, divide(weights > 0, np.sqrt(variance))

    def carriers(self, block: Block) -> Array:
        """Each row's share (cell, row) in the estimate: that in θ̂₀, less what γ hands on."""
        # How much of a shock to an incomplete row reaches the estimate, beside a complete row's.
        moments = self._moments
        explained = divide(diagonal(moments.complete_lambda), moments.variance[..., None])
        reach = (np.abs(self._gamma) * np.sqrt(explained)).mean(axis=1, keepdims=True)
        reach /= np.maximum(reach.sum(axis=-1, keepdims=True), 1.0)
        handed = _combined(reach * self._per_incomplete[:, :1], block.incomplete_side[:, None])
        kept = self._per_complete[:, 0, :1] * (1 - reach.sum(axis=-1))
        return block.baseline * kept + handed[:, 0]

    def fit(self, block: Block, influences: Array) -> Leverage:
        """What a design must know of a baseline that is a regression, with these influences."""
        regressors = self._baseline.regressors
        assert regressors is not None
        loadings = self._transformed(1, regressors.loadings)
        return Leverage(block.baseline, block.kept(regressors.terms), loadings, influences)


def _tail_weights(
    plan: Plan, baseline: Baseline, controls: Controls, moments: Moments, gamma: Array
) -> Array:
    """What a control leaves has far longer tails than the statistic's own influence.

    So a mean heeds them in proportion to its gain, and any other statistic does so in full from
    half of the rows being incomplete. Without a correction the plain t interval stands, except
    for a variance. With very many rows for each slope they no longer matter.
    """
    patterns, wanted = plan.patterns, plan.options.method.small_sample
    if baseline.scale.is_variance or not wanted:
        return np.full(moments.variance.shape, float(wanted))
    few_rows = (controls.rank >= NEGLIGIBLE * patterns.n_complete_side) & patterns.active
    matter = few_rows.any(axis=1, keepdims=True)
    if baseline.is_mean:
        gain = divide(moments.gain(gamma), moments.variance)
        return gain * matter * np.logical_not(baseline.scale.is_share)
    return np.minimum(2 * patterns.incomplete_share, 1.0) * matter * gamma.any(axis=2)


def _combined(weights: Array, values: Array) -> Array:
    """The sum over sets of weights (cell, output, set) times values (cell, output, set, row)."""
    if weights.shape[-1] == 1:
        return weights * values[:, :, 0]
    return (weights[:, :, None] @ values)[:, :, 0]
