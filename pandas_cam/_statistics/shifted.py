"""The mean, if the missing values were higher than the observed columns suggest."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pandas_cam._cam.estimates import Estimates, efficiency
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.names import Axis
from pandas_cam._engine.rows import Chunk
from pandas_cam._errors import CamError
from pandas_cam._statistics.mean import Mean
from pandas_cam._statistics.totals import added_variance, rescaled_interval
from pandas_cam._typing import Array
from pandas_cam._variance.row_influences import Influences


class ShiftedMean(Mean):
    """The mean plus the shift times the share of rows with a gap, which is itself an estimate."""

    batches = False
    is_total = True

    def __init__(self, column: Hashable, shift: Any) -> None:
        super().__init__(column)
        try:
            shifts = np.asarray(shift, float)
        except (TypeError, ValueError):
            shifts = np.array(np.nan)
        if shifts.ndim > 1 or not shifts.size or not np.isfinite(shifts).all():
            raise CamError(
                f"shift must be one or more finite numbers, in the units of {column!r}, "
                f"not {shift!r}."
            )
        self._shifts = np.atleast_1d(shifts)
        if shifts.ndim:
            meaning = {"role": "shift", "long_name": "shift of the missing values"}
            self.axis = Axis.of("shift", shifts, meaning)
        else:
            self.attrs["shift"] = float(shifts)

    def estimate(self, plan: Plan) -> Estimates:
        found, shifts = super().estimate(plan), self._shifts
        assert isinstance(found.influences, Influences)
        (own,) = plan.layout.own

        def weigh(chunk: Chunk) -> Array:
            """Each row's weight among all rows, and among those with a gap."""
            weights = chunk.sample_weights
            return np.array([weights, weights * np.isnan(chunk.variable(own)[0])])

        size, missing = plan.rows.total(lambda chunk: weigh(chunk).sum(axis=1))
        share, loadings = missing / size, np.column_stack([np.ones(len(shifts)), shifts])
        both = found.influences.with_totals(lambda chunk: [-share, 1.0] @ weigh(chunk) / size)
        added = added_variance(both, loadings)

        def for_each(values: Array) -> Array:
            return values.repeat(len(shifts), axis=1)

        mean = {name: for_each(values) for name, values in found.fields.items()}
        se, cc_se = np.sqrt(np.maximum(np.array([mean["se"], mean["cc_se"]]) ** 2 + added, 0.0))
        estimate = mean["estimate"] + shifts * share
        low, high = rescaled_interval(mean, estimate, se, plan.options.level)
        found.fields = mean | {
            "estimate": estimate, "se": se, "ci_low": low, "ci_high": high, "cc_se": cc_se,
            "cc_estimate": mean["cc_estimate"] + shifts * share,
            "efficiency": efficiency(se, cc_se),
        }  # fmt: skip
        found.gamma, found.contrast = for_each(found.gamma), for_each(found.contrast)
        found.covariance = None
        found.influences = both.mapped(loadings)
        return found
