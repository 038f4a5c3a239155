"""Take one statistic through the cells, in batches where it can."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pandas_cam._cam.estimates import Estimates, blank, merge
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.rows import Rows
from pandas_cam._errors import NotEstimableError
from pandas_cam._input.cells import Cells
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._progress import steps
from pandas_cam._run.batches import batches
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
        found = run_or_blank(request, table, table.layout, lenient)
        collect(found, np.zeros(1, int), None)
        watch.add(found, statistic, table, None)
        support.add(found, table, np.zeros(1, int), None)
        found.notes += watch.notes() + support.notes()
        # The influences hold on to their rows.
        found.covariance = found.influences = None
        return found

    dependent = bool(options.dependence)
    table = replace(table, design=cells.shared_design(table, dependent))
    filled = np.flatnonzero(cells.sizes)
    tables = (
        cells.table(table, int(cell), cells.rows(np.array([cell]))[0], dependent) for cell in filled
    )
    statistic.preview(tables, options)
    alone = options.cell_by_cell - ({"serial="} if cells.aligned else set())
    most_rows = statistic.batch_rows if statistic.batches and not alone else 0
    parts: list[Estimates] = []
    waiting, places = filled, []
    while len(waiting):
        # Most cells that were postponed wait for a response model, which doubles the work arrays.
        work = 2 if parts else 1
        batched = list(batches(waiting, cells.sizes, len(table.arrays), most_rows, work))
        waiting = filled[:0]
        for step in steps(len(batched), "batches of groups" if most_rows else "groups"):
            rows = cells.rows(place := batched[step])
            own: Rows
            if len(rows) > 1:
                own = table.batch(rows)
            else:
                own = cells.table(table, place[0], rows[0], dependent)
            found = run_or_blank(request, own, table.layout, lenient=True)
            collect(found, place, cells.units(rows))
            watch.add(found, statistic, table, rows)
            support.add(found, table, place, rows)
            found.covariance = found.influences = None
            parts.append(found)
            places.append(place)
            waiting = np.append(waiting, place[np.flatnonzero(found.postponed)])
    merged = merge(parts, places, cells.count, request.labels)
    merged.notes += watch.notes() + support.notes()
    return merged


def run_or_blank(request: Request, rows: Rows, layout: Layout, lenient: bool) -> Estimates:
    statistic = request.statistic
    try:
        return statistic.run(rows, layout, request.options)
    except NotEstimableError as error:
        if not lenient:
            raise
        found = blank(layout.labels, statistic.axis.size, error.rows)
        found.fields |= {name: found.fields["se"].copy() for name in statistic.more_fields}
        found.reason = str(error)
        return found
