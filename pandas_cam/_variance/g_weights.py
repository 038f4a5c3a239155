"""What each baseline row does to the contrasts through the fitted φ_m.

A row moves the coefficients by G⁻¹ z r, for features z and residual r, and the contrast moves
by its gradient times that. For a mean these are the survey regression estimator's g-weights.
"""

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.contrasts import Moments
from pandas_cam._cam.controls import FAR, NEAR, Controls
from pandas_cam._cam.gamma import Gamma
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import NEGLIGIBLE, cross, diagonal, divide, inner
from pandas_cam._engine.rows import Chunk
from pandas_cam._typing import Array


class FitInfluence:
    def __init__(self, plan: Plan, controls: Controls, moments: Moments, gamma: Gamma) -> None:
        fits, sets = controls.fits, plan.sets
        assert fits is not None
        self._controls, self._fits = controls, fits
        self._targets = np.flatnonzero((~fits.known & sets.active[..., None]).any(axis=(0, 1)))
        self.held_out = (divide(fits.rank * sets.active, sets.n_near) >= NEGLIGIBLE).any()
        gradient, steepness = self._gradient(plan)
        noise = divide(fits.residual_variance[..., self._targets], sets.n_near[..., None])[:, None]

        # A fitted γ undoes any change in the scale of the predictions, and counts it itself.
        rescaled = np.zeros(gamma.values.shape[:2], bool) if gamma.fit is None else gamma.fit.free
        free = controls.rank - np.max(rescaled, axis=1, keepdims=True)
        share = sets.active * gamma.fit_share
        self._own_share = share * divide(np.maximum(free, 0), fits.rank)
        self._per_weight = divide(1.0, fits.near.weight[:, None])
        if gamma.fit is not None:
            # What is left turns the control by an angle, whose sine cannot pass 1 however much
            # the fit's noise outweighs the control.
            signal = diagonal(moments.near_lambda) * sets.n_near[:, None]
            turn = inner(steepness, noise) * fits.rank[:, None] * rescaled[..., None]
            self._per_weight = self._per_weight * np.sqrt(divide(signal, signal + turn))

        gradient *= share[:, None, :, None, None]
        level = gradient[..., -1] * (not controls.ranked)
        self._slopes, size = np.zeros(gradient[..., :-1].shape), level**2
        for slot, (variables, root) in enumerate(zip(fits.variables, fits.roots, strict=True)):
            weight = fits.near.weight[:, slot, None, None]
            whitened = cross(gradient[:, :, slot][..., variables], root[:, None])
            if (removed := rescaled | controls.ranked).any():
                scale = (fits.coefficients[:, slot] - controls.origin)[:, self._targets]
                scale = cross(scale[..., variables], fits.factors[slot])[:, None]
                along = divide(inner(whitened, scale), inner(scale, scale)) * removed[..., None]
                whitened -= scale * along[..., None]
            self._slopes[:, :, slot][..., variables] = whitened @ root[:, None] * weight[..., None]
            size[:, :, slot] += inner(whitened, whitened) * weight
        self._offsets = level - inner(self._slopes, fits.near.mean[:, None, :, None])

        self.negligible = not self.held_out and controls.through_baseline is None
        if self.negligible:
            moved = inner(np.abs(gamma.values), np.sqrt(size * noise).sum(axis=-1))
            self.negligible = bool((moved <= NEGLIGIBLE * np.sqrt(moments.variance)).all())

    def __call__(self, block: Block) -> Array:
        """Each row's change in the contrasts (cell, output, slot, row)."""
        controls, fits, width = self._controls, self._fits, self._fits.coefficients.shape[-1]
        (cells, rows), predicted = block.base.shape, fits.predict(block)
        residuals, parts = fits.residuals(block, predicted), []
        if self.held_out:
            # A row gets no credit for fitting itself.
            change = fits.held_out(block, predicted, half=True) - predicted
            change *= self._own_share[..., None, None]
            residuals -= change
            parts.append(controls.derivative(block, predicted, change, NEAR))
        if controls.through_baseline is not None:
            parts.append(controls.through_baseline(block, predicted))
        for position, target in enumerate(self._targets):
            slopes = self._slopes[:, :, :, position].reshape(cells, -1, width)
            moved = (slopes @ block.values[:, :width]).reshape(*self._offsets.shape[:3], rows)
            moved += self._offsets[..., position, None]
            moved *= residuals[:, None, :, target]
            for part in parts:
                moved += part
            parts = [moved]
        moved *= block.near[:, None]
        moved *= self._per_weight[..., None]
        return moved

    def _gradient(self, plan: Plan) -> tuple[Array, Array]:
        """The contrasts' slopes, and the near controls' mean squared slope in each target.

        The first is (cell, output, slot, target, coefficient), with the intercept last.
        """
        fits, targets, derivative = self._fits, self._targets, self._controls.derivative
        steps = np.sqrt(fits.target_variance)

        def slopes(block: Block, predicted: Array, side: int) -> Array:
            unit = np.eye(steps.shape[-1])[targets][:, None, None] * steps
            found = [derivative(block, predicted, change[..., None], side) for change in unit]
            return divide(np.stack(found, axis=3), steps[:, None, :, targets, None])

        def summarise(block: Block) -> tuple[Array, Array]:
            predicted, sums, squares = fits.predict(block), np.zeros(()), np.zeros(())
            features = np.concatenate([block.values, np.ones_like(block.values[:, :1])], axis=1)
            for side in [NEAR] * block.has_near + [FAR] * block.has_far:
                weights, total = (
                    (block.far, -fits.far.weight) if side else (block.near, fits.near.weight)
                )
                rates = slopes(block, predicted, side)
                weighted = (
                    rates * block.counted(divide(weights, total[..., None]))[:, None, :, None]
                )
                sums = sums + cross(weighted, features[:, None, None])
                squares = squares if side else inner(weighted, rates)
            return sums, squares

        if self._controls.linear:
            unused, gap = np.zeros(()), fits.near.mean - fits.far.mean
            rates = slopes(Block(unused, unused, unused, unused, Chunk(unused)), unused, NEAR)
            gap = np.concatenate([gap, np.zeros_like(gap[..., :1])], axis=-1)
            return rates * gap[:, None, :, None], rates[..., 0] ** 2
        sums, squares = (plan.condensed if self._controls.quadratic else plan).total(summarise)
        sums[..., :-1] -= sums[..., -1:] * fits.near.mean[:, None, :, None]
        return sums, squares
