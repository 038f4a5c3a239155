"""U-statistics: the mean of a symmetric kernel h over all tuples of r rows.

A row's influence is Hájek's projection, r × (the mean of h over that row's tuples − the statistic).
"""

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import correct
from pandas_cam._errors import CamError
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.custom.user_controls import (
    Kernel,
    Projector,
    Row,
    Sources,
    kernel_controls,
    user_controls,
)


def _kendall(a: Row, b: Row) -> Array:
    return np.prod([np.sign(a[label] - b[label]) for label in a], axis=0)


def _gini(a: Row, b: Row) -> Array:
    (label,) = a
    return np.abs(a[label] - b[label])


# Each with its number of columns and its range.
_BUILT_IN = {"kendall": (_kendall, 2, (-1.0, 1.0)), "gini": (_gini, 1, (0.0, np.inf))}


class UStatistic(Statistic):
    pools = True

    def __init__(
        self, kernel: str | Kernel, columns: Sequence[Hashable], order: int | None
    ) -> None:
        super().__init__(kernel if isinstance(kernel, str) else "ustat", columns)
        self._bounds = (-np.inf, np.inf)
        if isinstance(kernel, str) and kernel in _BUILT_IN:
            kernel, width, self._bounds = _BUILT_IN[kernel]
            if len(set(columns)) != width:
                raise CamError(f"{self.name!r} takes {width} distinct column(s), not {columns!r}.")
        if not callable(kernel):
            raise CamError(f"kernel must be 'kendall', 'gini' or a function, not {kernel!r}.")
        self._kernel: Kernel = kernel
        self.order = _order_of(kernel, order)
        self.needed = self.order + 1

    def unit(self, units: list[str]) -> str:
        return units[0] if self.name == "gini" else ""

    def estimate(self, plan: Plan) -> Estimates:
        project, weights, bounds = Projector(plan, self.order), plan.whole.baseline[0], self._bounds
        actual = dict(
            zip(
                self.columns,
                plan.data.table.chunk().values[0, plan.data.layout.analysis],
                strict=True,
            )
        )
        pseudo = project(self._kernel, [actual], weights)
        value = np.average(pseudo, weights=weights)
        terms = (pseudo - value)[None, None]
        if plan.options.controls is not None:
            controls = user_controls(plan, self.order)
        else:
            plan, controls = self._on_filled_rows(plan, project)
        baseline = Baseline(np.full((1, 1), value), lambda block: block.among_all(terms), bounds)
        return correct(plan, baseline, controls).estimates(
            lambda mid, margin: (np.clip(mid - margin, *bounds), np.clip(mid + margin, *bounds))
        )

    def _on_filled_rows(self, plan: Plan, project: Projector) -> tuple[Plan, Controls]:
        """The control is the same kernel, with other values for those that a pattern lacks."""
        plan, filled, rank, _ = plan.options.method.filled_rows(plan, held_out=False)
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
