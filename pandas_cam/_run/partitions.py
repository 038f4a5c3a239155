"""Take one statistic through a Dask frame. All its groups share their passes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._cam.estimates import Estimates, merge
from pandas_cam._engine.batches import batches
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.partitions.keys import PartitionDesign, PartitionGroups
from pandas_cam._input.partitions.reader import PartitionReader
from pandas_cam._input.partitions.rows import Partitions, Reading
from pandas_cam._input.request import Request
from pandas_cam._run.cells import Collect, run_or_blank
from pandas_cam._typing import Array


def estimate(
    frame: Any,
    reader: Reader,
    request: Request,
    groups: PartitionGroups | None,
    collect: Collect,
    several: bool,
) -> Estimates:
    """If the call has ``several`` statistics, each group goes alone, so that their parts match."""
    statistic, options = request.statistic, request.options
    read, design = PartitionReader(frame, request, reader), None
    everyone = Partitions(frame, groups, Reading(read))
    request.prepare(everyone, read.layout, read.example(), groups.cells.count if groups else 1)
    if options.dependence or (groups and statistic.is_total):
        design = PartitionDesign(frame, request, read, groups, reader)

    def run(places: Array) -> Estimates:
        rows = replace(everyone, reading=Reading(read, design), places=places)
        if design is not None:
            rows.design = design.designs.get(places[0], rows.design)
        estimates = run_or_blank(request, rows, read.layout, lenient=groups is not None)
        collect(estimates, places, None)
        return estimates

    if groups is None:
        return run(np.zeros(1, int))
    batched = statistic.batch_rows == math.inf and not options.cell_by_cell
    filled, sizes = np.flatnonzero(groups.cells.sizes), groups.most_rows
    most_rows = math.inf if batched and not several else 0
    parts: list[Estimates] = []
    waiting, places = filled, list[Array]()
    while len(waiting):
        wave = list(batches(waiting, sizes, len(read.layout.variables), most_rows))
        done = everyone.each(run, wave)
        parts, places = parts + done, places + wave
        both = zip(wave, done, strict=True)
        waiting = np.concatenate([cells[np.flatnonzero(part.postponed)] for cells, part in both])
    return merge(parts, places, groups.cells.count, request.labels)
