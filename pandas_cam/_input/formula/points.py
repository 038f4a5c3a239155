"""Read the points at which a curve or a prediction is wanted."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate, dimension_names, zoned_coordinate
from pandas_cam._errors import CamError, listing
from pandas_cam._input.columns.encoding import require_numeric
from pandas_cam._input.columns.reader import Reader
from pandas_cam._smoothing.points import check_size
from pandas_cam._statistics.curves.curve import DEFAULT_GRID, Where

# More predictions than this along one number are drawn as a curve.
_FEW_POINTS = 5


def parse_points(columns: Sequence[Hashable], grid: Any, at: Any) -> Where:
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


def point_frame(
    columns: Sequence[Hashable], at: Any, optional: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """These columns of ``at``, and any of the ``optional`` ones. No value may be missing."""
    try:
        if isinstance(at, pd.Series) and len(columns) == 1 and columns[0] not in at.index:
            at = at.to_frame(columns[0])
        elif isinstance(at, Mapping | pd.Series):
            # A single value holds for every point.
            at = dict(at)
            listed = any(pd.api.types.is_list_like(values) for values in at.values())
            at = pd.DataFrame(at, index=None if listed else [0])
        elif not isinstance(at, pd.DataFrame):
            at = pd.DataFrame(np.array(at, float, ndmin=1), columns=list(columns))
    except (TypeError, ValueError):
        raise CamError(
            f"at must be a frame of points with the columns {listing(columns)}."
        ) from None
    absent = [label for label in columns if label not in at.columns]
    if absent or not len(at):
        raise CamError(
            f"at needs one or more points with a value for {listing(absent or columns)}."
        )
    reader = Reader(at)
    columns = list(dict.fromkeys([*columns, *(label for label in optional if label in at.columns)]))
    for label in columns:
        if not reader.observed(reader.position(label)).all():
            raise CamError(
                f"at has missing values in {label!r}. Drop those points, or fill them in."
            )
    return at.iloc[:, [reader.position(label) for label in columns]]


def point_axis(points: pd.DataFrame) -> Axis:
    """The dim of predictions: labelled as the frame is, with its columns as coordinates."""
    index = points.index if points.index.is_unique else range(len(points))
    axis, varying = Axis.of("point", coordinate(index)), (points.nunique() > 1).sum()
    for name, (label, column) in zip(dimension_names(list(points)), points.items(), strict=True):
        codes, levels = pd.factorize(column)
        values, attrs = zoned_coordinate(levels)
        values, attrs["long_name"] = values[codes], str(label)
        if varying == 1 and len(levels) > 1 and is_curve(values):
            attrs["role"] = "feature"
        axis.coords[name] = ("point",), values, attrs
    return axis


def is_curve(values: Array) -> bool:
    return values.dtype.kind in "iufM" and len(values) > _FEW_POINTS


def _scattered(columns: Sequence[Hashable], at: Any) -> list[Array]:
    reader = Reader(point_frame(columns, at))
    for label in columns:
        require_numeric(reader.column(label), "a column of at")
    return [np.array(reader.column(label).values[:], float) for label in columns]
