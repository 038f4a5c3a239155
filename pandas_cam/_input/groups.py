"""Rows split into cells: by the keys of a groupby, or as the grid of a Dataset."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, dimension_names, pandas_attrs, zoned_coordinate
from pandas_cam._engine.table import Table
from pandas_cam._errors import MAX_CELLS, CamError, listing, refuse_beyond
from pandas_cam._input.encoding import is_calendar, is_time, numpy_times, restore_dtype, seconds
from pandas_cam._input.reader import Reader, is_label
from pandas_cam._variance.design import Design

_ARRAYS = pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray | xr.DataArray


class MissingKeys(NamedTuple):
    """The rows that belong to some group, though a key that says which is missing."""

    rows: Array
    name: str
    # The other keys, which may explain that.
    others: list["Key"]
    # The warning for a call that leaves those rows out; and any for a call that does not.
    if_dropped: str
    if_kept: list[str]


class Cells(ABC):
    # Whether a cell with rows but no complete one deserves a warning.
    report_empty: bool
    # Whether the cells are domains of one sample. If not, each is a sample of the same units.
    domains: bool
    # Whether all cells have the same times.
    aligned = False
    missing_keys: MissingKeys | None = None

    def __init__(self, axis: Axis, sizes: Array, keys: list[Hashable]) -> None:
        self.axis, self.count, self.sizes, self.keys = axis, axis.size, sizes, keys

    @property
    @abstractmethod
    def codes(self) -> Array:
        """Each row's cell, or -1."""

    @abstractmethod
    def rows(self, cells: Array) -> Array:
        """The rows of some cells, as (cell, row) with -1 for padding."""

    def units(self, rows: Array) -> Array:
        """Names for these rows, which are the same in cells that share a unit."""
        return rows

    def shared_design(self, table: Table, dependent: bool) -> Design:
        """The design from which a cell takes its rows."""
        return table.design

    def table(self, table: Table, cell: int, rows: Array, dependent: bool) -> Table:
        """One cell's rows. ``dependent`` says that the design has strata, clusters or times."""
        return table.take(rows)

    def name(self, cell: int) -> Any:
        """The key values of a cell, for messages."""
        sizes, coords, values = self.axis.sizes, self.axis.coords, []
        for dim, i in zip(sizes, np.unravel_index(cell, [*sizes.values()]), strict=True):
            value = np.asarray(coords[dim][1])[i] if dim in coords else i
            plain = isinstance(value, np.number | np.str_ | np.bool_)
            values.append(value.item() if plain else str(value))
        return values[0] if len(values) == 1 else tuple(values)


class GroupCells(Cells):
    report_empty = domains = True

    def __init__(self, codes: Array, axis: Axis, keys: list[Hashable]) -> None:
        # Small integers get NumPy's radix sort.
        self._codes = codes.astype(np.int16) if axis.size < 2**15 - 1 else codes
        sizes = np.bincount(self._codes + 1, minlength=axis.size + 1)
        super().__init__(axis, sizes[1:], keys)
        self._order, self._starts = np.argsort(self._codes, kind="stable"), sizes.cumsum()[:-1]

    @property
    def codes(self) -> Array:
        return self._codes.astype(np.intp)

    def rows(self, cells: Array) -> Array:
        steps = np.arange(self.sizes[cells].max())
        rows = self._order.take(self._starts[cells, None] + steps, mode="clip")
        rows[steps >= self.sizes[cells, None]] = -1
        return rows

    def shared_design(self, table: Table, dependent: bool) -> Design:
        return table.design.for_domains(table.sample_size)


class GridCells(Cells):
    """Cells of a flattened array, where a position is a cell's start plus a row's step."""

    # Empty cells are natural here, such as the sea in a field of land measurements.
    report_empty = domains = False
    aligned = True

    def __init__(self, starts: Array, steps: Array, axis: Axis) -> None:
        super().__init__(axis, np.full(len(starts), len(steps)), [])
        self._starts, self._steps = starts, steps

    @property
    def codes(self) -> Array:
        codes, cells = np.empty(self.sizes.sum(), np.intp), np.arange(self.count)
        codes[self.rows(cells)] = cells[:, None]
        return codes

    def rows(self, cells: Array) -> Array:
        return self._starts[cells, None] + self._steps

    def units(self, rows: Array) -> Array:
        return np.broadcast_to(np.arange(rows.shape[1]), rows.shape)


