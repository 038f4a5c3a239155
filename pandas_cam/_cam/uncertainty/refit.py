"""What each complete row does to the contrasts by way of the fitted outcome model.

The row's residual r = ψ − φ is too small by √(1 − h), for its leverage h. It also moves the
slopes by G⁻¹ z r, for features z with cross-products G, and so the contrast by d′G⁻¹ z r, where d
is the difference of the sides' mean features. For a mean these are exactly the g-weights of the
survey regression estimator (Särndal, Swensson and Wretman, 1989).
"""

import numpy as np

from pandas_cam._cam.controls import Controls
from pandas_cam._cam.gamma import Gamma
from pandas_cam._cam.moments import Moments
from pandas_cam._numerics.linalg import NEGLIGIBLE, apply, divide, inner
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._typing import Array


class Refit:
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
