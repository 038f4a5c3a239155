"""The fitted φ_m's share of the influences, for a statistic that is only a black box."""

from collections.abc import Callable

import numpy as np

from pandas_cam._cam.plan import Plan
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array


def refit_influences(
    plan: Plan, fits: Regressions, outputs: int, contrast: Callable[[int, int, Array], Array]
) -> Array:
    """What each row does to the contrasts (slot, output, row) through the coefficients.

    ``contrast(slot, target, change)`` evaluates one with a change in a target's predictions.
    """
    block = plan.whole
    residuals = fits.residuals(block, fits.predict(block))[0] * block.near[0, :, None]
    found = np.zeros((len(residuals), outputs, residuals.shape[-1]))
    for slot, target in np.argwhere(~fits.known[0] & plan.sets.active[0, :, None]):
        weight, features = fits.near.weight[0, slot], fits.standardised(block, slot)
        # A step of one standard error along each orthonormal feature, and the intercept.
        step = np.sqrt(fits.residual_variance[0, slot, target] / plan.sets.n_near[0, slot])
        for basis in [*features, np.ones(features.shape[1])] if step else ():
            up, down = (contrast(slot, target, sign * step * basis) for sign in (1, -1))
            slope = np.nan_to_num(up - down, posinf=0.0, neginf=0.0) / (2 * step)
            found[slot] += np.outer(slope, basis * residuals[slot, target] / weight)
    return found
