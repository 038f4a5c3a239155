"""What the density and the regression share: their arguments, grid and bandwidths."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import dimension_names
from pandas_cam._cam.complete_cases import estimate_and_compare
from pandas_cam._cam.report import gather
from pandas_cam._contract import Everyone, Input, Report, Statistic
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._engine.sufficient import scatter_of
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._input.encoding import require_numeric
from pandas_cam._input.points import point_frame
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.points import Extent, Points, check_size
from pandas_cam._smoothing.smoother import Setup, set_up
from pandas_cam._smoothing.terms import kernel_named
from pandas_cam._summaries import Range

# Points times groups.
MAX_RESULT_POINTS = 2**25
DEFAULT_GRID = 128


class Curve(Statistic):
    needed, pointwise, pools = 3, True, False
    # The data-driven rule that is this curve's default.
    rule = ""
    bounds: Range | None = None

    def __init__(
        self,
        name: str,
        inputs: Sequence[Input],
        features: Sequence[Hashable],
        grid: Any,
        at: Any,
        bandwidth: Any,
        kernel: str,
    ) -> None:
        """The ``inputs`` are those of the ``features``, and then any response."""
        super().__init__(name, inputs)
        self._axes, self.on_grid = _parse_points(features, grid, at)
        self.shaped_by_data = not all(isinstance(axis, np.ndarray) for axis in self._axes)
        if len(set(self.columns)) < len(self.columns):
            raise CamError(f"{name} needs one or more columns, each once, not {self.columns}.")
        self.features, self.kernel = list(features), kernel_named(kernel)
        self._bandwidth = self._parse_bandwidth(self.rule if bandwidth is None else bandwidth)
        self.attrs["kernel"] = kernel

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

    def prepare(self, everyone: Everyone) -> None:
        rows, layout, options, cells = everyone
        options.refuse_controls(self.name)
        self._modelled = options.method.outcome_model
        if not self._modelled and (
            len(layout.labels) > len(self.columns) or options.learner is not None or options.formula
        ):
            raise CamError(
                f"The classic {self.name} uses no aux= and no model=. "
                "Leave them out, or use method='pooled'."
            )
        axes, self._cells = self._axes, cells
        if self.shaped_by_data or self.bounds is not None:
            scatter, at = scatter_of(rows, layout), (0, layout.analysis[: len(self.features)])
            observed, counts = Range(scatter.ends.low[at], scatter.ends.high[at]), scatter.count[at]
            self._refuse_beyond_bounds(observed)
        if self.shaped_by_data:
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

    def run(self, rows: Rows, layout: Layout, options: Options) -> Report:
        plan = self.plan(rows, layout, options)
        # Far from the data, kernels underflow to zero by design.
        with np.errstate(under="ignore"):
            complete = plan.complete_cases or plan
            # Filled rows take that of the complete ones, so that the two curves can be compared.
            if (bandwidth := rows.memo.get("bandwidth")) is None:
                bandwidth = rows.memo["bandwidth"] = self._bandwidth_for(complete)
                self._adapt(complete, bandwidth)
            return estimate_and_compare(plan, partial(self.estimate, bandwidth=bandwidth))

    def estimate(self, plan: Plan, bandwidth: Array | None = None) -> Report:
        bandwidth = self._bandwidth_for(plan) if bandwidth is None else bandwidth
        extent, response = Extent.of(plan), plan.data.layout.analysis[len(bandwidth) :]
        last = next(iter(response), None)
        setup = set_up(plan, self.kernel, bandwidth, extent, last, self.bounds)
        return self._smooth(plan, extent, setup)

    @abstractmethod
    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        """Gaussian bandwidths by this curve's default rule."""

    @abstractmethod
    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Report: ...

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

    def _gather(self, setup: Setup, gamma: Array, contrast: Array, **fields: Array) -> Report:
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


def _parse_points(
    columns: Sequence[Hashable], grid: Any, at: Any
) -> tuple[list[Array | int | None], bool]:
    """Each column's values, their number or None for the default; and whether they make a grid."""
    if not columns:
        raise CamError("A curve needs one or more columns.")
    if at is not None:
        if grid is not None:
            raise CamError("Pass either grid or at, not both.")
        return list(_scattered(columns, at)), False
    if isinstance(grid, Mapping):
        unknown = [label for label in grid if label not in columns]
        if unknown:
            raise CamError(
                f"grid names {listing(unknown)}, but the columns are {listing(columns)}."
            )
        wanted = [grid.get(label) for label in columns]
    elif np.ndim(grid) == 0:
        wanted = [grid] * len(columns)
    else:
        wanted = [grid] if len(columns) == 1 and len(grid) > 1 else list(grid)
    if len(wanted) != len(columns):
        raise CamError(f"grid must be a count, or {{column: values}} for {listing(columns)}.")
    axes = [_axis(label, axis) for label, axis in zip(columns, wanted, strict=True)]
    check_size(math.prod(len(a) if isinstance(a, np.ndarray) else a or DEFAULT_GRID for a in axes))
    return axes, True


def _axis(label: Hashable, axis: Any) -> Array | int | None:
    if axis is None:
        return None
    if isinstance(axis, Integral) and int(axis) >= 2:
        return int(axis)
    try:
        values = np.array(axis, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise CamError(
            f"The grid for {label!r} must be a count of at least 2, or a list of finite numbers."
        )
    return values


def _scattered(columns: Sequence[Hashable], at: Any) -> list[Array]:
    reader = Reader(point_frame(columns, at))
    for label in columns:
        require_numeric(reader.column(label), "a column of at")
    return [np.array(reader.column(label).values[:], float) for label in columns]
