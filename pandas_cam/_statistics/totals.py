"""Two statistics that add a second estimate to a mean: the total, and the mean under a shift."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, divide, inner, zero_filled
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._cam.report import Influences
from pandas_cam._contract import Estimate, Everyone, Report
from pandas_cam._contract.moments import OfMeans
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._engine.table import Table
from pandas_cam._errors import listing
from pandas_cam._input.inputs import Shifts
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.moments import Mean
from pandas_cam._variance.spread import Spread


class _OfAllRows(OfMeans):
    """Every row counts in the second estimate, even one that observes nothing."""

    is_total = True

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        # The cells of a batch share one design, which holds the size of their sample.
        rows = everyone.rows
        if not isinstance(rows, Table) or not (rows.weights is None or rows.weights.all()):
            self.batch_rows = 0

    def refit(self, plan: Plan, weigh: Weigh) -> None:
        """Without missing values a total is linear in the weights, so its replicates are exact."""


class Totals(_OfAllRows):
    """Each mean μ times the total weight N of all rows. A row's influence is N × μ's + μ w."""

    def run(self, rows: Rows, layout: Layout, options: Options) -> Report:
        if rows.design.size and rows.design.counts_units:
            rows = copy.copy(rows)
            rows.design = replace(rows.design, centred=True)
        return super().run(rows, layout, options)

    def finish(self, estimate: Estimate) -> Report:
        plan, means, influences = estimate.plan, estimate.values, estimate.influences
        assert isinstance(influences, Influences)
        size, rows = plan.data.rows.total(_weight_and_rows)
        design = plan.design(design=replace(plan.data.rows.design, centred=True))
        own = (size + 0 * means)[..., None] * np.eye(means.shape[-1])
        jacobians = np.concatenate([own, means[..., None]], axis=-1)
        if design.independent:
            # The mean's influences already hold its small-sample factor.
            count = design.size or int(rows.max())
            design = replace(design, size=count, factor=1.0)
            jacobians[..., -1] *= np.sqrt(divide(count, count - 1))
        centred = replace(estimate, influences=replace(influences, design=design))
        total = centred.derive(means * size, jacobians, lambda chunk: _twice(chunk.sample_weights))
        total = replace(total, gamma=estimate.gamma, contrast=estimate.contrast * size[..., None])
        report = _with_lean(total, estimate, size)
        report.notes += design.notes
        low, never_negative = report.fields["ci_low"], estimate.interval()[0] >= 0
        report.fields["ci_low"] = np.where(never_negative, np.maximum(low, 0.0), low)
        return report


class Sum(Totals, Mean):
    def __init__(self, column: Hashable) -> None:
        super().__init__(column)
        self.name = "sum"


class ShiftedMean(_OfAllRows, Mean):
    """The mean plus δ × the share that is missing, if that lies δ above its prediction."""

    def __init__(self, column: Hashable, shift: Any, shift_rows: Hashable = None) -> None:
        shifts = Shifts(shift, shift_rows, f"in the units of {column!r}")
        super().__init__(column, shifts)
        self._shifts, self.axis = shifts.values, shifts.axis

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        self.notes = Shifts.idle_notes(*everyone[:2], everyone.layout.analysis[0])

    def finish(self, estimate: Estimate) -> Report:
        plan, layout = estimate.plan, estimate.plan.data.layout
        (y,), binary = layout.analysis, estimate.scale.is_share

        def marks(chunk: Chunk) -> Array:
            """The values (mark, cell, row) whose means ``_shifted_ones`` takes."""
            (values, seen), chosen = zero_filled(chunk.variable(y)), Shifts.chosen(chunk, layout)
            return np.array([~seen & chosen, ~seen, values, seen & chosen, values * chosen])

        size, sums = plan.data.rows.total(
            lambda c: (c.sample_weights.sum(axis=1), inner(marks(c), c.sample_weights))
        )
        means = np.array([estimate.value[:, 0], *divide(sums, size)])[..., None]

        def on_marks(chunk: Chunk) -> Array:
            each = (marks(chunk) - means[1:]) * divide(chunk.sample_weights, size[:, None])
            return np.array([[each.swapaxes(0, 1)] * 2])

        share, ones = means[1], _shifted_ones(*means)
        rate, shifts = np.nan_to_num(divide(ones, share)).clip(0, 1), self._shifts + 0 * share
        shifts = np.where(binary & (share > 0), shifts.clip(-rate, 1 - rate), shifts)
        # At a bound, the shifted values' ones give way to none or to all. A complex step is exact.
        slopes = np.array(
            [_shifted_ones(*means + 1e-20j * e[:, None, None]).imag * 1e20 for e in np.eye(6)]
        )
        stopped = shifts != self._shifts
        jacobian = np.where(stopped, -slopes, 0.0)
        jacobian[0] += 1
        jacobian[1] += np.where(stopped, self._shifts > 0, shifts)
        jacobians = np.array([np.moveaxis(jacobian, 0, -1)] * 2)
        shifted = estimate.derive(estimate.values + shifts * share, jacobians, on_marks)
        report = _with_lean(shifted, estimate, 1.0)
        for name in ("estimate", "ci_low", "ci_high"):
            report.fields[name] = report.fields[name].clip(estimate.scale.low, estimate.scale.high)
        if (beyond := np.abs(shifts - self._shifts) > ROUNDING).any():
            report.notes.append(
                f"A share lies between 0 and 1, so the missing values of {self.columns[0]!r} "
                f"cannot move by {listing(self._shifts[beyond.any(axis=0)].tolist())}. They "
                "stop at all zeros or all ones. For a shift in the log odds, use glm."
            )
        return report


def _shifted_ones(
    estimate: Array, shifted: Array, missing: Array, ones: Array, seen: Array, chosen_ones: Array
) -> Array:
    """The share of all rows that are shifted and, as the estimate implies, would be ones.

    Their rate is their rows' observed one, plus how far all missing values lie above the observed.
    """
    everyone = divide(ones, 1 - missing)
    chosen = np.where(seen.real > 0, divide(chosen_ones, seen), everyone)
    return shifted * (chosen + divide(estimate - everyone, missing * (missing.real > 0)))


def _weight_and_rows(chunk: Chunk) -> tuple[Array, Array]:
    weights = chunk.sample_weights
    inside = np.ones(weights.shape, bool) if chunk.padding is None else ~chunk.padding
    return weights.sum(axis=1, keepdims=True), inside.sum(axis=1)


def _twice(influences: Array) -> Array:
    """Influences (cell, row) that are the same on the estimate and on the baseline."""
    return np.array([[influences[:, None]] * 2])


def _with_lean(derived: Estimate, mean: Estimate, factor: Array | float) -> Report:
    """For ``factor`` times a mean, plus more. The interval leans as the mean's does.

    That matters for a count of rare events. A mean that is constant, or lies in one cluster, has no
    lean to keep.
    """
    (se, df, scale), of_mean = derived.spread, mean.spread.se * factor
    varies = of_mean > np.sqrt(ROUNDING) * se
    scale = np.where(varies | np.isnan(se), scale, np.fmax(scale, 1.0))
    derived = replace(derived, spread=Spread(se, df, scale), covariance=None)
    arms = np.abs(np.array(mean.interval()) - mean.value) * factor
    arms = np.where(
        varies, arms * divide(se, of_mean), np.hypot(np.nan_to_num(arms), derived.margin)
    )
    return derived.report((derived.value - arms[0], derived.value + arms[1]))
