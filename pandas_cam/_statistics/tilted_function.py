"""The caller's function under the joint model, on the real rows and on resamples."""

import numpy as np

from pandas_cam._cam.plan import Plan
from pandas_cam._core.modelled import unfitted_note
from pandas_cam._core.tilt import Tilt
from pandas_cam._engine.rows import canonical_order
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._statistics.black_box import Evaluator, Function
from pandas_cam._typing import Array

# Where the systematic samples start that stand in for weights: for the estimate, and a replicate.
_OFFSETS, _REPLICATE_OFFSETS = ((np.arange(count) + 0.5) / count for count in (20, 2))


class TiltedFunction:
    """``values`` gets the estimate and then each replicate, or stays empty if there is none."""

    def __init__(self, plan: Plan, fits: Regressions, own: Function, evaluate: Evaluator) -> None:
        self._tilt = Tilt(plan, fits, _own_variables(plan))
        self._own, self._evaluate, self._real = own, evaluate, plan.real_rows
        values = plan.table.chunk().values[0]
        # Sorted by their own columns, the rows of a systematic sample add the least noise.
        order = canonical_order(np.concatenate([values[plan.layout.own], values]))
        self._rows = order[plan.whole.base[0, order] > 0]
        estimate = self._at(self._real * 1, _OFFSETS)
        self.values = [estimate] if self._tilt.found and np.isfinite(estimate).all() else []
        self.notes = self._tilt.notes if self.values else (unfitted_note(plan),)

    def add(self, counts: Array) -> None:
        """Take a resample that has each row so many times."""
        if self.values:
            self.values.append(self._at(counts, _REPLICATE_OFFSETS))

    def _at(self, counts: Array, offsets: Array) -> Array:
        rows = np.repeat(self._rows, counts[self._rows])
        weights = self._tilt.resampled(counts - self._real)
        return self._evaluate.under(self._own, rows, weights[rows], offsets)


def _own_variables(plan: Plan) -> list[int]:
    """The statistic's columns, with a category's dummies in place of its codes."""
    layout = plan.layout
    categories = [i for i in layout.own if layout.kinds[i] == "category"]
    dummies = [
        position
        for position, variable in enumerate(layout.variables)
        if variable.role
        and variable.role != "tied"
        and variable.needs in [(i,) for i in categories]
    ]
    return [i for i in dict.fromkeys(layout.own) if i not in categories] + dummies
