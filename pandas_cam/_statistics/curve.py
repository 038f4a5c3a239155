"""What the density and the regression share: their arguments, grid and bandwidths."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._cam.complete_cases import estimate_and_compare
from pandas_cam._cam.estimates import Estimates, gather
from pandas_cam._cam.plan import Plan
from pandas_cam._cam.planning import make_plan
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.names import dimension_names
from pandas_cam._engine.ranges import Range
from pandas_cam._engine.rows import Rows
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._smoothing.assembly import Setup, set_up
from pandas_cam._smoothing.extent import Extent, measure, observed_range
from pandas_cam._smoothing.kernels import kernel_named
from pandas_cam._smoothing.points import Points, check_size
from pandas_cam._statistics.base import Statistic
from pandas_cam._typing import Array

# Points times groups.
MAX_RESULT_POINTS = 2**25
# Each column's values, or how many to spread over its range, or None for the default; and
# whether they make a grid.
Where = tuple[list[Array | int | None], bool]
DEFAULT_GRID = 128


class Curve(Statistic):
    is_curve, needed = True, 3
    # The data-driven rule that is this curve's default.
    rule = ""
    bounds: Range | None = None

    def __init__(
        self, name: str, features: Sequence[Hashable], where: Where, bandwidth: Any, kernel: str
    ) -> None:
        super().__init__(name, [*features, *([] if self.response is None else [self.response])])
        if len(set(self.columns)) < len(self.columns):
            raise CamError(f"{name} needs one or more columns, each once, not {self.columns}.")
        self.features, self.kernel = list(features), kernel_named(kernel)
        self._axes, self.on_grid = where
        self._bandwidth = self._parse_bandwidth(self.rule if bandwidth is None else bandwidth)
        self.attrs["kernel"] = kernel

    @property
    def needs_range(self) -> bool:
        return not all(isinstance(axis, np.ndarray) for axis in self._axes)

    @property
    def has_default_grid(self) -> bool:
        return any(axis is None for axis in self._axes)

    def _parse_bandwidth(self, bandwidth: Any) -> str | Array:
        if isinstance(bandwidth, str) and bandwidth in (self.rule, "scott"):
            return bandwidth
        try:
            if isinstance(bandwidth, Mapping | pd.Series):
                bandwidth = [bandwidth[label] for label in self.features]
            widths = np.broadcast_to(np.asarray(bandwidth, float), len(self.features))
        except (KeyError, TypeError, ValueError):
            raise CamError(
                f"bandwidth must be {self.rule!r}, 'scott', a number, or one number for each of "
                f"{listing(self.features)}, not {bandwidth!r}."
            ) from None
        for label, width in zip(self.features, widths, strict=True):
            if not 0 < width < np.inf:
                raise CamError(
                    f"The bandwidth for {label!r} must be positive and finite, not {width}."
                )
        return widths

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        if options.controls is not None:
            raise CamError(
                f"{self.name} does not take controls=. Shape its predictions with model=."
            )
        if options.classic and (
            len(layout.labels) > len(self.columns) or options.learner is not None or options.formula
        ):
            raise CamError(
                f"The classic {self.name} uses no aux= and no model=. "
                "Leave them out, or use method='pooled'."
            )
        axes, self._cells = self._axes, cells
        if self.needs_range or self.bounds is not None:
            found, counts = observed_range(rows, layout, layout.own[: len(self.features)])
            self._refuse_beyond_bounds(found)
        if self.needs_range:
            self._refuse_constants(found.low, found.high)
            margins = self._margins(found.high - found.low, counts.min() / cells)
            ends = Range(found.low - margins, found.high + margins).within(self.bounds)
            axes = [
                axis
                if isinstance(axis, np.ndarray)
                else np.linspace(low, high, axis or DEFAULT_GRID)
                for axis, low, high in zip(axes, ends.low, ends.high, strict=True)
            ]
        self._use([np.asarray(axis) for axis in axes])

    def _use(self, axes: list[Array]) -> None:
        self.points = Points(axes, self.on_grid)
        self.axis = self.points.axis(self.features)
        if self._cells > 1:
            check_size(self.axis.size * self._cells, MAX_RESULT_POINTS)

    def _refuse_beyond_bounds(self, found: Range) -> None:
        if self.bounds is None:
            return
        for i in np.flatnonzero((found.low < self.bounds.low) | (found.high > self.bounds.high)):
            raise CamError(
                f"Column {self.features[i]!r} runs from {found.low[i]:g} to {found.high[i]:g}, "
                f"beyond its bounds ({self.bounds.low[i]:g}, {self.bounds.high[i]:g}). Widen "
                "those, or make such values gaps."
            )

    def _adapt(self, plan: Plan, bandwidth: Array) -> None:
        """Fit the points to a lone cell's bandwidth."""

    def _margins(self, span: Array, rows: float) -> Array:
        """How far the default grid reaches beyond the data."""
        return np.zeros_like(span)

    def _refuse_constants(self, low: Array, high: Array) -> None:
        for label, start, stop in zip(self.features, low, high, strict=False):
            if np.isnan(start):
                raise NotEstimableError(f"Too few complete rows: column {label!r} has no values.")
            if start == stop:
                raise NotEstimableError(
                    f"Column {label!r} is constant on the complete rows, so there is nothing to "
                    "smooth along it. Leave it out."
                )

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = self._plan(rows, layout, options)
        # Far from the data, kernels underflow to zero by design.
        with np.errstate(under="ignore"):
            complete = plan.complete_cases or plan
            extent, bandwidth = self._extent_and_bandwidth(complete)
            self._adapt(complete, bandwidth)

            def smooth(plan: Plan) -> Estimates:
                own = extent if plan.centre is complete.centre else measure(plan, layout.own)
                response = None if self.response is None else layout.own[-1]
                setup = set_up(plan, self.kernel, bandwidth, own, response, self.bounds)
                return self._smooth(plan, own, setup)

            return estimate_and_compare(plan, smooth)

    def estimate(self, plan: Plan) -> Estimates:
        raise NotImplementedError("A curve settles its bandwidth first, in run.")

    def _plan(self, rows: Rows, layout: Layout, options: Options) -> Plan:
        return make_plan(rows, layout, options, self.order, self.needed)

    def _extent_and_bandwidth(self, plan: Plan) -> tuple[Extent, Array]:
        extent = measure(plan, plan.layout.own)
        self._refuse_constants(extent.baseline.low, extent.baseline.high)
        return extent, self._choose_bandwidth(plan, extent)

    @abstractmethod
    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        """Gaussian bandwidths by this curve's default rule."""

    @abstractmethod
    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Estimates: ...

    def _choose_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        if not isinstance(self._bandwidth, str):
            return self._bandwidth
        size = len(self.features)
        scott = extent.spread[:size] * extent.rows ** (-1 / (size + 4))
        gaussian = scott if self._bandwidth == "scott" else self._own_bandwidth(plan, extent)
        return gaussian * self.kernel.from_gaussian(size)

    def _scaled_points(self, plan: Plan, bandwidth: Array) -> Points:
        return self.points.scaled(plan.centre[0, plan.layout.own[: len(bandwidth)]], bandwidth)

    def _gather(
        self, setup: Setup, gamma: dict[int, Array], contrast: dict[int, Array], **fields: Array
    ) -> Estimates:
        plan, shape = setup.smoother.plan, self.points.shape
        by_slot = np.zeros((2, *shape, plan.sets.active.shape[1]))
        for slot in gamma:
            by_slot[0][..., slot], by_slot[1][..., slot] = gamma[slot], contrast[slot]
        by_slot = by_slot.reshape(2, 1, self.axis.size, by_slot.shape[-1])
        fields["ci_df"], fields["ci_scale"] = setup.smoother.allowance
        fields["mcar_pvalue"] = np.array(setup.mcar_pvalue)
        flat = {name: np.broadcast_to(v, shape).reshape(1, -1).copy() for name, v in fields.items()}
        found = gather(plan, flat, *by_slot)
        for name, width in zip(
            dimension_names(self.features), setup.smoother.model.bandwidth, strict=True
        ):
            found.extras[f"bandwidth_{name}"] = np.array([width])
        return found
