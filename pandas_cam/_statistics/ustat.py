"""U-statistics of any symmetric kernel."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.plan import Plan
from pandas_cam._core.modelled import Modelled
from pandas_cam._core.tilt import Tilt
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.tuples import Kernel
from pandas_cam._statistics.user_controls import Projector, kernel_controls, user_controls
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline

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
        self.order = _order_of(kernel, order)
        self.needed = self.order + 1

    def unit(self, units: list[str]) -> str:
        return units[0] if self.name == "gini" else ""

    def estimate(self, plan: Plan) -> Estimates:
        project, base = Projector(plan, self.order), plan.whole.base[0]
        actual = plan.table.chunk().values[0, plan.layout.own]

        def weighted(weights: Array) -> tuple[Array, Array]:
            """The statistic (output) and each row's term (output, row)."""
            pseudo = project(self._kernel, dict(zip(self.columns, actual, strict=True)), weights)
            value = np.average(pseudo[None], axis=1, weights=weights)
            return value, pseudo - value[:, None]

        def by_model(plan: Plan, fits: Regressions, cells: Array) -> Modelled:
            tilt = Tilt(plan, fits, plan.layout.own)
            value, terms = weighted(tilt.weights(plan.whole))
            return tilt.modelled(value, lambda block: terms[:, block.span])

        value, terms = weighted(base)
        if plan.options.controls is not None:
            controls = user_controls(plan, self.order)
        else:
            plan, controls = self._plugged_in(plan, project, actual)
        bounds = self._bounds
        baseline = Baseline(
            value[None], lambda b: terms[None, :, b.span], bounds, by_model=by_model
        )
        return correct(plan, baseline, controls).estimates(
            lambda mid, margin: (np.clip(mid - margin, *bounds), np.clip(mid + margin, *bounds))
        )

    def _plugged_in(self, plan: Plan, project: Projector, actual: Array) -> tuple[Plan, Controls]:
        """The kernel with predictions in the gaps."""
        own = plan.layout.own
        plan, fits = fit_regressions(plan, own, ranked=True)
        block = plan.whole
        predicted = fits.tied(fits.predict(block))[0] + plan.centre[0, own, None]
        filled = np.where(fits.known[0, :, :, None], actual, predicted)
        sources = {
            slot: (self._kernel, dict(zip(self.columns, filled[slot], strict=True)))
            for slot in plan.sets.active[0].nonzero()[0]
        }
        slopes = np.zeros((2, *filled.shape))
        for slot, target in np.argwhere(~fits.known[0] & plan.sets.active[0, :, None]):
            for side, weights in enumerate((block.near[0, slot], block.far[0, slot])):
                slopes[side, slot, target] = project(*sources[slot], weights, self.columns[target])

        def derivative(block: Block, predicted: Array, change: Array, side: int) -> Array:
            return (slopes[side][..., block.span] * change).sum(axis=2)[:, None]

        controls = kernel_controls(plan, sources, project)
        return plan, replace(controls, rank=fits.rank, fits=fits, derivative=derivative)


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
