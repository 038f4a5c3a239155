"""Two statistics that add a second estimate to a mean: the total, and the mean under a shift."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, divide, zero_filled
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._cam.estimates import Estimates, efficiency
from pandas_cam._cam.uncertainty.row_influences import Influences
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._engine.table import Table
from pandas_cam._errors import listing
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import read_shifts, rows_to_shift
from pandas_cam._statistics.means import Mean, is_binary
from pandas_cam._variance.design import Scores
from pandas_cam._variance.spread import Spread


class _OfAllRows(Mean):
    """Every row counts in the second estimate, even one that observes nothing."""

    is_total = True

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        super().prepare(rows, layout, options, cells)
        # The cells of a batch share one design, which holds the size of their sample.
        if not isinstance(rows, Table) or not (rows.weights is None or rows.weights.all()):
            self.batch_rows = 0

    def refit(self, plan: Plan, weigh: Weigh) -> None:
        """Without missing values a total is linear in the weights, so its replicates are exact."""


class Sum(_OfAllRows):
    """The mean μ times the total weight N of all rows. A row's influence is N × μ's + μ w."""

    def __init__(self, column: Hashable) -> None:
        super().__init__(column)
        self.name = "sum"

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        if rows.design.size and rows.design.counts_units:
            rows = copy.copy(rows)
            rows.design = replace(rows.design, centred=True)
        return super().run(rows, layout, options)

    def estimate(self, plan: Plan) -> Estimates:
        estimates, (size, rows) = super().estimate(plan), plan.data.rows.total(_weight_and_rows)
        assert isinstance(estimates.influences, Influences)
        means = np.array([estimates.fields["estimate"], estimates.fields["cc_estimate"]])
        design = plan.design(design=replace(plan.data.rows.design, centred=True))
        loadings = np.stack([size + np.zeros(means.shape), means], axis=-1)
        if design.independent:
            # The mean's influences already hold its small-sample factor.
            count = design.size or int(rows.max())
            design = replace(design, size=count, factor=1.0)
            loadings[..., 1] *= np.sqrt(divide(count, count - 1))
        both = replace(estimates.influences, design=design).with_totals(lambda c: c.sample_weights)
        estimates.notes += design.notes
        never_negative = estimates.fields["ci_low"] >= 0
        _combine(estimates, both, loadings, means * size, size, plan.options.level)
        low = estimates.fields["ci_low"]
        estimates.fields["ci_low"] = np.where(never_negative, np.maximum(low, 0.0), low)
        estimates.contrast = estimates.contrast * size[..., None]
        return estimates


class ShiftedMean(_OfAllRows):
    """The mean plus δ × the share that is missing, if that lies δ above its prediction."""

    def __init__(self, column: Hashable, shift: Any, shift_rows: Hashable = None) -> None:
        super().__init__(column)
        self.shift_rows, unit = shift_rows, f"in the units of {column!r}"
        self._shifts, self.axis, self.attrs = read_shifts(shift, shift_rows, unit)

    def estimate(self, plan: Plan) -> Estimates:
        estimates, layout, count = super().estimate(plan), plan.data.layout, len(self._shifts)
        assert isinstance(estimates.influences, Influences)
        (y,) = layout.analysis

        def weigh(chunk: Chunk) -> Array:
            """Each row's weight among all rows, the shifted ones, and all that lack y."""
            weights, lacking = chunk.sample_weights, np.isnan(chunk.variable(y))
            return weights * [lacking | True, lacking & rows_to_shift(chunk, layout), lacking]

        size, *sums = plan.data.rows.total(lambda chunk: weigh(chunk).sum(axis=2, keepdims=True))
        share, missing = divide(np.array(sums), size)

        def on_share(chunk: Chunk) -> Array:
            everyone, shifted, _ = weigh(chunk)
            return divide(shifted - share * everyone, size)

        both = estimates.influences.with_totals(on_share)
        estimates.fields = {k: v.repeat(count, axis=1) for k, v in estimates.fields.items()}
        estimates.gamma = estimates.gamma.repeat(count, axis=1)
        estimates.contrast = estimates.contrast.repeat(count, axis=1)
        means = np.array([estimates.fields["estimate"], estimates.fields["cc_estimate"]])
        shifts = np.broadcast_to(self._shifts, means.shape[1:])
        if (binary := is_binary(plan, self._can_be_binary)).any():
            rate = _rate_of_shifted(plan, means[0], missing)
            shifts = np.where(binary & (share > 0), shifts.clip(-rate, 1 - rate), shifts)
            if (beyond := np.abs(shifts - self._shifts) > ROUNDING).any():
                estimates.notes.append(
                    f"A share lies between 0 and 1, so the missing values of {self.columns[0]!r} "
                    f"cannot move by {listing(self._shifts[beyond.any(axis=0)].tolist())}. They "
                    "stop at all zeros or all ones. For a shift in the log odds, use glm."
                )
        loadings = np.stack([np.ones(shifts.shape), shifts], axis=-1)
        _combine(estimates, both, loadings, means + shifts * share, 1.0, plan.options.level)
        for name in ("estimate", "ci_low", "ci_high"):
            values = estimates.fields[name]
            estimates.fields[name] = np.where(binary, values.clip(0, 1), values)
        return estimates


