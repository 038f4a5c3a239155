"""The first passes over the rows: which are complete, with what chance, and which are compared."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, zero_filled
from pandas_cam._engine.census import Census, distinct
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._engine.sufficient import sufficient_rows
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.guards import WildValues, winsorise
from pandas_cam._plan.patterns import Wanted, choose_patterns
from pandas_cam._plan.plan import Data, Diagnostics, Plan
from pandas_cam._plan.terms import Added, Findings, find_terms
from pandas_cam._response_model.choice import Missingness, choose_response
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import Inputs, ResponseModel
from pandas_cam._variance.design import Counts


def make_plan(
    rows: Rows,
    layout: Layout,
    options: Options,
    order: int = 1,
    needed: int = 2,
    pools: bool = False,
) -> Plan:
    """Count the patterns, and choose the response model and the sets.

    The statistic has terms of ``order`` rows each, and ``needed`` complete rows or more. It
    ``pools`` if its controls can be averaged over patterns.
    """
    plain, observed, counts, wild = _measure(rows, layout, options)
    overlap = Overlap(observed, counts * observed.any(axis=1))
    n_complete = overlap.complete(layout.required)
    if len(n_complete) == 1 and n_complete[0] < needed:
        raise _too_few(layout, n_complete[0], needed)

    inputs = Inputs.of(rows, layout, options)
    missingness = Missingness.of(plain.rows, inputs, overlap, plain.scatter, options)
    findings = find_terms(rows, missingness, options)
    alike = _most_alike(findings, missingness, overlap.steps(inputs.required))
    added, data = Added.of(findings, alike, layout, options), plain
    if added.variables:
        extended = layout.extend(added.variables)
        derived = rows.mapped(lambda part: part.derive(added.variables, added))
        data = _measure(derived, extended, options, findings.evidence(inputs.width))[0]
        missingness = missingness._replace(inputs=inputs.with_terms(extended))
    choice = choose_response(data.rows, missingness, added.by_step, data.scatter, options)
    diagnostics = Diagnostics(n_complete < needed, ~alike, wild, added.found(), findings.pvalue)

    def plan_with(data: Data, response: ResponseModel | None, pools: bool, usable: Array) -> Plan:
        counted = overlap if response is None else missingness.overlap
        steps = np.asarray(counted.steps(inputs.required)[alike, : inputs.width].any(axis=0))
        wanted = Wanted(order, pools, steps, np.asarray(usable[alike].all(axis=0)), response)
        shown = (overlap, counts) if options.response else (counted, counted.counts)
        patterns = choose_patterns(*shown, data.layout, options, wanted)
        return _with_totals(Plan(data, patterns, response, options, diagnostics))

    plan = plan_with(data, choice.model, pools and options.pools, choice.usable)
    if not choice.adjusted:
        return plan
    usable = choice.usable | (choice.asked_for is None)
    return replace(plan, complete_cases=plan_with(plain, choice.asked_for, False, usable))


def _measure(
    rows: Rows, layout: Layout, options: Options, evidence: Array | None = None
) -> tuple[Data, Array, Array, dict[Hashable, WildValues]]:
    """The guarded rows; their patterns and the counts of those; and what was wild."""
    rows, winsorised, wild, complete_range, scatter = winsorise(rows, layout, options, evidence)
    census, sums, weights, design_counts = _count(rows, layout)
    means, weight = divide(sums, weights), weights[:, layout.analysis[0]]
    data = Data(rows, layout, means, weight, complete_range, scatter, design_counts, winsorised)
    return data, *census.table(), wild


def _most_alike(findings: Findings, missingness: Missingness, steps: Array) -> Array:
    """The cells of a batch that call for the same kind of plan as most. The others must wait."""
    if len(steps) == 1:
        return np.ones(1, bool)
    optional = ~missingness.inputs.layout.mask(missingness.inputs.required)
    counted = missingness.overlap.steps(missingness.inputs.required)
    # Fitted weights make a plan so much dearer that a few more terms no longer matter.
    has_terms = findings.any
    kinds = findings.waiting, has_terms[:, 0], has_terms.any(axis=1), missingness.follows
    ids = distinct(np.column_stack([*kinds, steps & optional, counted & optional]).T)[1]
    return ids == np.bincount(ids, ~findings.waiting).argmax()


def _too_few(layout: Layout, rows: int, needed: int) -> NotEstimableError:
    labels = [layout.labels[i] for i in sorted(layout.required)]
    with_auxiliary = set(layout.required) > set(layout.analysis)
    remedy = "method='pooled', fewer auxiliary variables" if with_auxiliary else "fewer columns"
    return NotEstimableError(
        f"Too few complete rows: {rows} observe {listing(labels)}, and at least {needed} must. "
        f"Use {remedy} or more data.",
        rows,
    )


def _count(rows: Rows, layout: Layout) -> tuple[Census, Array, Array, Counts | None]:
    """The patterns; each variable's sum and weight in the complete rows; the design's counts."""
    width, required = len(layout.labels), layout.required
    survey = rows.design if rows.design.counts_units else None

    def census(chunk: Chunk) -> Census:
        return Census.of(~np.isnan(chunk.values[:, :width]), chunk.repeats)

    def sums(chunk: Chunk) -> tuple[Array, Array]:
        values, seen = zero_filled(chunk.values)
        weights = chunk.counted(chunk.weights_with(required))
        return apply(values, weights), apply(seen.astype(float), weights)

    def counts(chunk: Chunk) -> Counts | None:
        if survey is None or chunk.labels is None:
            return None
        return survey.count(chunk.labels, chunk.weights_with(required), chunk.sample_weights)

    if (sufficient := sufficient_rows(rows, width)) is None:
        return rows.total(lambda chunk: (census(chunk), *sums(chunk), counts(chunk)))
    counted = None if survey is None else rows.total(counts)
    return census(sufficient.plain), *sums(sufficient.weighted), counted


def _with_totals(plan: Plan) -> Plan:
    """With the means under the response model's weights, and each pooled pattern's weight."""
    data, pool, reweighted = plan.data, plan.patterns.pool, plan.response is not None
    if pool is None and not reweighted:
        return plan

    def summarise(block: Block) -> tuple[Array | None, ...]:
        sums = weights = complete = incomplete = None
        if block.has_complete and reweighted:
            sums = apply(block.values, block.baseline)
            weights = (block.seen * block.baseline[:, None]).sum(axis=2)
        if block.has_complete and pool is not None:
            complete = cross(block.counted(block.unweighted_side), block.odds)
        if block.has_incomplete and pool is not None:
            incomplete = cross(block.counted(block.incomplete_side), block.of_pattern)
        return sums, weights, complete, incomplete

    sums, weights, *sides = plan.total(summarise, quadratic=True, complete=pool is None)
    if reweighted:
        weight = weights[0, data.layout.analysis[0]]
        counts = data.counts and data.counts._replace(baseline_weight=weight)
        means = data.means + divide(sums, weights)
        plan = plan.with_data(means=means, counts=counts)
    if pool is not None:
        totals = tuple(np.zeros(pool.n.shape) if side is None else side for side in sides)
        plan = replace(plan, patterns=replace(plan.patterns, pool=pool._replace(totals=totals)))
    return plan
