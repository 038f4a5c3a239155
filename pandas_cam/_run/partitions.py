"""Take one statistic through a Dask frame. All its groups share their passes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._cam.estimates import Estimates, merge
from pandas_cam._input.partition_keys import PartitionDesign, PartitionGroups
from pandas_cam._input.partition_reader import PartitionReader
from pandas_cam._input.partitions import Partitions, Reading
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._run.batches import batches
from pandas_cam._run.cells import Collect, run_or_blank
from pandas_cam._typing import Array

# The statistics of one call must have the same batches, whatever their variables.
_USUAL_VARIABLES = 6


def estimate(
    frame: Any, reader: Reader, request: Request, groups: PartitionGroups | None, collect: Collect
) -> Estimates:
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
        found = run_or_blank(request, rows, read.layout, lenient=groups is not None)
        collect(found, places, None)
        return found

    if groups is None:
        return run(np.zeros(1, int))
    batched = statistic.batches and statistic.batch_rows == math.inf and not options.cell_by_cell
    filled, sizes = np.flatnonzero(groups.cells.sizes), groups.most_rows
    places = list(batches(filled, sizes, _USUAL_VARIABLES, math.inf if batched else 0))
    return merge(everyone.each(run, places), places, groups.cells.count, request.labels)
