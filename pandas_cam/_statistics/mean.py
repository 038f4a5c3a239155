"""The mean, and a proportion as the mean of zeros and ones."""

from collections.abc import Hashable

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.controls import linear_controls
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import Correction, correct
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import ROUNDING, apply, divide, inner
from pandas_cam._engine.rows import Rows
from pandas_cam._engine.table import Table
from pandas_cam._options import Options
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.user_controls import choose_controls
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline


class Mean(Statistic):
    batches = streams = merges_helpers = pools = True
    # A group of zeros is no proportion if other groups show that the column is a measurement.
    _can_be_binary = True

    def __init__(self, column: Hashable) -> None:
        super().__init__("mean", [column])

    def unit(self, units: list[str]) -> str:
        return units[0]

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        (own,) = layout.own
        if isinstance(rows, Table) and _other_values(rows.arrays[own][:1000]):
            self._can_be_binary = cells == 1
        elif cells > 1:
            self._can_be_binary = not rows.total(lambda chunk: _other_values(chunk.variable(own)))

    def estimate(self, plan: Plan) -> Estimates:
        plan, controls = choose_controls(plan, lambda _, model: linear_controls(model))
        own = plan.layout.own
        value = plan.centre[:, own]
        binary = _is_binary(plan, self._can_be_binary)
        bounds = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        baseline = Baseline(
            value, lambda block: block.values[:, own], bounds, is_mean=True, is_share=binary
        )
        found = correct(plan, baseline, controls)
        if not binary.any():
            return found.estimates()

        def interval(estimate: Array, margin: Array) -> tuple[Array, Array]:
            low, high = wilson(found, estimate, margin)
            low = np.where(binary, low, estimate - margin)
            return low, np.where(binary, high, estimate + margin)

        return found.estimates(interval)


def _other_values(values: Array) -> int:
    """How many are neither 0, 1 nor a gap."""
    return int(np.count_nonzero((values != 0) & (values != 1) & (values == values)))


def _is_binary(plan: Plan, at_the_ends: bool) -> Array:
    """Whether each cell's baseline is zeros and ones, which makes its variance p(1 - p)."""
    own = plan.layout.own
    mean = plan.centre[:, own]
    if plan.layout.kinds[own[0]] == "boolean":
        return np.ones(mean.shape, bool)
    ends = (mean == 0) | (np.abs(mean - 1) < ROUNDING)
    possible = np.where(ends, at_the_ends, (mean > 0) & (mean < 1))
    # The range is that of all rows with the column, of which the classic baseline is only a part.
    if not plan.options.classic:
        possible &= (plan.ends.low[:, own] >= 0) & (plan.ends.high[:, own] <= 1)
    if not possible.any():
        return possible

    def squares(block: Block) -> tuple[Array, Array]:
        base = block.counted(block.base)
        return apply(block.values[:, own] ** 2, base), base.sum(axis=1, keepdims=True)

    variance = divide(*plan.condensed.total(squares))
    return possible & (np.abs(variance - mean * (1 - mean)) <= 1e-10 * mean)


def wilson(found: Correction, share: Array, margin: Array) -> tuple[Array, Array]:
    """Wilson's interval, at the sample size that would give this margin."""
    share = np.clip(share, 0.0, 1.0)
    variance = share * (1 - share)
    measured = (margin > 0) & (variance > ROUNDING)
    pull = divide(margin**2, variance * measured)
    if not measured.all():
        pull = np.where(measured, pull, divide(found.critical**2, _effective_rows(found.plan)))
    middle, half = share + pull / 2, np.sqrt(pull * variance + pull**2 / 4)
    low, high = (middle - half) / (1 + pull), (middle + half) / (1 + pull)
    return low.clip(0, share), high.clip(share, 1)


def _effective_rows(plan: Plan) -> Array:
    """Kish's number (cell, 1), for a share of 0 or 1, which has no variance to show it."""
    if not plan.weighted:
        return plan.sets.n_baseline[:, None]
    weight, squares = plan.total(
        lambda block: (block.base.sum(axis=1), inner(block.base, block.base))
    )
    return divide(weight**2, squares)[:, None]
