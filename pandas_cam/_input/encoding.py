"""Turn a column of any dtype into floats or dummies, with NaN for every kind of missing value."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pandas_cam._arrays import Array
from pandas_cam._axes import is_calendar_date
from pandas_cam._engine.census import column_names
from pandas_cam._engine.rows import Variable
from pandas_cam._errors import (
    MAX_TERMS,
    CamError,
    ColumnTypeError,
    NotEstimableError,
    refuse_beyond,
)
from pandas_cam._input import text

MAX_LEVELS = 100
_SCAN_ROWS = 1 << 18
# What pandas reads for 0 in a SAS transport file: the smallest of IBM's floats.
_SAS_ZERO = 16.0**-65


def is_calendar(series: pd.Series) -> bool:
    """Whether it holds cftime's dates, as objects or as categories."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return any(map(is_calendar_date, series.dtype.categories[:1]))
    if series.dtype != object:
        return False
    values = (value for value in series.to_numpy() if pd.isna(value) is not True)
    return is_calendar_date(next(values, None))


def is_time(series: pd.Series) -> bool:
    dtype = series.dtype
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype) or is_calendar(series)


def numpy_times(series: pd.Series) -> pd.Series:
    """Arrow's dates and durations in pandas' own dtypes, and anything else as it is."""
    if not isinstance(series.dtype, pd.ArrowDtype) or series.dtype.kind not in "mM":
        return series
    objects = series.astype(object).where(series.notna(), None)
    return pd.to_timedelta(objects) if series.dtype.kind == "m" else pd.to_datetime(objects)


