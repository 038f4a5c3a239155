"""The keys of a groupby, as cells."""

from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._core.names import Axis, coordinate, dimension_names
from pandas_cam._errors import CamError
from pandas_cam._input.cells import GroupCells
from pandas_cam._input.columns import restore_dtype
from pandas_cam._input.labels import as_labels
from pandas_cam._input.reader import Reader
from pandas_cam._typing import Array

MAX_CELLS = 5_000_000


def group_cells(reader: Reader, by: Any) -> GroupCells:
    """Cells for the keys of a groupby: columns, index levels or aligned Series."""
    keys = [by] if isinstance(by, pd.Series) else as_labels(by, reader.frame.columns)
    columns = [_key_values(reader, key) for key in keys]
    labels = ["group" if column.name is None else column.name for column in columns]
    if not keys or len(set(labels)) < len(labels):
        raise CamError(f"groupby needs one or more keys with distinct names, not {labels}.")
    axis, codes = Axis({}, {}), np.zeros(len(reader.frame), np.int32)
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
        codes *= len(levels)
        codes += key_codes
        keyless |= key_codes < 0
    if keyless.any():
        codes[keyless] = -1
        lost = int(reader.frame[keyless].notna().any(axis=1).sum())
        if lost:
            reader.notes.append(
                f"{lost} row(s) have no value for the group key {', '.join(map(repr, labels))} and "
                "are in no group. Fill the key, for example with 'unknown', to keep them."
            )
    return GroupCells(codes, axis, labels)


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
    return np.append(np.argsort(order), -1).astype(np.int32)[codes], levels[order]
