"""Each row's influence on the estimate: its own term, and its pull on everything fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.contrasts import Moments
from pandas_cam._core.controls import FAR, NEAR, Controls
from pandas_cam._core.fit_influence import NEGLIGIBLE, FitInfluence
from pandas_cam._core.gamma import Gamma
from pandas_cam._core.linalg import apply, divide, inner
from pandas_cam._core.plan import Plan
from pandas_cam._typing import Array

# Without a bound, one row of leverage near 1 would make up the whole variance.
_MAX_LEVERAGE = 0.8


@dataclass(frozen=True)
class Baseline:
    """The complete-case statistic (cell, output) and its influence (cell, output, row)."""

    value: Array
    influence: Callable[[Block], Array]
    parameters: int = 1
    bounds: tuple[float, float] | tuple[Array, Array] = (-np.inf, np.inf)
    # Each row's leverage (cell, 1, row), for a fit in which a few rows can have most of it.
    leverage: Callable[[Block], Array] | None = None


class RowInfluence:
    """Influences (cell, output, row) that sum to the errors. It holds no rows."""

    def __init__(
        self, plan: Plan, baseline: Baseline, controls: Controls, moments: Moments, gamma: Gamma
    ) -> None:
        self._baseline, self._controls, self._gamma = baseline, controls, gamma.values
        self._near_mean = moments.near.mean[..., None]
        self._per_near, self._per_far = (divide(1.0, s.weight) for s in (moments.near, moments.far))
        # An estimated γ moves with the sides' sizes. That matters when a contrast is not zero,
        # and amounts to centring both sides on their common mean.
        moving = plan.options.gamma is None and plan.propensity is None
        shift = moments.contrast * moments.near_share * moving
        self._far_centre = (moments.far.mean + shift)[..., None]
        self._lift = gamma.values * shift * self._per_near[..., 1:]

        rows = plan.sets.n_baseline[:, None]
        self._gamma_fit, self._model_fit = gamma.fit, None
        self._levered = rows.min() * NEGLIGIBLE <= 2 * gamma.values.shape[-1]
        if gamma.fit is not None and not self._levered:
            size = inner(gamma.fit.solved, apply(moments.near_lambda, gamma.fit.solved))
            self._gamma_fit = None if (size < NEGLIGIBLE**2 * rows).all() else gamma.fit
        counted = (plan.sets.active * gamma.fit_share)[..., None]
        if controls.fits is not None and (counted * ~controls.fits.known).any():
            model_fit = FitInfluence(plan, controls, moments, gamma)
            self._model_fit = None if model_fit.negligible else model_fit
        # Whether the influences are linear in the rows, so that stand-in rows give the variance.
        self.linear = controls.linear and self._model_fit is None and self._gamma_fit is None

    def through_models(self, block: Block, predicted: Array) -> Array | float:
        """What each near row does to the contrasts by way of the fitted φ_m."""
        return 0.0 if self._model_fit is None else self._model_fit(block, predicted)

    def near(self, block: Block, predicted: Array) -> tuple[Array, Array]:
        """The baseline rows' influences on the estimate, and on the baseline."""
        base = (self._baseline.influence(block) - self._near_mean[:, :, 0]) * block.base[:, None]
        base *= self._per_near[..., :1]
        controls = self._controls.values(block, predicted, NEAR) - self._near_mean[:, :, 1:]
        controls *= block.near[:, None]
        controls *= self._per_near[..., 1:, None]
        own = base - _weighted(self._gamma, controls)
        if self._model_fit is not None:
            own -= _weighted(self._gamma, self._model_fit(block, predicted))
        if (fit := self._gamma_fit) is not None:
            own -= _weighted(fit.solved, controls * (base[:, :, None] - fit.slopes @ controls))
        if fit is not None and self._levered:
            whitened = fit.root @ controls
            leverage = np.einsum("gqkn,gqkn->gqn", whitened, whitened)
            own /= np.sqrt(1 - np.minimum(leverage, _MAX_LEVERAGE))
        own += _weighted(self._lift, block.near[:, None])
        if self._baseline.leverage is not None:
            left = 1 - np.minimum(self._baseline.leverage(block), _MAX_LEVERAGE)
            own, base = own / left, base / left
        return own, base

    def far(self, block: Block, predicted: Array) -> Array:
        """The other rows' influences on the estimate."""
        controls = self._controls.values(block, predicted, FAR) - self._far_centre
        controls *= block.far[:, None]
        return _weighted(self._gamma * self._per_far, controls)

    def __call__(self, block: Block) -> tuple[Array, Array, Array]:
        """Near and far influences on the estimate, and those on the baseline."""
        predicted = self._controls.predict(block)
        nothing = np.broadcast_to(0.0, (*self._gamma.shape[:2], block.values.shape[2]))
        near, base = self.near(block, predicted) if block.has_near else (nothing, nothing)
        return near, self.far(block, predicted) if block.has_far else nothing, base


def _weighted(weights: Array, controls: Array) -> Array:
    if weights.shape[-1] == 1:
        return weights * controls[:, :, 0]
    return (weights[:, :, None] @ controls)[:, :, 0]
