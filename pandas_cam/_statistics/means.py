"""The mean, the share of each category, and the ratio of two means.

A mean's estimating function is ψ = y − θ, so its control is the prediction of y. A ratio is
R + mean(y − R x) / mean(x), for the complete rows' ratio R. Both of those means are corrected.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.baseline import Baseline, linear_controls
from pandas_cam._cam.complete_cases import Weigh, replicated_means
from pandas_cam._cam.estimates import Correction, Estimates, Transform
from pandas_cam._cam.estimator import correct
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._options import Options
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import Statistic, unit_product
from pandas_cam._statistics.custom.user_controls import choose_controls


class Mean(Statistic):
    batch_rows, streams, pools = math.inf, True, True
    # A group of zeros is no proportion if other groups show that the column is a measurement.
    _can_be_binary = True

    def __init__(self, column: Hashable) -> None:
        super().__init__("mean", [column])

    def unit(self, units: list[str]) -> str:
        return units[0]

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        (y,) = layout.analysis
        if cells > 1:
            evident = isinstance(rows, Table) and _not_binary(rows.arrays[y][:1000])
            self._can_be_binary = not (evident or rows.total(lambda c: _not_binary(c.variable(y))))

    def estimate(self, plan: Plan) -> Estimates:
        plan, controls = choose_controls(plan, lambda _, model: linear_controls(model))
        y, binary = plan.data.layout.analysis, is_binary(plan, self._can_be_binary)
        baseline = Baseline(
            plan.data.means[:, y],
            lambda block: block.values[:, y],
            bounds=(np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)),
            degree=1,
            is_mean=True,
            is_share=binary,
        )
        result = correct(plan, baseline, controls)

        def interval(estimate: Array, margin: Array) -> tuple[Array, Array]:
            low, high = wilson(result, estimate, margin)
            return np.where(binary, low, estimate - margin), np.where(
                binary, high, estimate + margin
            )

        return result.estimates(interval if binary.any() else None)

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        y = plan.data.layout.analysis
        return plan.data.means[:, y] + replicated_means(plan, weigh, lambda b: b.values[0, y])


def _not_binary(values: Array) -> int:
    """How many are neither 0, 1 nor missing."""
    return int(np.count_nonzero((values != 0) & (values != 1) & (values == values)))


def is_binary(plan: Plan, can_be_constant: bool) -> Array:
    """Whether each cell's complete rows are zeros and ones, which makes their variance p(1 − p)."""
    data, layout = plan.data, plan.data.layout
    mean = data.means[:, (y := layout.analysis)]
    if layout.kinds[y[0]] == "boolean":
        return np.ones(mean.shape, bool)
    at_an_end = (mean == 0) | (np.abs(mean - 1) < ROUNDING)
    possible = np.where(at_an_end, can_be_constant, (mean > 0) & (mean < 1))
    # That range is of all rows with y, which may be more than the complete ones.
    if len(layout.required) == 1:
        possible &= (data.complete_range.low[:, y] >= 0) & (data.complete_range.high[:, y] <= 1)
    if not possible.any():
        return possible
    sums = plan.complete_products(y)
    variance = divide(sums.products[:, 0], sums.weight[:, None])
    return possible & (np.abs(variance - mean * (1 - mean)) <= 1e-10 * mean)


def wilson(result: Correction, share: Array, margin: Array) -> tuple[Array, Array]:
    """Wilson's (1927) interval, at the number of rows n that would give this margin.

    It is (p + k/2 ± √(k p (1 − p) + k²/4)) / (1 + k), where k = z²/n.
    """
    share = np.clip(share, 0.0, 1.0)
    variance = share * (1 - share)
    measured = (margin > 0) & (variance > ROUNDING)
    k = divide(margin**2, variance * measured)
    if not measured.all():
        # A share of 0 or 1 has no variance to show its number of rows.
        rows = result.plan.complete_products([]).effective_rows[:, None]
        k = np.where(measured, k, divide(result.critical**2, rows))
    middle, half = share + k / 2, np.sqrt(k * variance + k**2 / 4)
    low, high = (middle - half) / (1 + k), (middle + half) / (1 + k)
    return low.clip(0, share), high.clip(share, 1)


