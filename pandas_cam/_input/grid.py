"""The variables of a Dataset as the columns of a frame, and the keys of a groupby on it."""

from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, is_calendar_date
from pandas_cam._errors import CamError, UnsupportedError, listing
from pandas_cam._input.clock import Clock, Time
from pandas_cam._input.encoding import is_calendar
from pandas_cam._input.groups import GridCells, Key, binned, combined, levels_of, periods
from pandas_cam._input.reader import Reader

# For each variable that is held as codes, the pandas array that they point into.
Lookups = Mapping[Hashable, Any]
MADE_UP_ROWS = 40


def as_declared(array: xr.DataArray) -> xr.DataArray:
    """With NaN for what its attributes declare to be missing, as in an undecoded file."""
    codes = [array.attrs[name] for name in ("_FillValue", "missing_value") if name in array.attrs]
    if not codes or array.dtype.kind not in "iuf" or array.name in array.indexes:
        return array
    declared = np.hstack(codes).astype(array.dtype if array.dtype.kind == "f" else float)
    return array.where(~array.isin(declared))


def as_codes(array: xr.DataArray) -> tuple[xr.Variable, Any]:
    """A variable that NumPy can broadcast, and the array that it points into, if any.

    Categories, time zones and nullable dtypes would not survive a broadcast as they are.
    """
    variable = as_declared(array).variable
    if variable.chunks is not None:
        return variable, None
    if array.name in array.indexes:
        index = array.indexes[array.name]
        is_level = isinstance(index, pd.MultiIndex) and array.name in index.names
        values = index.get_level_values(array.name) if is_level else index
    elif isinstance(variable.dtype, np.dtype):
        values = variable.values
    else:
        values = pd.Series(getattr(variable.data, "array", variable.data))
    if isinstance(values.dtype, np.dtype):
        flat = np.asarray(values).reshape(-1) if values.dtype == object else ()
        if not any(map(is_calendar_date, flat[:1])):
            return xr.Variable(variable.dims, variable.values), None
        codes, dates = pd.factorize(flat)
        lookup = pd.Categorical.from_codes(np.arange(len(dates)), pd.Index(dates, dtype=object))
        return xr.Variable(variable.dims, codes.reshape(variable.shape)), lookup
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not values.hasnans):
        plain = (
            values.to_numpy(float, na_value=np.nan)
            if values.dtype.kind == "f"
            else values.to_numpy(np.int64)
        )
        return xr.Variable(variable.dims, plain), None
    codes, distinct = pd.factorize(values)
    return xr.Variable(variable.dims, codes), distinct.array


def decoded(values: Array, lookup: Any) -> Any:
    return values if lookup is None else lookup.take(values, allow_fill=True)


