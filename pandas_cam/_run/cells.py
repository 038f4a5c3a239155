"""Take one statistic through the cells, in batches where it can; or count their patterns."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.report import Report, blank, merge
from pandas_cam._engine.census import Census, distinct
from pandas_cam._engine.rows import Layout
from pandas_cam._engine.table import Table
from pandas_cam._errors import MAX_ESTIMATES, CamError, NotEstimableError, refuse_beyond
from pandas_cam._input.groups import Cells
from pandas_cam._input.reader import Reader, as_labels
from pandas_cam._progress import steps
from pandas_cam._run.dependence import PanelWatch, SerialWatch
from pandas_cam._run.imputation import model_share, with_model
from pandas_cam._run.request import Request
from pandas_cam._run.support import SupportWatch

# Rows in a batch, padding included, times the variables. Between these limits a batch is a
# sixteenth of all the cells, so that work arrays stay smaller than the data.
MIN_BATCH_VALUES, BATCH_VALUES = 131_072, 400_000
# Takes each part as it is made: its estimates, its cells, and names for its rows (cell, row).
Collect = Callable[[Report, Array, Array | None], None]


def estimate(
    reader: Reader, request: Request, cells: Cells | None, lenient: bool, collect: Collect
) -> Report:
    """One statistic. If ``lenient``, or among cells, too few rows give NaN and not an error."""
    statistic, options = request.statistic, request.options
    if options.method.imputes and statistic.shifts:
        raise CamError("shift= moves the default's predictions. Leave out method='imputation'.")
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

    def in_one_cell(table: Table, rows: Array | None, lenient: bool) -> Report:
        run = partial(statistic.run, table, table.layout, options)
        if (share := model_share(table, request, table.layout)[0]) >= 0:
            run = partial(with_model, request, reader, table, rows, share)
        report = run_or_blank(request, table.layout, lenient, run)
        if statistic.counts_events:
            counts = statistic.counts(statistic.own_rows(table)[1])
            report.fields |= {name: values[None] for name, values in counts.items()}
        return report

    if cells is None:
        estimates = in_one_cell(table, None, lenient)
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
    statistic.preview(tables, options)
    alone = options.cell_by_cell - ({"serial="} if cells.aligned else set())
    most_rows = 0 if alone else statistic.batch_rows

    singly: set[int] = set()

    def run(place: Array) -> Report:
        rows = cells.rows(place)
        if len(rows) == 1:
            report = in_one_cell(cells.table(table, place[0], rows[0], dependent), rows[0], True)
        else:
            at_once = partial(statistic.run, batch := table.batch(rows), table.layout, options)
            report = run_or_blank(request, table.layout, True, at_once)
            # The model fills one cell at a time.
            handed = model_share(batch, request, table.layout) > 0
            singly.update(place[handed].tolist())
            report.postponed |= handed
            report.blank(handed[:, None])
        collect(report, place, cells.units(rows))
        watch.add(report, statistic, table, rows)
        support.add(report, table, place, rows)
        report.covariance = report.influences = None
        return report

    def each(wave: list[Array]) -> list[Report]:
        return [
            run(wave[i]) for i in steps(len(wave), "batches of groups" if most_rows else "groups")
        ]

    merged = in_batches(each, cells.sizes, len(table.arrays), most_rows, request.labels, singly)
    merged.notes += watch.notes()
    support.report(merged)
    tiny = filled[
        (merged.n_complete == cells.sizes)[filled] & (cells.sizes[filled] < statistic.needed)
    ]
    if statistic.in_pandas and table.weights is None and len(tiny):
        rows = cells.rows(tiny)
        values = reader.series(*statistic.columns).iloc[rows[rows >= 0]].astype(float)
        plain = values.groupby(np.nonzero(rows >= 0)[0]).agg(statistic.in_pandas)
        merged.fields["estimate"][tiny, 0] = merged.fields["cc_estimate"][tiny, 0] = plain
    return merged


def in_batches(
    run: Callable[[list[Array]], list[Report]],
    sizes: Array,
    variables: int,
    most_rows: float,
    labels: tuple[Hashable, ...],
    singly: Collection[int] = (),
) -> Report:
    """``run`` some batches of the cells that have rows, and again those that were postponed.

    It may add cells to those that must go ``singly``.
    """
    parts, places, waiting = list[Report](), list[Array](), np.flatnonzero(sizes)
    while len(waiting):
        # Most cells that were postponed wait for a response model, which triples the work arrays.
        alone = np.isin(waiting, [*singly])
        wave = [*_batches(waiting[~alone], sizes, variables, most_rows, work=3 if parts else 1)]
        wave += list(waiting[alone, None])
        done = run(wave)
        parts, places = parts + done, places + wave
        both = zip(wave, done, strict=True)
        waiting = np.concatenate([cells[np.flatnonzero(part.postponed)] for cells, part in both])
    return merge(parts, places, len(sizes), labels)


def _batches(
    cells: Array, sizes: Array, variables: int, most_rows: float, work: int
) -> Iterator[Array]:
    """Some ``cells``, given the sizes of all. One with over ``most_rows`` goes alone."""
    cells, start = cells[np.argsort(-sizes[cells], kind="stable")], 0
    room = np.clip(sizes.sum() * variables // 16, MIN_BATCH_VALUES, BATCH_VALUES) // work
    while start < len(cells):
        # Each cell also holds square matrices, which outweigh a handful of rows.
        length = max(sizes[cells[start]], 8 * variables)
        count = max(room // (length * variables), 1) if sizes[cells[start]] <= most_rows else 1
        yield cells[start : start + count]
        start += count


def run_or_blank(
    request: Request, layout: Layout, lenient: bool, run: Callable[[], Report]
) -> Report:
    try:
        return run()
    except NotEstimableError as error:
        if not lenient:
            raise
        estimates = blank(layout.labels, request.statistic.axis.size, error.rows)
        if request.statistic.tested:
            estimates.fields["pvalue"] = estimates.fields["se"].copy()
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
