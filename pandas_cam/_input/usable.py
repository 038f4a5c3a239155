"""Decide which columns can serve as helpers when the caller names none."""

import re
from collections.abc import Collection, Hashable

import numpy as np

from pandas_cam._errors import CamError
from pandas_cam._input.columns import Column
from pandas_cam._input.reader import Reader

# With fewer rows, a column of distinct values proves nothing.
_MIN_ROWS = 20
_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key)|unnamed: \d+|index|rownames)|.*[a-z](ID|Id)")


def usable_columns(
    reader: Reader, reserved: Collection[Hashable]
) -> tuple[list[Hashable], dict[Hashable, str]]:
    """The usable columns, and the reason for leaving out each of the others."""
    usable, left_out = [], {}
    for label in reader.frame.columns:
        if label in reserved:
            continue
        if label not in reader.objections:
            try:
                reader.objections[label] = _objection(reader.column(label))
            except CamError as error:
                reader.objections[label] = str(error)
        if reason := reader.objections[label]:
            left_out[label] = reason
        else:
            usable.append(label)
    return usable, left_out


def _objection(column: Column) -> str | None:
    values = np.asarray(column.values[:], float)
    values = values[~np.isnan(values)]
    if not len(values):
        return f"Column {column.label!r} is empty."
    if column.kind == "category" and len(column.levels) > max(len(values), _MIN_ROWS) / 2:
        return f"Column {column.label!r} looks like an identifier or free text."
    if column.kind == "number" and (values == values.round()).all():
        named = isinstance(column.label, str) and _ID_NAME.fullmatch(column.label.strip())
        serial = (
            len(values) >= _MIN_ROWS
            and np.ptp(values) < 2 * len(values)
            and len(np.unique(values)) == len(values)
        )
        if named or serial:
            return f"Column {column.label!r} looks like an identifier."
    return None


def left_out_note(left_out: dict[Hashable, str]) -> str:
    return (
        f"Left out: {', '.join(map(repr, left_out))}. {' '.join(left_out.values())} "
        "Name the columns that you want to choose for yourself."
    )