def seconds(series: pd.Series) -> Array:
    """A duration's length, or the time since the start of 1970 in the date's own calendar."""
    if is_calendar(series):
        codes, dates = pd.factorize(series)
        return np.append(xr.CFTimeIndex(np.asarray(dates)).asi8 / 1e6, np.nan)[codes]
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "m":
        return series.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    series = numpy_times(series)
    if series.dt.tz is not None:
        series = series.dt.tz_convert(None)
    return (series.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


@dataclass
class Column:
    label: Hashable
    # "number", "boolean", "time" or "category".
    kind: str
    # Indexable by slice or positions. Category values are positions in ``levels``.
    values: Any
    levels: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Nullable:
    """A nullable or Arrow array, converted a piece at a time so that no full copy is made."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, rows: Any) -> Array:
        return self._array[rows].to_numpy(dtype=float, na_value=np.nan)


class _Decoded:
    """Floats looked up from category codes, on demand. Code -1 is a missing value."""

    def __init__(self, codes: Array, lookup: Array) -> None:
        self._codes, self._lookup = codes, np.append(lookup, np.nan)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, rows: Any) -> Array:
        return self._lookup.take(self._codes[rows])

    def indicator(self, value: int) -> "_Decoded":
        lookup = self._lookup[:-1]
        return _Decoded(self._codes, np.where(np.isnan(lookup), np.nan, lookup == value))


def encode(series: pd.Series, levels: Sequence[Any] | None = None) -> Column:
    """Check and encode a column. ``levels`` fixes a category's levels, as partitions need."""
    label = series.name
    if levels is not None:
        codes = pd.Index(levels, dtype=object).get_indexer(series.astype(object))
        return Column(label, "category", _Decoded(codes, np.arange(len(levels))), list(levels))
    series = restore_dtype(series)
    dtype = series.dtype
    if is_time(series):
        return Column(label, "time", seconds(series))
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "OUS":
        return _category(series)
    if dtype.kind not in "biuf":
        raise ColumnTypeError(
            f"Column {label!r} has dtype {dtype}, which is not supported. "
            "Convert it to real numbers or categories."
        )
    values: Any = series.to_numpy() if isinstance(dtype, np.dtype) else _Nullable(series.array)
    if dtype.kind == "f":
        for start in range(0, len(values), _SCAN_ROWS):
            if np.isinf(values[start : start + _SCAN_ROWS]).any():
                raise CamError(
                    f"Column {label!r} has infinite values. Correct them, or make them missing "
                    "with .replace([np.inf, -np.inf], np.nan)."
                )
    return Column(label, "boolean" if dtype.kind == "b" else "number", values)


def _is_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _may_have_sas_zeros(values: Array) -> bool:
    """A sample spares a long column of measurements the search. Codes and counts always get it."""
    some = values[:: len(values) // 16_384 + 1]
    return len(some) == len(values) or bool(
        (some == _SAS_ZERO).any() or not (some < np.ceil(some)).any()
    )


def _is_stata_code(value: Any) -> bool:
    """Whether it is one of ., .a to .z, as pd.read_stata(convert_missing=True) gives them."""
    return type(value).__name__ == "StataMissingValue"


def restore_dtype(series: pd.Series) -> pd.Series:
    """Give numbers, booleans and dates that are held as objects their own dtype.

    Stata's missing codes become missing, and SAS's zeros become 0.
    """
    dtype = series.dtype
    if dtype == np.float64 and _may_have_sas_zeros(series.to_numpy()):
        zeros = series.to_numpy() == _SAS_ZERO
        return series.mask(zeros, 0.0) if zeros.any() else series
    if _is_dictionary(dtype):
        categories = series.array.__arrow_array__().to_pandas().array
        return pd.Series(categories, series.index, name=series.name)
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if isinstance(dtype, pd.SparseDtype):
        return restore_dtype(series.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind != "O":
        return series
    if not types.is_object_dtype(dtype) and dtype.type is not Decimal:
        return series
    series = series.astype(object)
    present = series.notna()
    values = series[present]
    kind = types.infer_dtype(values)
    if kind.startswith("mixed") and (coded := values.map(_is_stata_code)).any():
        present[present] = ~coded.to_numpy()
        return restore_dtype(series.where(present, None))
    if kind == "boolean":
        return series.where(present, None).astype("boolean")
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(getattr(value, "tzinfo", None)) for value in values}
        return pd.to_datetime(series.where(present, None), utc=len(zones) > 1)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series.where(present, None))
    if kind != "string" and all(isinstance(v, Real | Decimal | np.bool_) for v in values):
        return series.where(present, np.nan).astype(float)
    return series


def factorize(series: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and the distinct values that occur. Blank strings are left to the caller."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        # Given a Series, pandas sizes its hash table for the rows and not for the values.
        codes, values = pd.factorize(series.to_numpy(), size_hint=1024)
        return codes, pd.Index(values)
    try:
        return pd.factorize(restore_dtype(series) if _is_dictionary(series.dtype) else series)
    except (TypeError, NotImplementedError):
        if series.dtype == object and any(map(_is_stata_code, series)):
            return factorize(restore_dtype(series))
        raise ColumnTypeError(
            f"Column {series.name!r} holds lists or other containers. "
            "Expand it into columns of single values."
        ) from None


def _category(series: pd.Series) -> Column:
    codes, distinct = factorize(series)
    present_levels = distinct.tolist()
    levels, notes = check_levels(series.name, present_levels, series.dtype)
    rank = {level: position for position, level in enumerate(levels)}
    lookup = np.array([rank.get(level, np.nan) for level in present_levels], float)
    return Column(series.name, "category", _Decoded(codes.astype(np.int16), lookup), levels, notes)


def check_levels(
    label: Hashable, present_levels: list[Any], dtype: Any
) -> tuple[list[Any], list[str]]:
    """The levels among a column's distinct values, in order, and any warnings about them."""
    declared = isinstance(dtype, pd.CategoricalDtype)
    notes = text.refuse_disguised(label, present_levels, declared)
    levels = [level for level in present_levels if not text.is_blank(level)]
    if len(levels) > MAX_LEVELS:
        raise ColumnTypeError(
            f"Column {label!r} has more levels than the limit of {MAX_LEVELS}. If it is "
            "an identifier or free text, leave it out; otherwise merge the rare levels."
        )
    notes += text.hidden_missing(label, present_levels) + text.near_duplicates(
        label, present_levels
    )
    notes += text.summary_rows(label, present_levels)
    return sorted(levels, key=dtype.categories.get_loc if declared else str), notes


def require_numeric(column: Column, use: str) -> None:
    if column.kind == "time":
        raise ColumnTypeError(
            f"Column {column.label!r} holds dates or durations, but {use} must be numeric. "
            "Convert it to a number, such as days since a start date."
        )
    if column.kind == "category":
        example = column.levels[0] if column.levels else "yes"
        raise ColumnTypeError(
            f"Column {column.label!r} holds text or categories, such as {example!r}, but {use} "
            "must be numeric. Convert it with pd.to_numeric, or use proportions for its shares."
        )


def present(column: Column) -> Array:
    return ~np.isnan(column.values[:])


def main_effects(columns: list[Column], role: str) -> tuple[list[Variable], list[Any]]:
    """The columns, then a dummy for every level: no level is special, so names cannot matter."""
    refuse_beyond(
        MAX_TERMS,
        sum(len(column.levels) or 1 for column in columns),
        "The call uses {} columns and levels",
        "Name fewer in aux=, or combine them into a few scores first.",
    )
    names = column_names([column.label for column in columns])
    variables = [
        Variable(name, (i,), "" if column.kind == "category" else role)
        for i, (name, column) in enumerate(zip(names, columns, strict=True))
    ]
    arrays = [column.values for column in columns]
    for i, column in enumerate(columns):
        for code, level in enumerate(column.levels):
            variables.append(Variable(f"{names[i]}[T.{level}]", (i,), role, True))
            arrays.append(column.values.indicator(code))
    return variables, arrays


def indicators(series: pd.Series, column: Column, unused: bool) -> tuple[list[Any], list[Any]]:
    """The levels, and for each an array of zeros and ones with the column's missing values."""
    if column.kind == "category":
        levels = column.levels
        if unused and isinstance(series.dtype, pd.CategoricalDtype):
            # As in value_counts, a declared category counts even if no row has it.
            declared = [level for level in series.dtype.categories if not text.is_blank(level)]
            levels = declared if len(declared) <= MAX_LEVELS else levels
        coded = column if levels == column.levels else encode(series, levels)
    else:
        values = np.asarray(column.values[:], float)
        distinct = np.array([0.0, 1.0]) if column.kind == "boolean" else _codes(column, values)
        coded = encode(pd.Series(values), distinct.tolist())
        whole = (distinct == distinct.round()).all() and np.abs(distinct).max(initial=0) < 2**53
        levels = distinct.astype(
            bool if column.kind == "boolean" else int if whole else float
        ).tolist()
    if not levels:
        raise NotEstimableError(f"Column {column.label!r} is empty, so it has no categories.")
    return levels, [coded.values.indicator(code) for code in range(len(levels))]


def _codes(column: Column, values: Array) -> Array:
    distinct = np.unique(values[~np.isnan(values)])
    if column.kind == "time" or len(distinct) > MAX_LEVELS:
        held = "times" if column.kind == "time" else f"over {MAX_LEVELS} different numbers"
        raise ColumnTypeError(
            f"Column {column.label!r} holds {held}, and shares need categories. "
            "Group its values first, as pd.cut does."
        )
    return distinct
