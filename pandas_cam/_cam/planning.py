"""The first passes over the rows: who is complete, with what chance, and who is compared."""

from dataclasses import replace

import numpy as np

from pandas_cam._cam.blocks import Block, baseline_weights
from pandas_cam._cam.census import Census
from pandas_cam._cam.patterns import Wanted, choose_sets
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.condense import condense
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import apply, cross, divide, without_gaps
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._outcome_model.winsorising import fence
from pandas_cam._response_model.choice import choose_response
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import ResponseModel
from pandas_cam._typing import Array
from pandas_cam._variance.design import Counts
from pandas_cam._variance.survey import Survey


def make_plan(
    rows: Rows,
    layout: Layout,
    options: Options,
    order: int = 1,
    needed: int = 2,
    pools: bool = False,
) -> Plan:
    """Count the patterns, and choose the response model and the sets.

    ``order`` rows make one term of the statistic, which ``pools`` if its controls can.
    """
    width = len(layout.labels)
    required = list(range(width)) if options.classic else layout.own
    rows, clipped, wild, ends, scatter = fence(rows, layout, options)
    census, sums, weight, counts = _take_stock(rows, width, required)
    patterns, n = census.table()
    overlap = Overlap(patterns, n * patterns.any(axis=1))
    complete = overlap.complete(required)
    if len(complete) == 1 and complete[0] < needed:
        labels = [layout.labels[i] for i in sorted(required)]
        remedy = "method='pooled', fewer helpers" if options.classic else "fewer columns"
        raise NotEstimableError(
            f"Too few complete rows: {complete[0]} observe {listing(labels)}, and at "
            f"least {needed} must. Use {remedy} or more data.",
            complete[0],
        )

    choice = choose_response(rows, layout, required, overlap, scatter, options)

    def plan_with(response: ResponseModel | None, pools: bool, usable: Array) -> Plan:
        asked = Wanted(order, choice.steps, usable, pools, response is not None)
        sets = choose_sets(patterns, n, layout, options, asked)
        return _with_totals(
            Plan(
                rows, layout, options, sets, divide(sums, weight), weight[:, layout.own[0]], needed,
                ends, scatter, overlap, counts, response, clipped=clipped, wild=wild,
                postponed=choice.postponed,
            )
        )  # fmt: skip

    plan = plan_with(choice.model, pools and options.pools, choice.usable)
    if not choice.adjusted:
        return plan
    usable = choice.usable | (choice.asked_for is None)
    return replace(plan, complete_cases=plan_with(choice.asked_for, False, usable))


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


def _with_totals(plan: Plan) -> Plan:
    """With the means under the response model's weights, and each pattern's total weight."""
    patterns, reweighted = plan.sets.patterns, plan.response is not None
    if patterns is None and not reweighted:
        return plan

    def summarise(block: Block) -> tuple[Array | None, ...]:
        near = far = sums = weights = None
        if block.has_near and reweighted:
            alike = block.seen.shape[2] == 1
            base = block.base.sum(axis=1, keepdims=True) if alike else block.base
            sums, weights = apply(block.values, block.base), apply(block.seen * 1.0, base)
        if block.has_near and patterns is not None:
            near = cross(block.counted(block.fitting), block.odds)
        if block.has_far and patterns is not None:
            far = cross(block.counted(block.far), block.of_pattern)
        return sums, weights, near, far

    sums, weights, near, far = plan.condensed.total(summarise)
    if reweighted:
        counts = plan.counts and plan.counts._replace(base_weight=weights[0, plan.layout.own[0]])
        centre = plan.centre + divide(sums, weights)
        plan = replace(plan, centre=centre, counts=counts, clipped=False)
    if patterns is not None:
        totals = (np.zeros(patterns.n.shape) if each is None else each for each in (near, far))
        plan = replace(plan, pattern_totals=tuple(totals))
    return plan