class Flattened:
    """Arrays of one shape, in the order of the data's own memory, which needs no copy."""

    def __init__(self, arrays: Mapping[Hashable, Array]) -> None:
        model = max(arrays.values(), key=lambda values: np.count_nonzero(values.strides))
        order = np.argsort([-abs(stride) for stride in model.strides], kind="stable")
        self.columns = {name: v.transpose(order).reshape(-1) for name, v in arrays.items()}
        self._shape = model.shape
        self._strides = (model.size // np.array(model.shape)[order].cumprod())[np.argsort(order)]

    def frame(self, names: list[Hashable], lookups: Lookups) -> pd.DataFrame:
        columns = {name: decoded(self.columns[name], lookups.get(name)) for name in names}
        return pd.DataFrame(columns, copy=False)

    def clock(self, time: Time) -> Clock:
        step, ranks = self._strides[time.axis], time.ranks
        return Clock(lambda rows: ranks[rows // step % len(ranks)], time.name)

    def cells(self, axis: Axis) -> GridCells:
        """Those of the leading dims, which ``axis`` describes."""
        offsets = [np.arange(n) * step for n, step in zip(self._shape, self._strides, strict=True)]
        starts, steps = (
            reduce(np.add.outer, part).ravel()
            for part in (offsets[: len(axis.sizes)], offsets[len(axis.sizes) :])
        )
        return GridCells(starts, steps, axis)


def made_up(
    rng: np.random.Generator, dtype: Any, size: Any, limits: tuple[float, float] | None = None
) -> Array:
    """Values from which to learn the shape of a lazy result: 1 to 9, or else within ``limits``."""
    low, high = limits or (-np.inf, np.inf)
    low = low if np.isfinite(low) else min(high, 9) - 8
    values = rng.uniform(low, min(high, low + 8), size)
    if dtype.kind in "OUS":
        return np.where(values > 5, "a", "b")
    if dtype.kind == "b":
        return values > 5
    return values.astype(np.int64 if dtype.kind in "mM" else dtype).astype(dtype)


class GridGroups(NamedTuple):
    # Each point's place along the axis, or -1.
    codes: xr.Variable
    axis: Axis
    # The variables that are keys as they stand.
    names: list[Hashable]
    notes: list[str]
    # In groups that overlap, some points stand twice. Its positions along the dim that this takes.
    repeated: dict[Hashable, Array]


def grid_groups(dataset: xr.Dataset, group: Any, groupers: Mapping[Any, Any]) -> GridGroups:
    """``group`` has names or DataArrays, and ``groupers`` a frequency or Grouper by name."""
    if isinstance(group, Mapping):
        group, groupers = None, {**group, **groupers}
    listed = [] if group is None else group if isinstance(group, list | tuple) else [group]
    reader, keys = Reader(pd.DataFrame()), []
    for given in listed:
        if isinstance(given, pd.Grouper):
            keys.append(_by_pandas(reader, dataset, given))
        else:
            keys.append(_by_values(reader, _array(dataset, given)))
    repeated = {}
    for name, how in groupers.items():
        array = _array(dataset, name)
        key, positions = binned(array.name, as_declared(array).values.ravel(), how)
        if positions is not None:
            if array.ndim > 1 or len(listed) + len(groupers) > 1:
                raise UnsupportedError(f"The groups of {name!r} overlap, so use no other key.")
            repeated, array = {array.dims[0]: positions}, array[positions]
        keys.append(_on_grid(key, array))
    codes, axis = combined(keys)
    names: list[Hashable] = [given for given in [*listed, *groupers] if isinstance(given, str)]
    return GridGroups(codes, axis, names, reader.notes, repeated)


def aligned(dataset: xr.Dataset, array: xr.DataArray, use: str) -> xr.DataArray:
    """A DataArray of the caller's, on the Dataset's coordinates."""
    if strange := [dim for dim in array.dims if dim not in dataset.dims]:
        raise CamError(f"{use} has the dims {listing(strange)}, which the Dataset lacks.")
    try:
        return xr.align(dataset, array, join="left", copy=False)[1]
    except ValueError as error:
        raise CamError(f"{use} cannot be aligned with the Dataset: {error}") from None


def _array(dataset: xr.Dataset, given: Any) -> xr.DataArray:
    array: xr.DataArray | None
    if isinstance(given, xr.DataArray):
        array = aligned(dataset, given, f"The group key {given.name!r}")
    else:
        try:
            array = dataset[given] if pd.api.types.is_hashable(given) else None
        except (KeyError, AttributeError):
            array = None
    if array is None or not array.ndim:
        shown = repr(given) if isinstance(given, str) else f"this {type(given).__name__}"
        raise CamError(
            f"Cannot group by {shown}. A key is a DataArray, a part of a date such as "
            f"'time.season', or one of {listing(dataset.variables, 12)}; for a frequency, use "
            "resample(time='MS')."
        )
    if array.chunks is not None:
        raise UnsupportedError(f"The group key {array.name!r} is lazy. Call .compute() on it.")
    return array


def _series(array: xr.DataArray) -> pd.Series:
    variable, lookup = as_codes(array)
    return pd.Series(decoded(variable.values.ravel(), lookup), name=array.name)


def _on_grid(key: Key, array: xr.DataArray) -> Key:
    return key._replace(codes=xr.Variable(array.dims, key.codes.reshape(array.shape)))


def _by_values(reader: Reader, array: xr.DataArray, dropna: bool = True) -> Key:
    series = _series(array)
    series = series.astype(object) if is_calendar(series) else series
    return _on_grid(levels_of(reader, series, dropna=dropna), array)


def _by_pandas(reader: Reader, dataset: xr.Dataset, grouper: pd.Grouper) -> Key:
    dated = [dim for dim, index in dataset.indexes.items() if index.dtype.kind == "M"]
    array = _array(dataset, grouper.key or (dated[0] if len(dated) == 1 else "time"))
    if grouper.freq is None:
        return _by_values(reader, array, grouper.dropna)
    return _on_grid(periods(grouper, _series(array)), array)
