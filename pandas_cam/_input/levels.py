"""A column as categories to be counted."""

from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._errors import ColumnTypeError, NotEstimableError
from pandas_cam._input import text
from pandas_cam._input.columns import MAX_LEVELS, Column, encode
from pandas_cam._typing import Array


def indicators(series: pd.Series, column: Column) -> tuple[list[Any], list[Any]]:
    """The levels, and for each an array of zeros and ones with the column's gaps."""
    if column.kind == "category":
        levels = column.levels
        if isinstance(series.dtype, pd.CategoricalDtype):
            # As in value_counts, a declared category counts even if no row has it.
            declared = [level for level in series.dtype.categories if not text.is_blank(level)]
            levels = declared if len(declared) <= MAX_LEVELS else levels
        coded = column if levels == column.levels else encode(series, levels)
    else:
        values = np.asarray(column.values[:], float)
        found = np.array([0.0, 1.0]) if column.kind == "boolean" else _codes(column, values)
        coded = encode(pd.Series(values), found.tolist())
        whole = (found == found.round()).all() and np.abs(found).max(initial=0) < 2**53
        levels = found.astype(
            bool if column.kind == "boolean" else int if whole else float
        ).tolist()
    if not levels:
        raise NotEstimableError(f"Column {column.label!r} is empty, so it has no categories.")
    return levels, [coded.values.indicator(code) for code in range(len(levels))]


def _codes(column: Column, values: Array) -> Array:
    found = np.unique(values[~np.isnan(values)])
    if column.kind == "time" or len(found) > MAX_LEVELS:
        held = "times" if column.kind == "time" else f"over {MAX_LEVELS} different numbers"
        raise ColumnTypeError(
            f"Column {column.label!r} holds {held}, and proportions needs categories. "
            "Group its values first, as pd.cut does."
        )
    return found
