"""Carry a call from a frame to a labelled result, cell by cell and column by column."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pandas_cam._core.census import Census, distinct
from pandas_cam._core.estimates import Estimates, blank, merge
from pandas_cam._core.names import Axis
from pandas_cam._core.rows import Table
from pandas_cam._errors import NotEstimableError
from pandas_cam._estimators.base import Statistic
from pandas_cam._input.cells import Cells
from pandas_cam._input.labels import as_labels
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._options import Options
from pandas_cam._progress import steps
from pandas_cam._results.labelled import patterns_dataset


def estimate(reader: Reader, request: Request, cells: Cells | None, lenient: bool) -> Estimates:
    """One statistic. If ``lenient``, or among cells, too few rows give NaN and not an error."""
    statistic, options = request.statistic, request.options
    table = request.read(reader)
    statistic.prepare(table, table.layout, options, 1 if cells is None else cells.count)
    if cells is None and not lenient:
        return statistic.run(table, table.layout, options)
    if cells is None:
        return _or_blank(statistic, table, options)

    if statistic.batches and not options.needing_all_rows:
        places = list(cells.batches(len(table.arrays)))
    else:
        places = list(cells.sizes.nonzero()[0][:, None])
    parts = []
    for step in steps(len(places), "groups", statistic.progress):
        place = places[step]
        if len(place) == 1:
            parts.append(_or_blank(statistic, table.take(cells.rows(place)[0]), options))
        else:
            batch = table.batch(cells.rows(place))
            parts.append(statistic.run(batch, table.layout, options))
    return merge(parts, places, cells.count, request.labels)


def _or_blank(statistic: Statistic, table: Table, options: Options) -> Estimates:
    try:
        return statistic.run(table, table.layout, options)
    except NotEstimableError as error:
        found = blank(table.layout.labels, statistic.axis.size, error.rows)
        found.reason = str(error)
        return found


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
