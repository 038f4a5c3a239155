"""Decide whether the gaps depend on what was observed.

Weights γ of least variance are right only while the contrasts have mean zero. The bias that they
leave otherwise is a part of the contrasts' mean, so it is small until a test can see that.
"""

import numpy as np
from scipy.special import chdtrc, stdtr

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.contrasts import tally
from pandas_cam._cam.controls import linear_controls
from pandas_cam._cam.mcar_test import BalanceTest
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import apply, divide
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array
from pandas_cam._variance.gathering import Gathered, Gatherer

# Below this p-value the joint model takes over.
DEPENDENT = 0.01


def is_fixed(plan: Plan) -> bool:
    """Whether the options leave no choice of estimator."""
    options = plan.options
    given = (options.gamma, options.controls, plan.reweighting)
    return options.classic or any(each is not None for each in given)


def sides_differ(plan: Plan, fits: Regressions | None, pvalues: Array, linear: bool) -> Array:
    """The cells in which the statistic's tests (cell, output) reject, or those of the predictions.

    ``linear`` says that those are the same.
    """
    if fits is None or is_fixed(plan) or not plan.sets.active.any():
        return np.zeros(len(pvalues), bool)
    differ = _rejects(pvalues)
    if (linear and plan.rows_are_units) or not (
        suspect := _rejects(_screen(plan, fits)) & ~differ
    ).any():
        return differ
    confirm = predictions_pvalues if plan.rows_are_units else _by_design
    return differ | (suspect & _rejects(confirm(plan, fits)))


def predictions_differ(plan: Plan, fits: Regressions) -> bool:
    """The same for one cell, and a statistic that has no test of its own yet."""
    return bool(sides_differ(plan, fits, np.full((1, 1), np.nan), linear=False)[0])


def predictions_pvalues(plan: Plan, fits: Regressions) -> Array:
    """The test that the sides' predictions have one mean, by (cell, target)."""
    controls, shape = linear_controls(fits), (len(fits.rank), len(fits.targets), 1)
    return BalanceTest(plan, controls, tally(plan, lambda block: np.zeros(shape), controls)).pvalue


def _screen(plan: Plan, fits: Regressions) -> Array:
    """A test of each prediction that needs no pass over the rows, but is fooled by long tails."""
    near, far = fits.near, fits.far
    per_row = sum(divide(side.squares, side.weight**2) for side in (near, far))
    variance = fits.predicted_variance * (per_row * plan.sets.active)[..., None]
    distance = divide(apply(fits.coefficients, near.mean - far.mean) ** 2, variance)
    return np.where(variance > 0, chdtrc(1, distance), np.nan).reshape(len(variance), -1)


def _by_design(plan: Plan, fits: Regressions) -> Array:
    """A t test of each prediction. With few clusters, a joint test could never reject."""
    design, cells = plan.design(), len(fits.rank)
    gatherer = Gatherer(design, None)

    def summarise(block: Block) -> Gathered:
        predicted, sides = fits.predict(block), []
        for sign, side, weights in (1, fits.near, block.near), (-1, fits.far, block.far):
            centre = apply(fits.coefficients, side.mean) + fits.intercepts
            shares = sign * divide(weights, side.weight[..., None])
            found = (predicted - centre[..., None]) * shares[:, :, None]
            sides.append(found.reshape(cells, centre[0].size, block.base.shape[1]))
        return gatherer(block, *sides)

    variance = gatherer.scores(plan.total(summarise)).variance()
    distance = apply(fits.coefficients, fits.near.mean - fits.far.mean).reshape(cells, -1)
    ratio = divide(np.abs(distance), np.sqrt(variance))
    return np.where(variance > 0, 2 * stdtr(np.maximum(design.df, 1), -ratio), np.nan)


def bonferroni(pvalues: Array) -> Array:
    """One p-value for all along the last axis; NaN if none was tested."""
    least = np.fmin.reduce(pvalues, axis=-1, initial=np.nan)
    return np.minimum(least * (~np.isnan(pvalues)).sum(axis=-1), 1.0)


def _rejects(pvalues: Array) -> Array:
    return bonferroni(pvalues) < DEPENDENT


def one_regression(plan: Plan) -> Array:
    """The cells with one set, which every baseline row observes: its φ_m is the whole model."""
    sets = plan.sets
    everyone = (sets.n_near == sets.n_baseline[:, None]) & sets.active
    return np.asarray((sets.active.sum(axis=1) == 1) & everyone.any(axis=1))