class GroupedGridCells(GroupCells):
    """The groups within each cell of a grid, which are domains of that cell's sample."""

    report_empty = domains = False

    def __init__(self, grid: GridCells, groups: Array, axis: Axis) -> None:
        """``groups`` has each row's place along ``axis``, or -1."""
        both = Axis(grid.axis.sizes | axis.sizes, grid.axis.coords | axis.coords)
        super().__init__(np.where(groups < 0, -1, grid.codes * axis.size + groups), both, [])
        self._grid, self._groups = grid, axis.size
        rows = grid.rows(np.arange(grid.count))
        self._places = np.full(len(groups) + 1, -1)
        self._places[rows] = grid.units(rows)

    def units(self, rows: Array) -> Array:
        return self._places[rows]

    def shared_design(self, table: Table, dependent: bool) -> Design:
        return table.design if dependent else table.design.for_domains(int(self._grid.sizes[0]))

    def table(self, table: Table, cell: int, rows: Array, dependent: bool) -> Table:
        if not dependent:
            return table.take(rows)
        sample = table.take(self._grid.rows(np.array([cell // self._groups]))[0])
        design = sample.design.for_domains(sample.sample_size)
        return replace(sample, design=design).take(self.units(rows))


class Key(NamedTuple):
    label: Hashable
    # Each row's position among the levels, or -1: an array, or an xarray Variable.
    codes: Any
    levels: pd.Index
    # That of its column, if the levels have lost it.
    dtype: Any = None

    @property
    def name(self) -> Hashable:
        return "group" if self.label is None else self.label


def combined(keys: Sequence[Key]) -> tuple[Any, Axis]:
    """Each row's cell, or -1, and the cells' dims."""
    labels = [key.name for key in keys]
    if not keys:
        raise CamError("groupby needs one or more keys.")
    axis, codes, keyless = Axis({}, {}), 0, False
    for label, (given, key_codes, levels, dtype) in zip(labels, keys, strict=True):
        (name,) = dimension_names([label], axis.sizes)
        if not len(levels):
            raise CamError(f"The group key {label!r} has no values. Group by another column.")
        values, attrs = zoned_coordinate(levels)
        attrs |= pandas_attrs(given, levels, levels.dtype if dtype is None else dtype)
        attrs |= {} if name == label else {"long_name": str(label)}
        axis.sizes[name], axis.coords[name] = len(levels), ((name,), values, attrs)
        if axis.size > MAX_CELLS:
            raise CamError(
                f"The keys {labels} have over {MAX_CELLS:,} combinations. "
                "Use fewer keys, or join them into one column."
            )
        codes, keyless = codes * len(levels) + key_codes.astype(np.int32), keyless | (key_codes < 0)
    if np.any(keyless):
        codes = (codes + 1) * ~keyless - 1
    if np.all(keyless):
        raise CamError(f"No row has a value for all of the keys {labels}. Use fewer keys.")
    return codes, axis


def group_cells(
    reader: Reader,
    by: Any,
    level: Any,
    sort: bool,
    observed: bool,
    dropna: bool,
    repeats: Array | None = None,
) -> GroupCells:
    """``repeats`` says how many rows each one stands for, if the frame has only the keys."""
    frame, keys, columns, listed = reader.frame, [], [], _listed(reader.frame, by, level)
    for given in listed:
        if isinstance(given, pd.Grouper) and given.freq is not None:
            keys.append(periods(given, _values(reader, given)))
        else:
            own = given if given is by and isinstance(given, pd.Grouper) else None
            choices = (
                (own.sort, observed, own.dropna and dropna) if own else (sort, observed, dropna)
            )
            keys.append(levels_of(reader, _values(reader, given), *choices))
        if _is_a_column(frame, given, keys[-1].label):
            columns.append(keys[-1].label)
    codes, axis = combined(keys)
    cells = GroupCells(codes, axis, columns)
    declared = not observed and any(isinstance(key.dtype, pd.CategoricalDtype) for key in keys)
    if len(keys) > 1 and not declared and not (sort and cells.sizes.all()):
        # pandas lists the combinations that occur, and unless it sorts, in the order that they do.
        order, occurring = np.zeros(axis.size, np.int32), pd.unique(codes[codes >= 0])
        order[occurring] = 1 if sort else 1 + np.arange(len(occurring))
        axis.coords["row_order"] = (*axis.sizes,), order.reshape(*axis.sizes.values()), {}
    if (lost := codes < 0).any():
        lost[lost] = frame[lost].notna().any(axis=1) | (repeats is not None)
    if count := int(lost.sum() if repeats is None else repeats @ lost):
        lacking = [bool((key.codes < 0).any()) for key in keys]
        names = [key.name for key in compress(keys, lacking)]
        finding = f"{count} row(s) have no value for the group key {listing(names)}"
        reader.notes.append(
            f"{finding} and are in no group, which may bias the estimates. Fill the key, or pass "
            "dropna=False, to keep them."
        )
        # A dict or a function leaves rows out on purpose, and a Series may.
        chosen = any(isinstance(key, Mapping) or callable(key) for key in compress(listed, lacking))
        if not chosen and repeats is None:
            doubt = (
                f"{finding}, and count as missing at random. If they belong to no group, as beyond "
                "the bins of pd.cut, drop them first. Or else make the key a column."
            )
            others = [key for key, lacks in zip(keys, lacking, strict=True) if not lacks]
            doubts = [doubt] * (not {*names} <= {*columns, *frame.index.names})
            name = "+".join(map(str, names))
            cells.missing_keys = MissingKeys(lost, name, others, reader.notes[-1], doubts)
    return cells


def _listed(frame: pd.DataFrame, by: Any, level: Any) -> list[Any]:
    """The keys, one by one."""
    if level is not None:
        levels = level if isinstance(level, list | tuple) else [level]
        if by is None:
            return [pd.Grouper(level=each) for each in levels]
        if len(levels) > 1 or not (callable(by) or isinstance(by, Mapping)):
            raise CamError("With level=, by must be a function or dict for that one level.")
        return [_level(frame, levels[0]).map(by)]
    if by is None:
        return []
    if isinstance(by, _ARRAYS | Mapping) or is_label(by, frame.columns):
        return [by]
    if isinstance(by, pd.DataFrame):
        raise CamError("A group key must be one column. Pass several in a list.")
    keys, names = list(by), {*frame.columns, *frame.index.names}
    if len(keys) == len(frame) and not any(
        isinstance(key, _ARRAYS | list | Mapping | pd.Grouper) or callable(key) for key in keys
    ):
        # As in pandas, a list as long as the frame holds values, unless they all are labels.
        return keys if names.issuperset(keys) else [keys]
    return keys


def _level(frame: pd.DataFrame, level: Any) -> pd.Index:
    try:
        return frame.index.get_level_values(level)
    except (KeyError, IndexError, ValueError):
        raise CamError(
            f"The index has no level {level!r}. Its levels are {listing(frame.index.names)}."
        ) from None


def _values(reader: Reader, key: Any) -> pd.Series:
    """A key's value for each row, under the key's name."""
    frame = reader.frame
    if isinstance(key, pd.Grouper):
        if key.key is not None:
            return _values(reader, key.key)
        key = frame.index if key.level is None else _level(frame, key.level)
    elif isinstance(key, pd.Series):
        try:
            return key if key.index.equals(frame.index) else key.reindex(frame.index)
        except ValueError as error:
            raise CamError(
                f"The group key {key.name!r} cannot be aligned with the frame: {error}. "
                "Give it the same index, or pass its values."
            ) from None
    elif isinstance(key, Mapping) or (callable(key) and not _is_a_column(frame, key, key)):
        key = frame.index.map(key.get if isinstance(key, Mapping) else key)
    elif not isinstance(key, _ARRAYS | list):
        in_index = key not in frame.columns and key in frame.index.names
        if not in_index:
            return reader.series(key)
        key = frame.index.get_level_values(frame.index.names.index(key) if key is None else key)
    name = getattr(key, "name", None)
    if getattr(key, "ndim", 1) != 1 or len(key) != len(frame):
        raise CamError(
            f"A group key needs one value for each of the {len(frame)} rows, and this "
            f"{type(key).__name__} has the shape {getattr(key, 'shape', (len(key),))}."
        )
    key = key.to_flat_index() if isinstance(key, pd.MultiIndex) else key
    return pd.Series(key.values if isinstance(key, xr.DataArray) else key, name=name)


def _is_a_column(frame: pd.DataFrame, key: Any, label: Any) -> bool:
    """Whether the key is a column as it stands, which aux=... and describe then leave out."""
    if isinstance(key, pd.Grouper):
        key = key.key
    if not pd.api.types.is_hashable(label) or label not in frame.columns:
        return False
    if isinstance(key, pd.Series):
        return bool(key.equals(frame[label]))
    return pd.api.types.is_hashable(key) and bool(key == label)


def levels_of(
    reader: Reader, column: pd.Series, sort: bool = True, observed: bool = True, dropna: bool = True
) -> Key:
    if pd.api.types.infer_dtype(column) not in ("integer", "datetime", "period"):
        column = restore_dtype(column)
    codes, levels = reader.codes(column)
    if not observed and isinstance(column.dtype, pd.CategoricalDtype):
        unused = pd.CategoricalIndex(column.dtype.categories, dtype=column.dtype)
        levels = levels.append(unused[~unused.isin(column)])
    if sort:
        try:
            order = levels.argsort()
        except TypeError:
            order = levels.astype(str).argsort()
        codes, levels = np.append(np.argsort(order), -1).astype(np.int32)[codes], levels[order]
    if not dropna and (codes < 0).any():
        codes = np.where(codes < 0, len(levels), codes)
        levels = pd.Index(
            [*levels, pd.NaT if levels.dtype.kind in "mM" else np.nan], tupleize_cols=False
        )
    return Key(column.name, codes, levels, column.dtype)


def periods(grouper: pd.Grouper, times: pd.Series) -> Key:
    """Every period from the first to the last, empty ones too."""
    if not isinstance(times.dtype, pd.PeriodDtype):
        times = numpy_times(restore_dtype(times))
    if is_calendar(times):
        from xarray.groupers import TimeResampler

        options = grouper.closed, grouper.label, grouper.origin, grouper.offset
        resampler = TimeResampler(grouper.freq.freqstr, *options)
        return binned(times.name, times.to_numpy(object), resampler)[0]
    rows = np.flatnonzero(times.notna())
    rows = rows[times.iloc[rows].array.argsort(kind="stable")]
    check_periods(grouper.freq, times.iloc[rows[[0, -1] * bool(len(rows))]])
    # In the order of time, the periods' sizes say which rows they hold.
    plain = copy.copy(grouper)
    plain.key = plain.level = None
    try:
        sizes = pd.Series(rows, pd.Index(times.iloc[rows])).groupby(plain).size()
    except TypeError:
        name = "the index" if times.name is None else repr(times.name)
        raise CamError(
            f"Grouping by a frequency needs times, and {name} has the dtype {times.dtype}. "
            "Convert it with pd.to_datetime, or name the times as key=."
        ) from None
    codes = np.full(len(times), -1)
    codes[rows] = np.arange(len(sizes)).repeat(sizes)
    return Key(times.name, codes, sizes.index)


def check_periods(frequency: Any, ends: pd.Series) -> None:
    """From the first and the last time. Only periods of a fixed length can be too many."""
    if not isinstance(frequency, pd.offsets.Tick) or not len(ends) or not is_time(ends):
        return
    refuse_beyond(
        MAX_CELLS,
        np.ptp(seconds(ends)) * 1e9 / max(abs(frequency.nanos), 1),
        f"The frequency {frequency.freqstr!r} makes {{}} periods",
        "Choose a longer one; 'MS' is a month, and 'ms' a millisecond.",
    )


def binned(name: Hashable, values: Array, grouper: Any) -> tuple[Key, Array | None]:
    """By one of xarray's groupers or a frequency, with the empty bins.

    If the bins overlap, the key is for the values at the positions that it also gives.
    """
    from xarray.groupers import TimeResampler

    is_frequency, frequency = isinstance(grouper, str | pd.DateOffset | timedelta), None
    rows, dim = np.flatnonzero(pd.notna(values)), "time" if name is None else name
    rows = rows[np.argsort(values[rows], kind="stable")]
    with suppress(TypeError, ValueError):
        frequency = to_offset(grouper if is_frequency else getattr(grouper, "freq", None))
    check_periods(frequency, pd.Series(values[rows[[0, -1] * bool(len(rows))]]))
    places = xr.DataArray(rows, {dim: values[rows]}, [dim])
    try:
        grouped = places.groupby({dim: TimeResampler(grouper) if is_frequency else grouper})
        counts = grouped.count()
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise CamError(
            f"Cannot group {name!r} by {grouper!r}: {error}. Give times a frequency such as 'MS', "
            "or pass one of xarray's groupers."
        ) from error
    levels, codes = counts.get_index(*counts.dims), np.full(len(values), -1)
    members = {levels.get_loc(label): rows[each] for label, each in grouped.groups.items()}
    positions = np.concatenate([rows[:0], *members.values()])
    bins = np.repeat([*members], [*map(len, members.values())])
    if len(np.unique(positions)) < len(positions):
        return Key(counts.dims[0], bins, levels), positions
    codes[positions] = bins
    return Key(counts.dims[0], codes, levels), None
