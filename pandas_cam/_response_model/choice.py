"""The response model: each row's chance of being in the baseline, whether known or fitted."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from pandas_cam._cam.blocks import without_gaps
from pandas_cam._cam.census import Census
from pandas_cam._engine.layout import FEATURE_ROLES, Layout
from pandas_cam._engine.linalg import cross, divide
from pandas_cam._engine.ranges import Range, Scatter
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._response_model.balancing import Gaps, balancing_weights
from pandas_cam._response_model.logistic import logistic_weights
from pandas_cam._response_model.order import steps_to
from pandas_cam._response_model.weights import EXTREME_WEIGHT, Inputs, Reweighting, extreme_weights
from pandas_cam._typing import Array

# The two-sided 0.1% point of the normal distribution.
_IMPLAUSIBLE = 3.29


def reweight(
    rows: Rows, layout: Layout, required: list[int], options: Options
) -> tuple[Rows, Reweighting] | None:
    """The rows with their weights; None if all or none of them have the ``required`` columns."""
    width, features = len(layout.labels), layout.with_role(*FEATURE_ROLES, "input")
    # The model has the features of φ_m besides the covariates, which makes it doubly robust.
    features = features if options.probability is None else []

    def with_inputs(table: Table) -> Table:
        more = [table.arrays[i] for i in features]
        return replace(table, covariates=[*table.arrays[:width], *(table.covariates or ()), *more])

    def inputs_of(count: int) -> Inputs:
        return Inputs(width, required, count - width - len(features), count)

    def survey(chunk: Chunk) -> tuple[Census, float, Array]:
        weights = inputs_of(len(chunk.covariates)).weights(chunk)
        inside = slice(None) if weights.all() else weights > 0
        seen = np.array([~np.isnan(each[inside]) for each in chunk.covariates])
        unlike = _unlike([each[inside] for each in chunk.covariates[width:]])
        return Census.of(seen[None]), weights.sum(), unlike

    rows = rows.mapped(with_inputs)
    census, weight, unlike = rows.total(survey)
    patterns, (counts,) = census.table()
    seen, inputs = patterns.T, inputs_of(patterns.shape[1])
    complete, gapless = seen[required].all(axis=0), np.asarray(seen.all(axis=1))
    if complete.all() or not complete.any():
        return None
    one_pattern = (seen[:width][~gapless[:width]] == complete).all()
    one_pattern &= gapless[width : width + inputs.named].all()
    share = counts @ complete / counts.sum()
    if options.probability is not None:
        found = _known(rows, inputs, share, seen[:width] @ ~complete, options)
    elif one_pattern and options.propensity is not ...:
        found = logistic_weights(rows, inputs, share, gapless[:width], options.doubly_robust)
    else:
        repeats_earlier = np.tril(~unlike, -1).any(axis=1)
        kept = np.flatnonzero(np.append([True] * width, ~repeats_earlier))
        gaps = Gaps(kept, seen[kept], counts, weight / counts.sum())
        rows, found = _stepwise(rows, layout, inputs, gaps, options)
    # Only a helper's gaps may be filled, and only for the pooled method's own φ_m.
    columns = found.columns & (gapless[:width] | (~layout.mask(required) & options.doubly_robust))
    found = replace(found, columns=columns, patterns=patterns[:, :width])

    def with_sides(table: Table) -> Table:
        near, far = table.computed(lambda chunk: [found.sides(chunk)])
        return replace(table, sides=(near, far))

    return rows.mapped(with_sides), found


def _unlike(variables: list[Array]) -> Array:
    """Which pairs differ in some row. Such masks add up."""
    # As bits, NaN equals NaN. A sum of them rules out most pairs cheaply.
    bits = [each.view(np.int64) for each in variables]
    sums = [each.sum() for each in bits]
    kinds: list[int] = []
    for i, own in enumerate(bits):
        same = (k for k in set(kinds) if sums[k] == sums[i] and np.array_equal(bits[k], own))
        kinds.append(next(same, i))
    return np.not_equal.outer(kinds, kinds)


def _stepwise(
    rows: Rows, layout: Layout, inputs: Inputs, gaps: Gaps, options: Options
) -> tuple[Rows, Reweighting]:
    places = np.arange(gaps.covariates.max() + 1)
    named = (inputs.width <= places) & (places < inputs.width + inputs.named)
    flexible, given = options.propensity is ..., named[gaps.covariates]
    links = cache(partial(_links, rows, inputs, gaps))
    steps = steps_to(gaps.seen, gaps.counts, inputs.required, given & (not flexible), links)
    if not flexible and not (steps[-1].earlier & given).any():
        raise CamError(
            f"The gaps cannot depend on propensity={options.propensity!r}, which is missing where "
            "they are. Name columns that the incomplete rows observe. For gaps that depend on the "
            "missing value itself, see shift= on mean."
        )
    rows, found = balancing_weights(
        rows, inputs, gaps, steps, named & flexible, options.doubly_robust
    )
    passing = gaps.seen[[step.variable for step in steps]].all(axis=0)
    if unused := gaps.counts @ (gaps.seen[inputs.required].all(axis=0) & ~passing):
        labels = listing(layout.labels[i] for i in inputs.required)
        found = replace(found, notes=(*found.notes, _returned_note(int(unused), labels)))
    return rows, found


def _links(rows: Rows, inputs: Inputs, gaps: Gaps) -> Array:
    """The χ² for a link between each variable and each other one's being observed."""
    covariates = gaps.covariates

    def values(chunk: Chunk) -> Array:
        return np.array([chunk.covariates[i] for i in covariates])[:, inputs.weights(chunk) > 0]

    scatter = rows.total(lambda chunk: Scatter.of(values(chunk)))

    def products(chunk: Chunk) -> Array:
        centred, seen = without_gaps(values(chunk) - scatter.mean[:, None])
        return cross(centred, seen.astype(float))

    share = divide(gaps.seen * gaps.counts @ gaps.seen.T, scatter.count[:, None])
    found = divide(rows.total(products) ** 2, scatter.squares[:, None] * share * (1 - share))
    return found * (covariates >= inputs.width)[:, None]