def _rate_of_shifted(plan: Plan, estimate: Array, missing: Array) -> Array:
    """The share of ones that the estimate implies for the missing values that are shifted.

    That is their rows' observed share, plus how far all the missing values lie above the observed.
    """
    layout = plan.data.layout

    def sums(chunk: Chunk) -> Array:
        values, seen = zero_filled(chunk.variable(layout.analysis[0]))
        weights = chunk.sample_weights * np.array([seen, seen & rows_to_shift(chunk, layout)])
        return np.array([weights * values, weights]).sum(axis=-1, keepdims=True)

    ones, weight = plan.data.rows.total(sums)
    everyone, chosen = divide(ones, weight)
    chosen = np.where(weight[1] > 0, chosen, everyone)
    return np.nan_to_num(chosen + divide(estimate - everyone, missing)).clip(0, 1)


def _weight_and_rows(chunk: Chunk) -> tuple[Array, Array]:
    weights = chunk.sample_weights
    inside = np.ones(weights.shape, bool) if chunk.padding is None else ~chunk.padding
    return weights.sum(axis=1, keepdims=True), inside.sum(axis=1)


def _combine(
    estimates: Estimates,
    both: Influences,
    loadings: Array,
    values: Array,
    factor: Array | float,
    level: float,
) -> None:
    """Turn a mean's estimates into those of ``factor`` times it, plus a part in a second estimate.

    ``loadings`` (..., output, 2) combine the influences on ``both``. ``values`` are the new
    estimate and complete-case estimate.
    """
    mean, (ids, scores) = estimates.fields, both.scores()
    of_mean = loadings[..., :1] @ scores[..., :1, :]
    added = Scores(ids, loadings @ scores).variance() - Scores(ids, of_mean).variance()
    errors = np.array([mean["se"], mean["cc_se"]]) * factor
    se, cc_se = np.sqrt(np.maximum(errors**2 + added, 0.0))
    # The interval keeps the mean's lean, which matters for a count of rare events. A mean that is
    # constant, or lies in one cluster, has none to keep.
    varies = errors[0] > np.sqrt(ROUNDING) * se
    scale = np.where(varies | np.isnan(se), mean["ci_scale"], np.fmax(mean["ci_scale"], 1.0))
    margin = Spread(se, mean["ci_df"], scale).critical(level) * se
    arms = np.abs([mean["ci_low"], mean["ci_high"]] - mean["estimate"]) * factor
    arms = np.where(varies, arms * divide(se, errors[0]), np.hypot(np.nan_to_num(arms), margin))
    estimates.fields = mean | {
        "estimate": values[0], "se": se, "ci_low": values[0] - arms[0],
        "ci_high": values[0] + arms[1], "cc_estimate": values[1], "cc_se": cc_se,
        "efficiency": efficiency(se, cc_se), "ci_scale": scale,
    }  # fmt: skip
    estimates.covariance, estimates.influences = None, both.mapped(loadings)