class Proportions(Statistic):
    """Each share is the mean of an indicator, with its own γ. They are then scaled to sum to 1."""

    batch_rows, streams, pools = math.inf, True, True
    numeric, shaped_by_data = False, True

    def __init__(self, column: Hashable) -> None:
        super().__init__("proportions", [column])

    def count(self, levels: Sequence[Any]) -> None:
        self.axis = Axis.of("category", coordinate(levels))

    def estimate(self, plan: Plan) -> Estimates:
        if plan.options.controls is not None:
            raise CamError(
                "proportions does not take controls=. Shape its predictions with model=."
            )
        targets = plan.data.layout.with_role("level")
        plan, model = fit_outcome_model(plan, targets)
        # With weights, a sum of all of them can pass itself by a rounding error.
        value = plan.data.means[:, targets].clip(0, 1)
        baseline = Baseline(
            value,
            lambda block: block.values[:, targets],
            (0.0, 1.0),
            degree=1,
            is_mean=True,
            is_share=True,
        )
        result = correct(
            plan, baseline, linear_controls(model), Transform(_scaled_to_one, in_place=True)
        )
        return result.estimates(partial(wilson, result))

    def refit(self, plan: Plan, weigh: Weigh) -> Array:
        y = plan.data.layout.with_role("level")
        return plan.data.means[:, y] + replicated_means(plan, weigh, lambda b: b.values[0, y])


def _scaled_to_one(shares: Array) -> tuple[Array, Array]:
    # Only a fixed γ can make a share negative.
    shares = np.maximum(shares, 0.0)
    total = shares.sum(axis=1, keepdims=True)
    shares = divide(shares, total)
    return shares, divide(np.eye(shares.shape[1]) - shares[..., None], total[..., None])


class Ratio(Statistic):
    batch_rows, streams, pools = math.inf, True, True

    def __init__(self, y: Hashable, x: Hashable) -> None:
        super().__init__("ratio", [y, x])

    def unit(self, units: list[str]) -> str:
        return "" if len(set(units)) == 1 else unit_product(units, [1, -1])

    def estimate(self, plan: Plan) -> Estimates:
        if plan.options.controls is not None:
            raise CamError("ratio does not take controls=. Shape its predictions with model=.")
        columns = plan.data.layout.analysis
        top, bottom = plan.data.means[:, columns].T
        ratio = divide(top, bottom)
        loadings = np.tile(np.eye(2), (len(ratio), 1, 1))
        loadings[:, 0, 1] = -ratio

        def derived(means: Array) -> tuple[Array, Array]:
            excess, x = means.T
            jacobian = np.tile(np.eye(2), (len(x), 1, 1))
            jacobian[:, 0] = divide(np.column_stack([x, -excess]), x[:, None] ** 2)
            return np.column_stack([ratio + divide(excess, x), x]), jacobian

        plan, model = fit_outcome_model(plan, columns)
        value = np.column_stack([0 * bottom, bottom])
        baseline = Baseline(
            value, lambda block: loadings @ block.values[:, columns], degree=1, is_mean=True
        )
        both = correct(plan, baseline, linear_controls(model, loadings), Transform(derived))
        estimates = both.first().estimates()

        enough = ~np.isnan(estimates.fields["estimate"][:, 0])
        if (enough & (np.abs(both.estimate) <= both.critical * both.spread.se)[:, 1]).any():
            estimates.notes.append(
                f"The mean of {self.columns[1]!r} cannot be told from zero, so the ratio has no "
                "bounds and its interval is too short (or NaN, if that mean is zero). Compare the "
                "two means, or divide by a column that keeps one sign."
            )
        estimates.fields = {
            k: np.where(bottom[:, None] == 0, np.nan, v) for k, v in estimates.fields.items()
        }
        return estimates

    def refit(self, plan: Plan, weigh: Weigh) -> Array:
        both = plan.data.layout.analysis
        means = plan.data.means[:, both] + replicated_means(
            plan, weigh, lambda b: b.values[0, both]
        )
        return means[:, :1] / means[:, 1:]
