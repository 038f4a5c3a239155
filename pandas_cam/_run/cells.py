"""Take one statistic through the cells, in batches where it can."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pandas_cam._core.estimates import Estimates, blank, merge
from pandas_cam._core.rows import Table
from pandas_cam._errors import NotEstimableError
from pandas_cam._estimators.base import Statistic
from pandas_cam._input.cells import Cells
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._options import Options
from pandas_cam._progress import steps
from pandas_cam._run.serial_watch import SerialWatch
from pandas_cam._run.support_watch import SupportWatch
from pandas_cam._typing import Array

# Takes each part as it is made: its estimates, its cells, and names for its rows (cell, row).
Collect = Callable[[Estimates, Array, Array | None], None]


def estimate(
    reader: Reader, request: Request, cells: Cells | None, lenient: bool, collect: Collect
) -> Estimates:
    """One statistic. If ``lenient``, or among cells, too few rows give NaN and not an error."""
    statistic, options = request.statistic, request.options
    table = request.read(reader)
    request.prepare(table, table.layout, reader, 1 if cells is None else cells.count)
    watch, support = SerialWatch(reader.clock, options), SupportWatch(reader, options, cells)
    if cells is None:
        found = _or_blank(statistic, table, options, lenient)
        collect(found, np.zeros(1, int), None)
        watch.add(found, statistic, table, None)
        support.add(found, table, np.zeros(1, int), None)
        found.notes += watch.notes() + support.notes()
        # The influences hold on to their rows.
        found.covariance = found.influences = None
        return found

    dependent = bool(options.dependence)
    table = replace(table, design=cells.shared_design(table, dependent))
    filled = cells.sizes.nonzero()[0][:, None]
    tables = (cells.table(table, cell[0], cells.rows(cell)[0], dependent) for cell in filled)
    statistic.preview(tables, options)
    alone = set(options.needing_all_rows) - ({"serial="} if cells.aligned else set())
    if statistic.batches and not alone:
        places = list(cells.batches(len(table.arrays)))
    else:
        places = list(filled)
    parts = []
    for step in steps(len(places), "groups", statistic.progress):
        rows = cells.rows(places[step])
        if len(rows) == 1:
            own = cells.table(table, places[step][0], rows[0], dependent)
            found = _or_blank(statistic, own, options, True)
        else:
            found = statistic.run(table.batch(rows), table.layout, options)
        collect(found, places[step], cells.units(rows))
        watch.add(found, statistic, table, rows)
        support.add(found, table, places[step], rows)
        found.covariance = found.influences = None
        parts.append(found)
    merged = merge(parts, places, cells.count, request.labels)
    merged.notes += watch.notes() + support.notes()
    return merged


def _or_blank(statistic: Statistic, table: Table, options: Options, lenient: bool) -> Estimates:
    try:
        return statistic.run(table, table.layout, options)
    except NotEstimableError as error:
        if not lenient:
            raise
        found = blank(table.layout.labels, statistic.axis.size, error.rows)
        found.fields |= {name: found.fields["se"].copy() for name in statistic.more_fields}
        found.reason = str(error)
        return found
