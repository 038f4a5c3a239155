"""Count a frame's patterns of gaps, whole or by cell."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pandas_cam._core.census import Census, distinct
from pandas_cam._core.names import Axis
from pandas_cam._input.cells import Cells
from pandas_cam._input.labels import as_labels
from pandas_cam._input.reader import Reader
from pandas_cam._results.labelled import patterns_dataset


def count_patterns(reader: Reader, columns: Any, cells: Cells | None) -> xr.Dataset:
    positions, shown = pattern_columns(reader, columns, [] if cells is None else cells.keys)
    observed = np.array([reader.observed(position) for position in positions], bool)
    observed = observed.reshape(len(positions), len(reader.frame))
    labels = list(reader.frame.columns[positions])
    if cells is None:
        return patterns_dataset(*Census.of(observed[None]).table(), labels, shown, Axis({}, {}))
    codes = cells.codes
    inside = codes >= 0
    patterns, ids = distinct(observed[:, inside])
    size = len(patterns)
    counts = np.bincount(codes[inside] * size + ids, minlength=cells.count * size)
    counts = counts.reshape(cells.count, size)
    seen = counts.any(axis=0)
    return patterns_dataset(patterns[seen], counts[:, seen], labels, shown, cells.axis)


def pattern_columns(
    reader: Reader, columns: Any, keys: Sequence[Hashable]
) -> tuple[list[int], list[int]]:
    """Positions in the frame's order, which labels follow, and the order that was asked for."""
    everything = reader.frame.columns
    if columns is None or columns is ...:
        columns = [label for label in everything if label not in keys]
    asked = list(dict.fromkeys(map(reader.position, as_labels(columns, everything))))
    positions = sorted(asked)
    return positions, [positions.index(position) for position in asked]
