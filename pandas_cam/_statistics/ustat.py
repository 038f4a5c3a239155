"""U-statistics: the mean of a symmetric kernel h over all tuples of r rows.

A row's influence is Hájek's projection, r × (the mean of h over that row's tuples − the statistic).
"""

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.user_controls import Kernel, Projector, Sources, kernel_controls, user_controls
from pandas_cam._contract import Columns, Number, Report, Scale, Statistic
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.draws import filled_rows
from pandas_cam._plan.plan import Plan


def _kendall(a: Columns, b: Columns) -> Array:
    return np.prod([np.sign(a[label] - b[label]) for label in a], axis=0)


def _gini(a: Columns, b: Columns) -> Array:
    (label,) = a
    return np.abs(a[label] - b[label])


# Each with its number of columns and its range.
_BUILT_IN = {"kendall": (_kendall, 2, Scale(-1.0, 1.0)), "gini": (_gini, 1, Scale(0.0))}


class UStatistic(Statistic):
    def __init__(
        self, kernel: str | Kernel, columns: Sequence[Hashable], order: int | None
    ) -> None:
        super().__init__(kernel if isinstance(kernel, str) else "ustat", map(Number, columns))
        self.title = "ustat"
        if isinstance(kernel, str) and kernel in _BUILT_IN:
            kernel, width, self.scale = _BUILT_IN[kernel]
            if len(set(columns)) != width:
                raise CamError(f"{self.name!r} takes {width} distinct column(s), not {columns!r}.")
        if not callable(kernel):
            raise CamError(f"kernel must be 'kendall', 'gini' or a function, not {kernel!r}.")
        self._kernel: Kernel = kernel
        self.order = _order_of(kernel, order)

    def unit(self, units: list[str]) -> str:
        return units[0] if self.name == "gini" else ""

    def estimate(self, plan: Plan) -> Report:
        project, weights = Projector(plan, self.order), plan.whole.baseline[0]
        values = plan.data.table.chunk().values[0, plan.data.layout.analysis]
        actual = dict(zip(self.columns, values, strict=True))
        pseudo = project(self._kernel, [actual], weights)
        value = np.average(pseudo, weights=weights)
        terms = (pseudo - value)[None, None]
        if plan.options.controls is not None:
            controls = user_controls(plan, self.order)
        else:
            plan, controls = self._on_filled_rows(plan, project)
        baseline = Baseline(np.full((1, 1), value), lambda b: b.among_all(terms), self.scale)
        return correct(plan, baseline, controls).report()

    def _on_filled_rows(self, plan: Plan, project: Projector) -> tuple[Plan, Controls]:
        """The control is the same kernel, with other values for those that a pattern lacks."""
        plan, filled, rank, _ = filled_rows(plan, held_out=False)
        labels = list(dict.fromkeys(self.columns))
        sources: Sources = {
            m: (self._kernel, [dict(zip(labels, each[:, m], strict=True)) for each in filled])
            for m in plan.patterns.active[0].nonzero()[0]
        }
        return plan, replace(kernel_controls(plan, sources, project), rank=rank, drawn=True)


def _order_of(kernel: Kernel, order: int | None) -> int:
    """The given order, or else the number of arguments that the kernel requires."""
    if order is not None and (not isinstance(order, int | np.integer) or order < 1):
        raise CamError(f"order must be a positive integer, not {order!r}.")
    try:
        signature = inspect.signature(kernel)
    except ValueError:
        return order or 2
    if order is None:
        required = [p for p in signature.parameters.values() if p.default is p.empty]
        order = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in required) or 2
    try:
        signature.bind(*range(order))
    except TypeError:
        raise CamError(
            f"order={order}, but the kernel does not take {order} argument(s). "
            "It gets one mapping of columns for each row of a tuple."
        ) from None
    return int(order)
