"""Split rows into cells: the groups of a frame, or the grid cells of a Dataset."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._errors import CamError
from pandas_cam._estimators.base import Axis
from pandas_cam._input.columns import restore_dtype
from pandas_cam._input.labels import as_labels
from pandas_cam._input.reader import Reader
from pandas_cam._results.names import coordinate, dimension_names
from pandas_cam._typing import Array

MAX_CELLS = 5_000_000
# Rows in a batch of cells, padding included, times the variables.
BATCH_VALUES = 196_608


@dataclass
class Cells:
    # Each row's cell, or -1.
    codes: Array
    axis: Axis
    keys: list[Hashable]
    # Grid cells are often empty by nature, such as sea cells of a land field; groups are not.
    report_empty: bool = True

    def __post_init__(self) -> None:
        self.count = self.axis.size
        sizes = np.bincount(self.codes + 1, minlength=self.count + 1)
        # Small integers get NumPy's radix sort.
        small = self.codes.astype(np.int16) if self.count < 2**15 else self.codes
        self._order = np.argsort(small, kind="stable")
        self._starts, self.sizes = sizes.cumsum()[:-1], sizes[1:]

    def rows(self, cell: int) -> Array:
        return self._order[self._starts[cell] : self._starts[cell] + self.sizes[cell]]

    def batches(self, variables: int) -> Iterator[Array]:
        """Cells of similar size, so that little of a batch is padding."""
        cells = np.argsort(-self.sizes, kind="stable")[: np.count_nonzero(self.sizes)]
        start = 0
        while start < len(cells):
            # Each cell also holds square matrices, which outweigh a handful of rows.
            length = max(self.sizes[cells[start]], 8 * variables)
            stop = start + max(BATCH_VALUES // (length * variables), 1)
            yield cells[start:stop]
            start = stop

    def padded_rows(self, cells: Array) -> Array:
        steps = np.arange(self.sizes[cells].max())
        rows = self._order.take(self._starts[cells, None] + steps, mode="clip")
        return np.where(steps < self.sizes[cells, None], rows, -1)

    def name(self, cell: int) -> Any:
        """The key values of a cell, for messages."""
        values = []
        for dim, i in zip(
            self.axis.sizes, np.unravel_index(cell, [*self.axis.sizes.values()]), strict=True
        ):
            value = np.asarray(self.axis.coords[dim][1])[i] if dim in self.axis.coords else i
            values.append(
                value.item() if isinstance(value, np.number | np.str_ | np.bool_) else str(value)
            )
        return values[0] if len(values) == 1 else tuple(values)


def group_cells(reader: Reader, by: Any) -> Cells:
    """Cells for the keys of a groupby: columns, index levels or aligned Series."""
    keys = [by] if isinstance(by, pd.Series) else as_labels(by, reader.frame.columns)
    columns = [_key_values(reader, key) for key in keys]
    labels = ["group" if column.name is None else column.name for column in columns]
    if not keys or len(set(labels)) < len(labels):
        raise CamError(f"groupby needs one or more keys with distinct names, not {labels}.")
    axis, codes = Axis({}, {}), np.zeros(len(reader.frame), np.int64)
    keyless = np.zeros(len(codes), bool)
    for name, label, column in zip(dimension_names(labels), labels, columns, strict=True):
        key_codes, levels = _sorted_codes(reader, column)
        if not len(levels):
            raise CamError(f"The group key {label!r} has no values. Group by another column.")
        attrs = {} if name == label else {"long_name": str(label)}
        axis.sizes[name], axis.coords[name] = len(levels), ((name,), coordinate(levels), attrs)
        if axis.size > MAX_CELLS:
            raise CamError(
                f"The keys {labels} have over {MAX_CELLS:,} combinations. "
                "Use fewer keys, or join them into one column."
            )
        codes = codes * len(levels) + key_codes
        keyless |= key_codes < 0
    if keyless.any():
        codes[keyless] = -1
        lost = int(reader.frame[keyless].notna().any(axis=1).sum())
        if lost:
            reader.notes.append(
                f"{lost} row(s) have no value for the group key {', '.join(map(repr, labels))} and "
                "are in no group. Fill the key, for example with 'unknown', to keep them."
            )
    return Cells(codes, axis, labels)


def _key_values(reader: Reader, key: Any) -> pd.Series:
    frame = reader.frame
    if isinstance(key, pd.Series):
        if not key.index.equals(frame.index):
            raise CamError(f"The group key {key.name!r} must have the same index as the frame.")
        return key
    if pd.api.types.is_hashable(key) and key not in frame.columns and key in frame.index.names:
        return frame.index.get_level_values(key).to_series()
    return reader.series(key)


def _sorted_codes(reader: Reader, column: pd.Series) -> tuple[Array, pd.Index]:
    if column.dtype == object and pd.api.types.infer_dtype(column) != "integer":
        column = restore_dtype(column)
    codes, levels = reader.codes(column)
    try:
        order = levels.argsort()
    except TypeError:
        order = levels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], levels[order]