def _returned_note(count: int, labels: str) -> str:
    return (
        f"{count} row(s) have {labels} but lack a column without which hardly any row does. "
        "They are too few to stand for the others, so propensity= counts them as incomplete. "
        "To keep them, leave that column out."
    )


def _known(
    rows: Rows, inputs: Inputs, share: float, shared: Array, options: Options
) -> Reweighting:
    """``share`` of the rows are complete, and the ``shared`` columns are in some of the others."""
    width, doubly_robust = inputs.width, options.doubly_robust

    def parts(chunk: Chunk) -> tuple[Array, Array, Array]:
        weights = inputs.weights(chunk)
        return weights, inputs.complete(chunk), np.where(weights > 0, chunk.covariates[width], 1.0)

    def survey(chunk: Chunk) -> tuple[Array, Array, Range]:
        weights, complete, chance = parts(chunk)
        inside, certain = weights > 0, chance == 1
        subsets = np.array([*map(np.isnan, chunk.covariates[:width]), inside], float)
        terms = np.array([weights * (complete / chance - 1), weights**2 * (1 / chance - 1)])
        counts = [each @ subsets[-1] for each in (chance, certain, complete, complete & certain)]
        return cross(terms, subsets), np.array(counts), Range.of(chance)

    (surprise, variance), (expected, certain, complete, both), chances = rows.total(survey)
    # Whether the chances fit the count of complete rows: among those without each column, and all.
    agree = np.abs(surprise) <= _IMPLAUSIBLE * np.sqrt(variance)
    notes = extreme_weights(bool(share / chances.low > EXTREME_WEIGHT), "probability")
    if both < certain or (options.cluster is None and not options.serial and not agree[-1]):
        notes += (
            f"probability={options.probability!r} does not fit the gaps: it expects "
            f"{expected:.0f} complete rows, with {certain:.0f} certain, and there are "
            f"{complete:.0f}, with {both:.0f} of those. It must hold "
            "each row's chance of being complete. If rows were also lost otherwise, use "
            "propensity=.",
        )

    def sides(chunk: Chunk) -> tuple[Array, Array]:
        weights, complete, chance = parts(chunk)
        far = weights if doubly_robust else divide(weights * ~complete, 1 - chance)
        return weights * complete / chance, far

    # A helper that was measured because its row was chosen says nothing about the other rows.
    return Reweighting(inputs, sides, agree[:-1] & shared, notes=notes)
