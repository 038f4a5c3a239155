"""Each row's influence on the estimate: its own term, and its pull on everything fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.contrasts import Moments
from pandas_cam._cam.controls import FAR, NEAR, Controls
from pandas_cam._cam.gamma import Gamma
from pandas_cam._cam.plan import Plan
from pandas_cam._core.modelled import ByModel, Modelled
from pandas_cam._engine.linalg import (
    ALONE,
    MAX_LEVERAGE,
    NEGLIGIBLE,
    apply,
    diagonal,
    divide,
    inner,
)
from pandas_cam._typing import Array
from pandas_cam._variance.design import Fit
from pandas_cam._variance.g_weights import FitInfluence


class Regressors(NamedTuple):
    """A baseline that is a regression, whose influences are loadings × terms × residual."""

    # Gives the terms (cell, term, row), orthonormal under the baseline's weights.
    terms: Callable[[Block], Array]
    loadings: Array
    # How many terms each (cell, 1) can tell apart. The others are zeros.
    rank: Array
    # Which coefficients belong to terms of zeros and ones.
    indicators: Array
    # The residuals' standard deviation, lent to a row that fits itself and so has none.
    noise: Array
    # Whether to divide by 1 - leverage, for a fit in which a few rows can have most of it.
    deleted: bool


@dataclass(frozen=True)
class Baseline:
    """The complete-case statistic (cell, output) and its influence (cell, output, row)."""

    value: Array
    influence: Callable[[Block], Array]
    bounds: tuple[float, float] | tuple[Array, Array] = (-np.inf, np.inf)
    regressors: Regressors | None = None
    # The same statistic under the joint model, which is asked for only if the sides differ.
    by_model: ByModel | None = None
    is_mean: bool = False
    # Which outputs are shares of zeros and ones. Several of them sum to 1.
    is_share: Array | bool = False
    # A few rows can make up most of a variance's own variance, even without a correction.
    is_variance: bool = False
    # Whether its influence is a quadratic in the variables, and no row has leverage to speak of.
    quadratic: bool = False

    @property
    def parameters(self) -> int:
        return 1 if self.regressors is None else self.regressors.loadings.shape[-1]


class RowInfluence:
    """Influences (cell, output, row) that sum to the errors. It holds no rows."""

    def __init__(
        self,
        plan: Plan,
        baseline: Baseline,
        controls: Controls,
        moments: Moments,
        gamma: Gamma,
    ) -> None:
        # These take the estimate's outputs, and the baseline's, to the ones wanted.
        self.jacobians: Array | None = None
        self._modelled: Modelled | None = None
        self.is_mean = baseline.is_mean
        # For a regression with several terms: which outputs may be about a level.
        regressors = baseline.regressors if baseline.parameters > 1 else None
        self.terms = baseline.parameters
        self.levels = None if regressors is None else regressors.indicators
        self._baseline, self._controls, self._gamma = baseline, controls, gamma.values
        self._moments = moments
        self._tails = _tail_weights(plan, baseline, controls, moments, gamma.values)
        self._near_mean = moments.near.mean[..., None]
        self._per_near, self._per_far = (divide(1.0, s.weight) for s in (moments.near, moments.far))
        # A constant has no variance, whatever rounding leaves behind.
        self._per_base = (self._per_near[..., 0] * (moments.variance > 0))[..., None]
        # An estimated γ moves with the sides' sizes. That matters when a contrast is not zero,
        # and amounts to centring both sides on their common mean.
        moving = plan.options.gamma is None and plan.reweighting is None
        shift = moments.contrast * moments.near_share * moving
        self._far_centre = (moments.far.mean + shift)[..., None]
        self._lift = gamma.values * shift * self._per_near[..., 1:]

        rows = plan.sets.n_baseline[:, None]
        self._inflation = np.sqrt(1 + gamma.optimism / np.maximum(rows, 1))[..., None]
        self._gamma_fit, self._model_fit = gamma.fit, None
        self._levered = rows.min() * NEGLIGIBLE <= 2 * gamma.values.shape[-1]
        if gamma.fit is not None and not self._levered:
            size = inner(gamma.fit.solved, apply(moments.near_lambda, gamma.fit.solved))
            self._gamma_fit = None if (size < NEGLIGIBLE**2 * rows).all() else gamma.fit
        counted = (plan.sets.active * gamma.fit_share)[..., None]
        # Ranks are the same for any slope but zero, so a lone slope has no say in them.
        counted = counted * (controls.rank > 1)[..., None] if controls.ranked else counted
        if controls.fits is not None and (counted * ~controls.fits.known).any():
            model_fit = FitInfluence(plan, controls, moments, gamma)
            self._model_fit = None if model_fit.negligible else model_fit
        # Whether the influences are linear in the rows, so that stand-in rows give the variance.
        self.linear = controls.linear and self._model_fit is None and self._gamma_fit is None
        # Likewise for quadratic ones.
        self.quadratic = baseline.quadratic and controls.quadratic and self._gamma_fit is None
        self.quadratic &= not (self._tails.any() or (self._model_fit and self._model_fit.held_out))

    def tails(self) -> tuple[Array, Array]:
        """How far each output's interval heeds long tails, and one over its rough error."""
        weights, variance = self._tails, self._moments.variance
        if self.jacobians is not None:
            squares = self.jacobians[0] ** 2
            weighted, variance = apply(squares, weights * variance), apply(squares, variance)
            weights = divide(weighted, variance)
        return weights, divide(weights > 0, np.sqrt(variance))

    def take_from(self, modelled: Modelled, rows: Array) -> None:
        """Use the joint model's influences where its estimate stands, on so many baseline rows."""
        self._modelled, self.linear = modelled._replace(widened=None), False
        spent = divide(rows, np.maximum(rows - modelled.rank, 1))
        self._inflation = np.where(
            modelled.where[..., None], np.sqrt(spent)[..., None], self._inflation
        )

    @property
    def fits_count(self) -> bool:
        return self._model_fit is not None

    def through_models(self, block: Block) -> Array:
        """What each near row does to the contrasts by way of the fitted φ_m, if those count."""
        assert self._model_fit is not None
        return block.kept(self._model_fit)

    def _near(self, block: Block, predicted: Array, modelled: Array) -> tuple[Array, Array]:
        """The baseline rows' influences on the estimate, and on the baseline."""
        base = (self._baseline.influence(block) - self._near_mean[:, :, 0]) * block.base[:, None]
        base *= self._per_base
        controls = self._controls.values(block, predicted, NEAR) - self._near_mean[:, :, 1:]
        controls *= block.near[:, None]
        controls *= self._per_near[..., 1:, None]
        own = base - _weighted(self._gamma, controls)
        if self._model_fit is not None:
            own -= _weighted(self._gamma, self.through_models(block))
        if (fit := self._gamma_fit) is not None:
            own -= _weighted(fit.solved, controls * (base[:, :, None] - fit.slopes @ controls))
        if fit is not None and self._levered:
            whitened = fit.root @ controls
            leverage = np.einsum("gqkn,gqkn->gqn", whitened, whitened)
            own /= np.sqrt(1 - np.minimum(leverage, MAX_LEVERAGE))
        own += _weighted(self._lift, block.near[:, None])
        if self._modelled is not None:
            own = np.where(
                self._modelled.where[..., None], modelled * (block.base[:, None] > 0), own
            )
        if (regressors := self._baseline.regressors) is not None and not self._baseline.quadratic:
            terms = regressors.terms(block)
            leverage = np.einsum("gpn,gpn->gn", terms, terms)[:, None] * block.base[:, None]
            if regressors.deleted:
                left = 1 - np.minimum(leverage, MAX_LEVERAGE)
                own, base = own / left, base / left
            if (alone := leverage > ALONE).any():
                lent = (
                    regressors.loadings
                    @ terms
                    * block.base[:, None]
                    * regressors.noise[:, None, None]
                )
                own, base = np.where(alone, lent, own), np.where(alone, lent, base)
        own *= self._inflation
        return own, base

    def _far(self, block: Block, predicted: Array) -> Array:
        """The other rows' influences on the estimate."""
        controls = self._controls.values(block, predicted, FAR) - self._far_centre
        controls *= block.far[:, None]
        return _weighted(self._gamma * self._per_far, controls)

    def __call__(self, block: Block, inflate_far: bool = False) -> tuple[Array, Array, Array]:
        """Near and far influences on the estimate, and those on the baseline.

        Where units mix the sides, no variance belongs to one of them, and both are inflated.
        """
        predicted = self._controls.predict(block)
        nothing = np.broadcast_to(0.0, (*self._gamma.shape[:2], block.values.shape[2]))
        modelled = nothing if self._modelled is None else self._modelled.influence(block)
        near, base = (
            self._near(block, predicted, modelled) if block.has_near else (nothing, nothing)
        )
        far = self._far(block, predicted) if block.has_far else nothing
        if self._modelled is not None:
            far = np.where(
                self._modelled.where[..., None], modelled * (block.base[:, None] == 0), far
            )
        far = far * self._inflation if inflate_far else far
        if self.jacobians is None:
            return near, far, base
        own, on_base = self.jacobians
        nothing = np.broadcast_to(0.0, (*own.shape[:2], block.values.shape[2]))
        near, base = (own @ near, on_base @ base) if block.has_near else (nothing, nothing)
        return near, own @ far if block.has_far else nothing, base

    def carriers(self, block: Block) -> Array:
        """Each row's share (cell, row) in the estimate: the baseline's, less what γ hands on."""
        # How much of a shock to a far row reaches the estimate, beside one to a baseline row.
        explained = divide(diagonal(self._moments.near_lambda), self._moments.variance[..., None])
        reach = (np.abs(self._gamma) * np.sqrt(explained)).mean(axis=1, keepdims=True)
        reach /= np.maximum(reach.sum(axis=-1, keepdims=True), 1.0)
        handed = (
            _weighted(reach * self._per_far[:, :1], block.far[:, None])[:, 0]
            if block.has_far
            else 0.0
        )
        kept = self._per_near[:, 0, :1] * (1 - reach.sum(axis=-1))
        return block.base * kept + handed if block.has_near else np.asarray(handed)

    def fit(self, block: Block, influences: Array) -> Fit:
        """What a design must know of a regression baseline, which has these influences."""
        regressors = self._baseline.regressors
        assert regressors is not None
        loadings = regressors.loadings
        loadings = loadings if self.jacobians is None else self.jacobians[1] @ loadings
        return Fit(block.base, regressors.terms(block), loadings, influences)


def _tail_weights(
    plan: Plan, baseline: Baseline, controls: Controls, moments: Moments, gamma: Array
) -> Array:
    """What a good control leaves of a mean has far longer tails than the column itself.

    So a mean heeds them in proportion to its gain, and without one keeps the plain t interval.
    """
    if plan.options.classic or not baseline.is_mean:
        return np.full(
            moments.variance.shape, float(baseline.is_variance and not plan.options.classic)
        )
    few = (controls.rank >= NEGLIGIBLE * plan.sets.n_near) & plan.sets.active
    gain = divide(moments.gain(gamma), moments.variance)
    return gain * few.any(axis=1, keepdims=True) * np.logical_not(baseline.is_share)


def _weighted(weights: Array, controls: Array) -> Array:
    if weights.shape[-1] == 1:
        return weights * controls[:, :, 0]
    return (weights[:, :, None] @ controls)[:, :, 0]
