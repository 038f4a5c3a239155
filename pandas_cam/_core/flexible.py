"""model="flexible": each set's features are blended predictions of what it lacks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._core.blend_predictions import Predictor, cross_fitted, held_out
from pandas_cam._core.collinear import Sides, unsupported
from pandas_cam._core.crossfit import draw_folds
from pandas_cam._core.fences import within_reach
from pandas_cam._core.linalg import ROUNDING, cross, diagonal, divide, inverse_root
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import FEATURE_ROLES, Layout, Table, Variable, canonical_order
from pandas_cam._typing import Array

# Below this p-value for some input, the sides differ.
_DIFFERENT = 0.01


class _Fit(NamedTuple):
    variable: Variable
    values: Array
    # As they would be if no fence held the plain line back.
    unclipped: Array


def fit_flexible(plan: Plan, ranked: bool) -> Plan:
    """Add the predictions. A baseline row's own is made without that row, or its cluster.

    That breaks ties and orders on one side alone, so ``ranked`` controls are cross-fitted.
    """
    table, slots = plan.table, plan.sets.active[0].nonzero()[0]
    available = plan.layout.available(plan.sets.observed[0])
    inputs = {slot: _among(plan.layout, available[slot], "input") for slot in slots}
    if plan.reweighting is None and _sides_differ(plan, inputs):
        # The blend is judged on the baseline alone, so the plain line must still reach the others.
        table = replace(table, layout=_with_linear_features(plan.layout))
    predict = _predictor(plan, ranked)
    fits = [
        fit
        for slot in slots
        for fit in _fits(plan, slot, inputs[slot], available[slot], table.layout, predict)
    ]
    variables, arrays = [fit.variable for fit in fits], [fit.values for fit in fits]
    unclipped = [fit.unclipped for fit in fits]
    if plan.reweighting is None and not np.array_equal(arrays, unclipped, equal_nan=True):
        source = plan.unclipped if isinstance(plan.unclipped, Table) else table
        plan = replace(plan, unclipped=source.extend(variables, unclipped))
    return replace(plan.extend(table.extend(variables, arrays)), cross_fitted=True)


def _predictor(plan: Plan, ranked: bool) -> Predictor:
    clustered = plan.table.design.clusters is not None
    if not ranked and not clustered:
        return partial(held_out, None)
    rng = np.random.default_rng(plan.options.seed)
    folds = draw_folds(plan, canonical_order(plan.table.chunk().values[0]), rng)
    predict = partial(held_out, folds if clustered else None)
    return partial(cross_fitted, predict, folds) if ranked else predict


def _fits(
    plan: Plan, slot: int, inputs: list[int], available: Array, layout: Layout, predict: Predictor
) -> Iterator[_Fit]:
    """One set's useful predictions. ``layout`` says which features will stand beside them."""
    values, weights = plan.whole.values[0], plan.whole.near[0, slot]
    near, rows = np.flatnonzero(weights), np.flatnonzero(weights + plan.whole.far[0, slot])
    inputs = _supported(plan, slot, _varying(values, inputs, near))
    targets = _varying(values, [i for i in _targets(layout) if not available[i]], near)
    if not inputs or not targets:
        return
    found = [predict(values[inputs], values[i], weights, rows) for i in targets]
    free, slopes = map(np.array, zip(*found, strict=True))
    predicted = within_reach(free, near) if plan.options.guarded else free
    if isinstance(plan.unclipped, Table):
        excess = [
            np.subtract(plan.unclipped.arrays[i][:], plan.table.arrays[i][:], dtype=float)
            for i in inputs
        ]
        free = free + slopes @ np.nan_to_num(excess)
    beside = values[_among(layout, available, *FEATURE_ROLES)][:, near]
    useful = _pointing_forward(predicted[:, near], beside, values[targets][:, near], weights[near])
    columns = tuple(plan.sets.observed[0, slot].nonzero()[0])
    for position in np.flatnonzero(useful):
        name = f"flexible fit of {layout.variables[targets[position]].name}"
        yield _Fit(Variable(name, columns, "tied"), predicted[position], free[position])


def _among(layout: Layout, available: Array, *roles: str) -> list[int]:
    return [i for i in layout.with_role(*roles) if available[i]]


def _targets(layout: Layout) -> list[int]:
    numbers = [i for i in layout.own if layout.kinds[i] in ("number", "boolean")]
    return layout.with_role("term", "response", "offset", "trials", "level") or list(
        dict.fromkeys(numbers)
    )


def _varying(values: Array, which: list[int], rows: Array) -> list[int]:
    return [i for i in which if np.ptp(own := values[i, rows]) > ROUNDING * np.abs(own).max()]


def _supported(plan: Plan, slot: int, inputs: list[int]) -> list[int]:
    """Those that are not collinear on the baseline rows alone."""
    if len(inputs) < 2 or not plan.options.guarded:
        return inputs
    block, layout = plan.whole, plan.layout
    near, far = (side[0, slot] / side[0, slot].sum() for side in (block.near, block.far))
    values = block.values[0, inputs]
    values -= (values @ near)[:, None]
    on_near, on_far = (cross(values * shares, values)[None] for shares in (near, far))
    sides = Sides(
        on_near, on_far, (values @ far)[None], plan.sets.n_near[:, slot], plan.sets.n_far[:, slot]
    )
    helpers = (layout.from_helpers() & layout.measured())[inputs]
    return list(compress(inputs, ~unsupported(sides, helpers, np.zeros_like(helpers))[0][0]))


def _with_linear_features(layout: Layout) -> Layout:
    variables = (v._replace(role="feature") if v.role == "input" else v for v in layout.variables)
    return replace(layout, variables=tuple(variables))


def _sides_differ(plan: Plan, inputs: dict[int, list[int]]) -> bool:
    """A rough test of the inputs' means. A false alarm costs little."""
    block, ratios = plan.whole, [np.zeros(0)]
    for slot, own in inputs.items():
        values, sides = block.values[0, own], np.array([block.near[0, slot], block.far[0, slot]])
        shares, both = sides / sides.sum(axis=1, keepdims=True), sides.sum(axis=0) / sides.sum()
        variance = (values**2 @ both - (values @ both) ** 2) * (shares**2).sum()
        ratios.append(divide((values @ (shares[0] - shares[1])) ** 2, np.maximum(variance, 0.0)))
    found = np.concatenate(ratios)
    return bool((found > ndtri(_DIFFERENT / 2 / max(len(found), 1)) ** 2).any())


def _pointing_forward(predicted: Array, linear: Array, targets: Array, weights: Array) -> Array:
    """Which predictions have a positive slope on their own target, beside the other features.

    Leaving a row out moves its prediction away from its target. Least squares would read the
    target back from that, with a negative slope, and the residuals would look too small.
    """
    features, kept = np.concatenate([predicted, linear]), np.ones(len(predicted), bool)
    features -= np.average(features, axis=1, weights=weights)[:, None]
    gram, moments = cross(features * weights, features), cross(features * weights, targets)
    spreads = np.sqrt(targets**2 @ weights)
    while True:
        used = np.append(kept, np.ones(len(linear), bool))
        root = inverse_root(gram * np.outer(used, used))
        inverse = (root.T @ root)[: len(kept)]
        evidence = divide(diagonal(inverse @ moments), spreads * np.sqrt(diagonal(inverse)))
        if not (evidence[kept] < 0).any():
            return kept
        kept &= evidence > evidence[kept].min() * (1 - 1e-9)
