"""The mean, and a proportion as the mean of zeros and ones."""

from collections.abc import Hashable

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.controls import linear_controls
from pandas_cam._core.correction import correct
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.influence import Baseline
from pandas_cam._core.linalg import apply, divide
from pandas_cam._core.modelled import OfMoments
from pandas_cam._core.plan import Plan
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.user_controls import choose_controls
from pandas_cam._typing import Array


class Mean(Statistic):
    batches = streams = True

    def __init__(self, column: Hashable) -> None:
        super().__init__("mean", [column])

    def unit(self, units: list[str]) -> str:
        return units[0]

    def estimate(self, plan: Plan) -> Estimates:
        plan, controls = choose_controls(plan, linear_controls)
        own = plan.layout.own
        value = plan.centre[:, own]
        binary = _is_binary(plan)
        bounds = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        modelled = means_of(own, value, np.ones((len(value), 1, 1)))
        baseline = Baseline(
            value, lambda block: block.values[:, own], bounds, by_model=modelled, is_mean=True
        )
        found = correct(plan, baseline, controls)
        if not binary.any():
            return found.estimates()

        def interval(estimate: Array, margin: Array) -> tuple[Array, Array]:
            per_row = divide(found.critical**2, plan.sets.n_baseline[:, None])
            low, high = _wilson(np.clip(estimate, 0.0, 1.0), margin, per_row)
            low = np.where(binary, low, estimate - margin)
            return low, np.where(binary, high, estimate + margin)

        return found.estimates(interval)


def means_of(targets: list[int], baseline: Array, loadings: Array) -> OfMoments:
    """Combinations (cell, output, target) of means, which take these values in the baseline."""
    forms = np.zeros((*baseline.shape, 1 + len(targets), 1 + len(targets)))
    forms[:, :, 0, 1:] = loadings
    return OfMoments(targets, lambda found: (baseline + apply(loadings, found[:, 0, 1:]), forms))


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
