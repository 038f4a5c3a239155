"""Take one statistic through the cells, in batches where it can; or count their patterns."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.estimates import Estimates, blank, merge
from pandas_cam._engine.census import Census, distinct
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._errors import MAX_ESTIMATES, NotEstimableError, refuse_beyond
from pandas_cam._input.cells.cells import Cells, batches
from pandas_cam._input.columns.reader import Reader, as_labels
from pandas_cam._input.request import Request
from pandas_cam._progress import steps
from pandas_cam._run.checks.dependence import PanelWatch, SerialWatch
from pandas_cam._run.checks.support import SupportWatch
from pandas_cam._statistics.curves.curve import Curve

# Takes each part as it is made: its estimates, its cells, and names for its rows (cell, row).
Collect = Callable[[Estimates, Array, Array | None], None]


def estimate(
    reader: Reader, request: Request, cells: Cells | None, lenient: bool, collect: Collect
) -> Estimates:
    """One statistic. If ``lenient``, or among cells, too few rows give NaN and not an error."""
    statistic, options = request.statistic, request.options
    table = request.read(reader)
    request.prepare(table, table.layout, reader, 1 if cells is None else cells.count)
    refuse_beyond(
        MAX_ESTIMATES,
        statistic.axis.size * (1 if cells is None else cells.count),
        "The result would have {} estimates",
        "Use fewer groups, or take them a part at a time.",
    )
    watch = (PanelWatch if options.serial else SerialWatch)(reader, options)
    support = SupportWatch(reader, options, cells)
    if cells is None:
        estimates = run_or_blank(request, table, table.layout, lenient)
        collect(estimates, np.zeros(1, int), None)
        watch.add(estimates, statistic, table, None)
        support.add(estimates, table, np.zeros(1, int), None)
        estimates.notes += watch.notes()
        support.report(estimates)
        # The influences hold on to their rows.
        estimates.covariance = estimates.influences = None
        return estimates

    dependent = bool(options.dependence)
    table = replace(table, design=cells.shared_design(table, dependent))
    filled = np.flatnonzero(cells.sizes)
    tables = (
        cells.table(table, int(cell), cells.rows(np.array([cell]))[0], dependent) for cell in filled
    )
    if isinstance(statistic, Curve):
        statistic.preview(tables, options)
    alone = options.cell_by_cell - ({"serial="} if cells.aligned else set())
    most_rows = 0 if alone else statistic.batch_rows
    parts: list[Estimates] = []
    waiting, places = filled, []
    while len(waiting):
        # Most cells that were postponed wait for a response model, which triples the work arrays.
        work = 3 if parts else 1
        batched = list(batches(waiting, cells.sizes, len(table.arrays), most_rows, work))
        waiting = filled[:0]
        for step in steps(len(batched), "batches of groups" if most_rows else "groups"):
            rows = cells.rows(place := batched[step])
            batch: Rows
            if len(rows) > 1:
                batch = table.batch(rows)
            else:
                batch = cells.table(table, place[0], rows[0], dependent)
            estimates = run_or_blank(request, batch, table.layout, lenient=True)
            collect(estimates, place, cells.units(rows))
            watch.add(estimates, statistic, table, rows)
            support.add(estimates, table, place, rows)
            estimates.covariance = estimates.influences = None
            parts.append(estimates)
            places.append(place)
            waiting = np.append(waiting, place[np.flatnonzero(estimates.postponed)])
    merged = merge(parts, places, cells.count, request.labels)
    merged.notes += watch.notes()
    support.report(merged)
    return merged


def run_or_blank(request: Request, rows: Rows, layout: Layout, lenient: bool) -> Estimates:
    statistic = request.statistic
    try:
        return statistic.run(rows, layout, request.options)
    except NotEstimableError as error:
        if not lenient:
            raise
        estimates = blank(layout.labels, statistic.axis.size, error.rows)
        estimates.fields |= {name: estimates.fields["se"].copy() for name in statistic.more_fields}
        estimates.reason = str(error)
        return estimates


def census_by_cell(reader: Reader, positions: Sequence[int], cells: Cells | None) -> Census:
    observed = np.array([reader.observed(position) for position in positions], bool)
    observed = observed.reshape(len(positions), len(reader.frame))
    if cells is None:
        return Census.of(observed[None])
    codes = cells.codes
    inside = codes >= 0
    patterns, ids = distinct(observed[:, inside])
    size = len(patterns)
    counts = np.bincount(codes[inside] * size + ids, minlength=cells.count * size)
    counts = counts.reshape(cells.count, size)
    seen = counts.any(axis=0)
    return Census([(patterns[seen], counts[:, seen])])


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
