"""Sort a chunk's rows by pattern, after which no step has to look for gaps."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from pandas_cam._typing import Array

# With more columns that have gaps, patterns are too many for sorting to pay.
MAX_GAPPY_COLUMNS = 4


class Alike(NamedTuple):
    """Rows that share a pattern."""

    rows: Array
    # Which variables they observe.
    seen: Array
    variables: list[Array]

    def fill(self, variable: int, out: Array) -> None:
        """Write one variable's values on these rows."""
        # The default mode would copy the result through a buffer.
        self.variables[variable].take(self.rows, out=out, mode="wrap")


def sort_by_pattern(variables: list[Array], columns: int) -> list[Alike] | None:
    """The rows of each pattern of the first ``columns`` variables; None if there are too many."""
    found = (gaps for gaps in map(np.isnan, variables[:columns]) if gaps.any())
    gappy = [*islice(found, MAX_GAPPY_COLUMNS + 1)]
    if len(gappy) > MAX_GAPPY_COLUMNS:
        return None
    masks = [~gappy[0], gappy[0]] if gappy else [np.ones(len(variables[0]), bool)]
    for gaps in gappy[1:]:
        masks = [part for mask in masks for part in (mask & ~gaps, mask & gaps)]
    return [
        Alike(rows, ~np.isnan([variable[rows[0]] for variable in variables]), variables)
        for mask in masks
        if len(rows := mask.nonzero()[0])
    ]
