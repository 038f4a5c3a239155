"""The mean, and a proportion as the mean of zeros and ones."""

from collections.abc import Hashable

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.correction import Baseline, Controls, correct
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.linalg import apply, divide
from pandas_cam._core.plan import Plan, make_plan, require_rows
from pandas_cam._core.regressions import Regressions, fit_regressions
from pandas_cam._core.rows import Layout, Rows
from pandas_cam._core.variance import NEGLIGIBLE_LEVERAGE
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.user_controls import user_controls
from pandas_cam._options import Options
from pandas_cam._typing import Array

# Condensed rows also give the standard error once leverage is negligible and the helpers'
# means shift by less than this many standard deviations.
LARGE_SAMPLE = 100_000
NEGLIGIBLE_SHIFT = 1e-3


class Mean(Statistic):
    batches = True

    def __init__(self, column: Hashable) -> None:
        super().__init__("mean", [column])

    def estimate(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = make_plan(rows, layout, options)
        require_rows(plan, 2)
        if options.controls is not None:
            controls = user_controls(plan, order=1)
        else:
            plan, fits = fit_regressions(plan, layout.own)
            controls = _predictions(plan, fits)

        own = layout.own
        value = plan.centre[:, own]
        binary = _is_binary(plan)
        bounds = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        baseline = Baseline(value, lambda block: block.values[:, own], bounds=bounds)
        found = correct(plan, baseline, controls)
        if not binary.any():
            return found.estimates()

        def interval(estimate: Array, margin: Array) -> tuple[Array, Array]:
            per_row = divide(found.critical**2, plan.sets.n_baseline[:, None])
            low, high = _wilson(np.clip(estimate, 0.0, 1.0), margin, per_row)
            return np.where(binary, low, estimate - margin), np.where(
                binary, high, estimate + margin
            )

        return found.estimates(interval)


def _predictions(plan: Plan, fits: Regressions) -> Controls:
    """The fitted values as controls."""
    active = plan.sets.active
    gap = fits.near_mean - fits.far_mean
    tilt, shift = np.zeros_like(gap), np.zeros(gap.shape[:2])
    for slot, (variables, root) in enumerate(zip(fits.variables, fits.roots, strict=True)):
        whitened = apply(root, gap[:, slot, variables])
        tilt[:, slot, variables] = apply(root.swapaxes(1, 2), whitened)
        shift[:, slot] = (whitened**2).sum(axis=1)
    # Among several sets, the leverage on γ already pays for one direction of each fit.
    unpaid = np.where(active.sum(axis=1, keepdims=True) > 1, 1 - divide(1.0, fits.rank), 1.0)
    tilt *= (fits.near_weight * unpaid)[..., None]
    large = (divide(fits.rank * active, plan.sets.n_near) < 1 / NEGLIGIBLE_LEVERAGE).all()
    offset = (tilt * fits.near_mean).sum(axis=2, keepdims=True)

    def values(block: Block) -> tuple[Array, Array]:
        predicted = fits.predict(block).swapaxes(1, 2)
        return predicted, predicted

    def held_out(block: Block) -> tuple[Array, Array]:
        predicted = fits.predict(block)
        if not block.has_near:
            return predicted.swapaxes(1, 2), predicted.swapaxes(1, 2)
        near = predicted if large else fits.held_out(block, predicted, half=True)
        if not large and (unpaid < 1).any():
            near = predicted + (near - predicted) * unpaid[:, :, None, None]
        # A row also moves the contrast through the slopes, the more so the further the two
        # sides lie apart. These are the g-weights of the survey regression estimator.
        lever = tilt @ block.values
        lever -= offset
        moved = fits.residuals(block, near)
        moved *= lever[:, :, None]
        moved += near
        return moved.swapaxes(1, 2), predicted.swapaxes(1, 2)

    shortcut = plan.stand_ins is not None and plan.independent
    distance = np.sqrt(shift * fits.near_weight)
    shortcut = shortcut and _large_and_balanced(plan, distance)
    return Controls(values, fits.rank, regression=True, held_out=held_out, linear_variance=shortcut)


def _large_and_balanced(plan: Plan, shift: Array) -> bool:
    sets = plan.sets
    share = divide(sets.n_far, sets.n_far + sets.n_near) if plan.options.gamma is None else 1.0
    moved = (share * shift * sets.active).max(initial=0.0)
    return bool(sets.n_baseline[0] >= LARGE_SAMPLE and moved < NEGLIGIBLE_SHIFT)


def _is_binary(plan: Plan) -> Array:
    """Whether each cell's baseline is zeros and ones, which makes its variance p(1 - p)."""
    own = plan.layout.own
    mean = plan.centre[:, own]
    if plan.layout.kinds[own[0]] == "boolean":
        return np.ones(mean.shape, bool)
    possible = (mean > 0) & (mean < 1)
    if not possible.any():
        return possible

    def squares(block: Block) -> tuple[Array, Array]:
        base = block.counted(block.base)
        return apply(block.values[:, own] ** 2, base), base.sum(axis=1, keepdims=True)

    return possible & (
        np.abs(divide(*plan.condensed.total(squares)) - mean * (1 - mean)) < 1e-10 * mean
    )


def _wilson(share: Array, margin: Array, per_row: Array) -> tuple[Array, Array]:
    """Wilson's interval, at the sample size that would give this margin."""
    variance = share * (1 - share)
    pull = np.where((margin > 0) & (variance > 0), divide(margin**2, variance), per_row)
    middle, half = share + pull / 2, np.sqrt(pull * variance + pull**2 / 4)
    return np.maximum((middle - half) / (1 + pull), 0), np.minimum((middle + half) / (1 + pull), 1)
