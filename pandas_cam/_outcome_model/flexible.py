"""model="flexible": each set's features are blended predictions of what it lacks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import FEATURE_ROLES, Layout, Variable
from pandas_cam._engine.linalg import (
    ROUNDING,
    cross,
    diagonal,
    divide,
    drop_constants,
    inner,
    inverse_root,
    outer,
)
from pandas_cam._engine.ranges import Range
from pandas_cam._engine.rows import Chunk, canonical_order
from pandas_cam._outcome_model.blend_predictions import Predictor, cross_fitted, held_out
from pandas_cam._outcome_model.collinear import Sides, unsupported
from pandas_cam._outcome_model.crossfit import draw_folds
from pandas_cam._outcome_model.winsorising import within_reach
from pandas_cam._typing import Array

# Below this p-value for some input, the sides differ.
_DIFFERENT = 0.01


class _Fit(NamedTuple):
    slot: int
    target: int
    variable: Variable
    values: Array
    # As they would be if no fence held the plain line back; None if none does.
    unclipped: Array | None


class _Sums(NamedTuple):
    """For one slot and some variables. They add up."""

    # Each side's products of (1, variables), and its sum of squared weights.
    near: Array
    far: Array
    squares: Array
    # On the near rows.
    ends: Range


def fit_flexible(plan: Plan, ranked: bool) -> Plan:
    """Add the predictions. A baseline row's own is made without that row, or its cluster.

    That breaks ties and orders on one side alone, so ``ranked`` controls are cross-fitted.
    """
    layout, slots = plan.layout, plan.sets.active[0].nonzero()[0].tolist()
    available = layout.available(plan.sets.observed[0])
    inputs = {slot: _among(layout, available[slot], "input") for slot in slots}
    targets = {slot: [i for i in _targets(layout) if not available[slot, i]] for slot in slots}
    sums = _sums(plan, {slot: inputs[slot] + targets[slot] for slot in slots})
    if plan.response is None and _sides_differ([(sums[s], len(inputs[s])) for s in slots]):
        # The blend is judged on the baseline alone, so the plain line must still reach the others.
        layout = layout.with_roles(layout.with_role("input"), "feature")
    predict, fits = _predictor(plan, ranked), list[_Fit]()
    for slot in slots:
        ends, size = sums[slot].ends, len(inputs[slot])
        varies = ends.width > ROUNDING * np.maximum(-ends.low, ends.high)
        used = _supported(plan, slot, inputs[slot], np.flatnonzero(varies[:size]), sums[slot])
        lacking = list(compress(targets[slot], varies[size:]))
        fits += _fits(plan, slot, used, lacking, predict) if used and lacking else []
    first = len(layout.variables)
    plan = replace(plan, layout=layout, cross_fitted=True)
    plan = plan.extend([fit.variable for fit in fits], [fit.values for fit in fits])
    held = {first + i: fit.unclipped for i, fit in enumerate(fits) if fit.unclipped is not None}
    if held and plan.response is None:
        table = replace(plan.table, originals={**plan.table.originals, **held})
        plan = replace(plan, rows=table, clipped=True)
    return replace(plan, layout=plan.layout.with_roles(_backward(plan, fits, first), ""))


def _sums(plan: Plan, variables: dict[int, list[int]]) -> dict[int, _Sums]:
    def of_slot(block: Block, slot: int) -> _Sums:
        values = np.concatenate([np.ones_like(block.base), block.values[0, variables[slot]]])
        sides = np.array([block.near[0, slot], block.far[0, slot]])
        counted, real = block.counted(sides), block.repeats is None or block.repeats == 0
        near, far = (cross(values * side, values) for side in counted)
        return _Sums(near, far, inner(counted, sides), Range.of(values[1:, real & (sides[0] > 0)]))

    found = plan.condensed.total(lambda block: tuple(of_slot(block, slot) for slot in variables))
    return dict(zip(variables, found, strict=True))


def _predictor(plan: Plan, ranked: bool) -> Predictor:
    clustered = plan.table.design.clusters is not None
    if not ranked and not clustered:
        return partial(held_out, None)
    rng = np.random.default_rng(plan.options.seed)
    folds = draw_folds(plan, canonical_order(plan.table.chunk().values[0]), rng)
    predict = partial(held_out, folds if clustered else None)
    return partial(cross_fitted, predict, folds) if ranked else predict


def _fits(
    plan: Plan, slot: int, inputs: list[int], targets: list[int], predict: Predictor
) -> Iterator[_Fit]:
    table, blocker = plan.table, plan.blocker

    def sides(chunk: Chunk) -> list[list[Array]]:
        near, far = (side[0, slot] for side in blocker.sides(chunk))
        return [[near, near + far > 0]]

    weights, rows = table.computed(sides)
    columns = tuple(plan.sets.observed[0, slot].nonzero()[0])
    for target in targets:
        free, slopes = predict(
            [table.arrays[i] for i in inputs], table.arrays[target], weights, rows
        )
        predicted = within_reach(free, weights > 0) if plan.options.guarded else free
        for i, slope in zip(inputs, slopes, strict=True):
            if plan.clipped and i in table.originals:
                free = free + slope * np.nan_to_num(table.originals[i][:] - table.arrays[i][:])
        variable = Variable(
            f"flexible fit of {plan.layout.variables[target].name}", columns, "tied"
        )
        yield _Fit(slot, target, variable, predicted, None if free is predicted else free)


def _backward(plan: Plan, fits: list[_Fit], first: int) -> list[int]:
    """The fits that are of no use. Their variables begin at ``first``."""
    available, own, variables = plan.layout.available(plan.sets.observed[0]), {}, {}
    for slot in dict.fromkeys(fit.slot for fit in fits):
        own[slot] = [first + i for i, fit in enumerate(fits) if fit.slot == slot]
        beside = _among(plan.layout, available[slot], *FEATURE_ROLES)
        variables[slot] = own[slot] + beside + [fits[i - first].target for i in own[slot]]
    return [
        position
        for slot, sums in _sums(plan, variables).items()
        for position in compress(own[slot], ~_pointing_forward(own[slot], sums.near))
    ]


def _among(layout: Layout, available: Array, *roles: str) -> list[int]:
    return [i for i in layout.with_role(*roles) if available[i]]


def _targets(layout: Layout) -> list[int]:
    numbers = [i for i in layout.own if layout.kinds[i] in ("number", "boolean")]
    return layout.with_role("term", "response", "offset", "trials", "level") or list(
        dict.fromkeys(numbers)
    )


def _supported(plan: Plan, slot: int, inputs: list[int], varying: Array, sums: _Sums) -> list[int]:
    """The ``varying`` ones among the inputs that are not collinear on the baseline rows alone."""
    inputs, layout = [inputs[i] for i in varying], plan.layout
    if len(inputs) < 2 or not plan.options.guarded:
        return inputs
    centring = np.eye(len(sums.near))[1 + varying]
    centring[:, 0] = -sums.near[0, 1 + varying] / sums.near[0, 0]
    near, far = (side / side[0, 0] for side in (sums.near, sums.far))
    sides = Sides(
        cross(centring @ near, centring)[None], cross(centring @ far, centring)[None],
        (centring @ far[0])[None], plan.sets.n_near[:, slot], plan.sets.n_far[:, slot],
    )  # fmt: skip
    helpers = (layout.from_helpers() & layout.measured())[inputs]
    return list(compress(inputs, ~unsupported(sides, helpers, np.zeros_like(helpers))[0][0]))


def _sides_differ(slots: list[tuple[_Sums, int]]) -> bool:
    """A rough test of the means of each slot's first variables. A false alarm costs little."""
    ratios = [np.zeros(0)]
    for (near, far, squares, _), size in slots:
        own, weights = slice(1, 1 + size), np.array([near[0, 0], far[0, 0]])
        both = (near + far) / weights.sum()
        variance = (diagonal(both) - both[0] ** 2)[own] * (squares / weights**2).sum()
        gap = (near[0] / weights[0] - far[0] / weights[1])[own]
        ratios.append(divide(gap**2, np.maximum(variance, 0.0)))
    found = np.concatenate(ratios)
    return bool((found > ndtri(_DIFFERENT / 2 / max(len(found), 1)) ** 2).any())


def _pointing_forward(fits: list[int], products: Array) -> Array:
    """Which predictions have a positive slope on their own target, beside the other features.

    Leaving a row out moves its prediction away from its target. Least squares would read the
    target back from that, with a negative slope, and the residuals would look too small.
    ``products`` are those of 1, the predictions, the other features and the targets.
    """
    centred = (products - outer(products[0], products[0]) / products[0, 0])[1:, 1:]
    size, kept = len(centred) - len(fits), np.ones(len(fits), bool)
    gram = drop_constants(centred, diagonal(products)[1:])[:size, :size]
    moments = centred[:size, size:]
    spreads = np.sqrt(diagonal(products)[1 + size :])
    while True:
        used = np.append(kept, np.ones(size - len(fits), bool))
        root = inverse_root(gram * np.outer(used, used))
        inverse = (root.T @ root)[: len(kept)]
        evidence = divide(diagonal(inverse @ moments), spreads * np.sqrt(diagonal(inverse)))
        if not (evidence[kept] < 0).any():
            return kept
        kept &= evidence > evidence[kept].min() * (1 - 1e-9)
