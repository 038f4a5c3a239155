"""U-statistics of any symmetric kernel."""

import inspect
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pandas_cam._core.correction import Baseline, correct
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.plan import make_plan, require_rows
from pandas_cam._core.regressions import fit_regressions
from pandas_cam._core.rows import Layout, Rows
from pandas_cam._errors import CamError
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.tuples import Kernel
from pandas_cam._estimators.user_controls import Projector, kernel_controls, user_controls
from pandas_cam._options import Options
from pandas_cam._typing import Array

Row = Mapping[Hashable, Array]


def _kendall(a: Row, b: Row) -> Array:
    return np.prod([np.sign(a[label] - b[label]) for label in a], axis=0)


def _gini(a: Row, b: Row) -> Array:
    (label,) = a
    return np.abs(a[label] - b[label])


# Each with its number of columns and its range.
_BUILT_IN = {"kendall": (_kendall, 2, (-1.0, 1.0)), "gini": (_gini, 1, (0.0, np.inf))}


class UStatistic(Statistic):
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
        self._order = _order_of(kernel, order)

    def estimate(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = make_plan(rows, layout, options, self._order)
        require_rows(plan, self._order + 1)
        project, base = Projector(plan, self._order), plan.whole.base[0]
        actual = plan.table.chunk().values[0, layout.own]
        pseudo = project(self._kernel, dict(zip(self.columns, actual, strict=True)), base)
        value = np.average(pseudo, weights=base)
        influence = (pseudo - value)[None, None]

        if options.controls is not None:
            controls = user_controls(plan, self._order)
        else:
            plan, fits = fit_regressions(plan, layout.own)
            predicted = fits.tied(plan.whole)[0] + plan.centre[0, layout.own, None]
            filled = np.where(fits.known[0, :, :, None], actual, predicted)
            sources = {
                slot: (self._kernel, dict(zip(self.columns, filled[slot], strict=True)))
                for slot in plan.sets.active[0].nonzero()[0]
            }
            controls = kernel_controls(plan, sources, project, fits.rank)
        low, high = self._bounds
        baseline = Baseline(
            np.array([[value]]), lambda block: influence[..., block.span], bounds=(low, high)
        )
        return correct(plan, baseline, controls).estimates(
            lambda middle, margin: (
                np.clip(middle - margin, low, high),
                np.clip(middle + margin, low, high),
            )
        )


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
