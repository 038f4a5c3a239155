"""The first passes over the rows: who is in the baseline, and who is compared with whom."""

import numpy as np

from pandas_cam._cam.blocks import baseline_weights, without_gaps
from pandas_cam._cam.census import Census
from pandas_cam._cam.patterns import choose_sets
from pandas_cam._cam.plan import Plan
from pandas_cam._core.filling import fill_helpers
from pandas_cam._engine.condense import condense
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import apply, divide
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._outcome_model.winsorising import fence
from pandas_cam._response_model.choice import reweight
from pandas_cam._typing import Array
from pandas_cam._variance.design import Counts
from pandas_cam._variance.survey import Survey


def make_plan(
    rows: Rows, layout: Layout, options: Options, order: int = 1, needed: int = 2
) -> Plan:
    """Count the patterns and choose the sets. ``order`` rows make one term of the statistic."""
    width = len(layout.labels)
    required = list(range(width)) if options.classic else layout.own
    reweighting = unfilled = None
    rows, clipped, wild, ends = fence(rows, layout, options)
    if options.response is not None and (found := reweight(rows, layout, required, options)):
        unfilled, clipped, (rows, reweighting) = rows, False, found
        rows = fill_helpers(rows, layout, reweighting)
    census, sums, weight, counts = _take_stock(rows, width, required)
    alike = None if reweighting is None else reweighting.columns
    sets = choose_sets(*census.table(), layout, options, order, alike)
    if len(sets.n_baseline) == 1 and sets.n_baseline[0] < needed:
        labels = [layout.labels[i] for i in sorted(required)]
        remedy = "method='pooled', fewer helpers" if options.classic else "fewer columns"
        raise NotEstimableError(
            f"Too few complete rows: {sets.n_baseline[0]} observe {listing(labels)}, and at "
            f"least {needed} must. Use {remedy} or more data.",
            sets.n_baseline[0],
        )
    centre = divide(sums, weight)
    weighted = options.weights is not None or reweighting is not None
    return Plan(
        rows, layout, options, sets, centre, reweighting, needed, weighted, ends, counts,
        unfilled=unfilled, clipped=clipped, wild=wild,
    )  # fmt: skip


def _take_stock(
    rows: Rows, width: int, required: list[int]
) -> tuple[Census, Array, Array, Counts | None]:
    """The patterns, each variable's sum and weight in the baseline, and the design's counts."""
    survey = rows.design if isinstance(rows.design, Survey) else None

    def census(chunk: Chunk) -> Census:
        return Census.of(~np.isnan(chunk.values[:, :width]), chunk.repeats)

    def sums(chunk: Chunk) -> tuple[Array, Array]:
        (values, seen), own = without_gaps(chunk.values), baseline_weights(chunk, required)
        own = own if chunk.repeats is None else own * chunk.repeats
        return apply(values, own), apply(seen.astype(float), own)

    def counts(chunk: Chunk) -> Counts | None:
        return None if survey is None else survey.count(chunk, baseline_weights(chunk, required))

    if (stand_ins := condense(rows, width)) is None:
        return rows.total(lambda chunk: (census(chunk), *sums(chunk), counts(chunk)))
    counted = None if survey is None else rows.total(counts)
    return census(stand_ins.plain), *sums(stand_ins.weighted), counted
