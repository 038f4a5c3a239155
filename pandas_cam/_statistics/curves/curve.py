"""What the density and the regression share: their arguments, grid and bandwidths."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import dimension_names
from pandas_cam._cam.complete_cases import estimate_and_compare
from pandas_cam._cam.estimates import Estimates, gather
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._engine.sufficient import scatter_of
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._numerics.summaries import Range
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.points import Extent, Points, check_size
from pandas_cam._smoothing.smoother import Setup, set_up
from pandas_cam._smoothing.terms import kernel_named
from pandas_cam._statistics.base import Statistic

# Points times groups.
MAX_RESULT_POINTS = 2**25
# Each column's values, or how many to spread over its range, or None for the default; and
# whether they make a grid.
Where = tuple[list[Array | int | None], bool]
DEFAULT_GRID = 128


class Curve(Statistic):
    """Its outputs are points that share one test of MCAR, and keep no covariance."""

    needed = 3
    # The column without which a row gives no contrast.
    response: Hashable | None = None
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
        self._modelled = options.method.outcome_model
        if not self._modelled and (
            len(layout.labels) > len(self.columns) or options.learner is not None or options.formula
        ):
            raise CamError(
                f"The classic {self.name} uses no aux= and no model=. "
                "Leave them out, or use method='pooled'."
            )
        axes, self._cells = self._axes, cells
        if self.needs_range or self.bounds is not None:
            scatter, at = scatter_of(rows, layout), (0, layout.analysis[: len(self.features)])
            observed, counts = Range(scatter.ends.low[at], scatter.ends.high[at]), scatter.count[at]
            self._refuse_beyond_bounds(observed)
        if self.needs_range:
            self._refuse_constants(observed.low, observed.high)
            margins = self._margins(observed.high - observed.low, counts.min() / cells)
            ends = Range(observed.low - margins, observed.high + margins).within(self.bounds)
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

    def _refuse_beyond_bounds(self, observed: Range) -> None:
        if self.bounds is None:
            return
        for i in np.flatnonzero(
            (observed.low < self.bounds.low) | (observed.high > self.bounds.high)
        ):
            raise CamError(
                f"Column {self.features[i]!r} runs from {observed.low[i]:g} to "
                f"{observed.high[i]:g}, beyond its bounds ({self.bounds.low[i]:g}, "
                f"{self.bounds.high[i]:g}). Widen those, or replace such values with NaN."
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

    def preview(self, cells: Iterable[Table], options: Options) -> None:
        """Settle what depends on each of several cells, before any is estimated."""

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = self.plan(rows, layout, options)
        # Far from the data, kernels underflow to zero by design.
        with np.errstate(under="ignore"):
            complete = plan.complete_cases or plan
            bandwidth = self._bandwidth_for(complete)
            self._adapt(complete, bandwidth)
            return estimate_and_compare(plan, partial(self.estimate, bandwidth=bandwidth))

    def estimate(self, plan: Plan, bandwidth: Array | None = None) -> Estimates:
        bandwidth = self._bandwidth_for(plan) if bandwidth is None else bandwidth
        extent, response = Extent.of(plan), plan.data.layout.analysis[len(bandwidth) :]
        setup = set_up(
            plan,
            self.kernel,
            bandwidth,
            extent,
            next(iter(response), None),
            self.bounds,
            self._modelled,
        )
        return self._smooth(plan, extent, setup)

    @abstractmethod
    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        """Gaussian bandwidths by this curve's default rule."""

    @abstractmethod
    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Estimates: ...

    def _bandwidth_for(self, plan: Plan) -> Array:
        extent = Extent.of(plan)
        self._refuse_constants(extent.baseline.low, extent.baseline.high)
        if not isinstance(self._bandwidth, str):
            return self._bandwidth
        size = len(self.features)
        scott = extent.spread[:size] * extent.rows ** (-1 / (size + 4))
        gaussian = scott if self._bandwidth == "scott" else self._own_bandwidth(plan, extent)
        return gaussian * self.kernel.from_gaussian(size)

    def _scaled_points(self, plan: Plan, bandwidth: Array) -> Points:
        return self.points.scaled(
            plan.data.origin[0, plan.data.layout.analysis[: len(bandwidth)]], bandwidth
        )

    def _gather(self, setup: Setup, gamma: Array, contrast: Array, **fields: Array) -> Estimates:
        """γ and the contrasts have the points' shape, and then the sets that are in use."""
        plan, shape = setup.smoother.plan, self.points.shape
        by_set = np.zeros((2, *shape, plan.patterns.active.shape[1]))
        by_set[..., setup.smoother.sets_used] = gamma, contrast
        by_set = by_set.reshape(2, 1, self.axis.size, by_set.shape[-1])
        fields["ci_df"], fields["ci_scale"] = setup.smoother.small_sample_correction
        fields["mcar_pvalue"] = np.array(setup.mcar_pvalue)
        flat = {name: np.broadcast_to(v, shape).reshape(1, -1).copy() for name, v in fields.items()}
        estimates = gather(plan, flat, *by_set)
        for name, width in zip(
            dimension_names(self.features), setup.smoother.model.bandwidth, strict=True
        ):
            estimates.extras[f"bandwidth_{name}"] = np.array([width])
        return estimates
