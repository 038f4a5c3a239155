"""Where a model predicts: at the points of at=, or in all rows under the settings of margins=."""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate, dimension_names, zoned_coordinate
from pandas_cam._engine.table import Table
from pandas_cam._errors import MAX_TERMS, CamError, NotEstimableError, listing, refuse_beyond
from pandas_cam._input.encoding import present, restore_dtype
from pandas_cam._input.formula.formula import Formula
from pandas_cam._input.inputs import Input, Offset, Reading, with_columns
from pandas_cam._input.reader import Reader, as_labels

# More predictions than this along one number are drawn as a curve.
_FEW_POINTS = 5
# A numeric column with more values than this has no levels to take margins at.
_MOST_VALUES = 20


class AtPoints(Input):
    def __init__(self, at: Any, offset: Offset) -> None:
        self._at, self._offset = at, offset

    def prepare(self, reading: Reading) -> None:
        """Work out the points' ``terms`` (point, term), their ``offset`` and their ``axis``."""
        points = point_frame(reading.formula.predictors, self._at, self._offset.columns)
        terms = reading.formula.design(reading.reader, at=points)
        self.terms = np.column_stack([term.values for term in terms])
        self.offset = self._offset.values(Reader(points), optional=True)
        self.axis = _point_axis(points)


class Margins(Input):
    def __init__(self, margins: Any) -> None:
        self._margins = margins

    def read(self, table: Table, reading: Reading) -> Table:
        """Note which variable holds each term in each of the ``settings``, and their ``axis``."""
        reader, formula, margins = reading.reader, reading.formula, self._margins
        if not len(table):
            raise NotEstimableError("margins= averages over the rows, and there are none.")
        if not isinstance(margins, Mapping):
            margins = dict.fromkeys(as_labels(margins, reader.frame.columns))
        wanted = {label: _values(label, given, formula, reader) for label, given in margins.items()}
        if not wanted:
            raise CamError("margins must name a column, or be {column: values}.")
        terms, settings = table.layout.with_role("term"), []
        count = math.prod(map(len, wanted.values())) * len(terms)
        refuse_beyond(5 * MAX_TERMS, count, "margins= would need {} terms", "Use fewer values.")
        for setting in product(*wanted.values()):
            columns = formula.design_with(reader, dict(zip(wanted, setting, strict=True)))
            settings.append(list(terms))
            for place, column in enumerate(columns):
                if any(label in wanted for label in column.reads):
                    needs = [label for label in column.needs if label not in wanted]
                    settings[-1][place] = len(table.arrays)
                    table = with_columns(table, [column._replace(needs=needs)], "")
        axis = Axis({}, {})
        for name, label in zip(dimension_names(list(wanted), ["shift"]), wanted, strict=True):
            values, attrs = zoned_coordinate(wanted[label])
            attrs["long_name"] = str(label)
            if _is_curve(values):
                attrs["role"] = "feature"
            axis = axis.times(Axis.of(name, values, attrs))
        self.settings, self.axis = np.array(settings), axis
        return table


def _values(label: Hashable, given: Any, formula: Formula, reader: Reader) -> list[Any]:
    """Those that were given, or else the column's levels."""
    column = reader.column(label)
    if label not in formula.predictors:
        raise CamError(
            f"margins= names {label!r}, but the formula's predictors are "
            f"{listing(formula.predictors)}. Name one of those."
        )
    if given is None:
        series = restore_dtype(reader.series(label))[present(column)]
        if column.kind != "category" and series.nunique() > _MOST_VALUES:
            raise CamError(
                f"The column {label!r} has {series.nunique():,} values, which are too many to take "
                f"as levels. Choose some, as in margins={{{label!r}: [...]}}."
            )
        return list(pd.Categorical(series).remove_unused_categories().categories)
    values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
    if not len(values) or values.isna().any() or not values.is_unique:
        raise CamError(f"margins= needs distinct values of {label!r}, none missing, not {given!r}.")
    return values.tolist()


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


def _point_axis(points: pd.DataFrame) -> Axis:
    """The dim of predictions: labelled as the frame is, with its columns as coordinates."""
    index = points.index if points.index.is_unique else range(len(points))
    axis, varying = Axis.of("point", coordinate(index)), (points.nunique() > 1).sum()
    for name, (label, column) in zip(dimension_names(list(points)), points.items(), strict=True):
        codes, levels = pd.factorize(column)
        values, attrs = zoned_coordinate(levels)
        values, attrs["long_name"] = values[codes], str(label)
        if varying == 1 and len(levels) > 1 and _is_curve(values):
            attrs["role"] = "feature"
        axis.coords[name] = ("point",), values, attrs
    return axis


def _is_curve(values: Array) -> bool:
    return values.dtype.kind in "iufM" and len(values) > _FEW_POINTS
