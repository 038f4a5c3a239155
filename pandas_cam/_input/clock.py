"""The time of each row."""

import re
from collections.abc import Callable, Hashable, Mapping
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._axes import is_calendar_date
from pandas_cam._errors import CamError, listing
from pandas_cam._input.encoding import is_time, restore_dtype, seconds

_ISO_DATE = re.compile(r"\d{4}-\d\d")


class Clock(NamedTuple):
    # Takes rows' positions to numbers in the order of time.
    times: Callable[[Array], Array]
    # What marks the rows as times, for messages; empty if nothing does.
    name: str = ""


class Time(NamedTuple):
    """The dim of a grid that time runs along."""

    # Its place, counted back from the last dim.
    axis: int
    ranks: Array
    name: str


def as_times(index: pd.Index) -> pd.Index | None:
    """The index in a form that sorts by time, if it holds any kind of date."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        return index
    if isinstance(index, pd.CategoricalIndex):
        times = as_times(index.categories)
        return None if times is None else pd.Index(np.append(_ranks(times), np.nan)[index.codes])
    if isinstance(index, pd.IntervalIndex):
        return as_times(index.left)
    if index.dtype.kind not in "OUmM" or not len(first := index[:100].dropna()):
        return None
    if isinstance(first[0], str):
        return _parsed(index) if _ISO_DATE.match(first[0]) else None
    if isinstance(first[0], pd.Period):
        return pd.DatetimeIndex([getattr(each, "start_time", None) for each in index])
    if not isinstance(first[0], date | timedelta | np.datetime64) and not is_calendar_date(
        first[0]
    ):
        return None
    series = restore_dtype(pd.Series(index, dtype=index.dtype))
    return pd.Index(seconds(series)) if is_time(series) else None


def _parsed(index: pd.Index) -> pd.Index | None:
    """Only ISO dates are read from text, since 03/04 may be either of two days."""
    times = pd.to_datetime(index, errors="coerce", utc=True, format="ISO8601")
    return times if (times.isna() == index.isna()).all() else None


def _ranks(index: pd.Index) -> Array:
    return pd.factorize(index, sort=True)[0]


def frame_clock(index: pd.Index) -> Clock:
    """The index, or its one level, if that holds times; or else the order of the rows."""
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    timed = [place for place, level in enumerate(levels) if as_times(level[:100]) is not None]
    if len(timed) != 1:
        return Clock(lambda rows: rows)

    def times(rows: Array) -> Array:
        labels = index[rows].get_level_values(timed[0])
        if (dates := as_times(labels)) is None:
            return np.full(len(rows), -1)
        return _ranks(dates)

    return Clock(times, "the time index")


def time_dim(data: xr.Dataset, rows: Mapping[Hashable, int], serial: bool) -> Time | None:
    """Of the dims that act as rows, the one that time runs along."""
    dates = {dim: as_times(data.indexes[dim]) for dim in rows if dim in data.indexes}
    dated = [dim for dim in dates if dates[dim] is not None]
    timed = dated or [dim for dim in rows if str(dim).lower() == "time"]
    if len(timed) != 1 and not serial:
        return None
    if len(timed or rows) != 1:
        raise CamError(
            f"serial=True cannot tell which of the dims {listing(timed or rows)} is time. "
            "Reduce one dim, or call one of them 'time'."
        )
    (dim,) = timed or rows
    ranks = _ranks(dates[dim]) if dated else np.arange(rows[dim])
    return Time(list(rows).index(dim) - len(rows), ranks, f"the dim {dim!r}" if timed else "")
