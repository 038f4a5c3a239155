"""model="flexible": each set's features are blended predictions of what it lacks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pandas_cam._core.bends import Bends
from pandas_cam._core.blend import Blend
from pandas_cam._core.collinear import Sides, unsupported
from pandas_cam._core.crossfit import FOLDS, draw_folds
from pandas_cam._core.fences import within_reach
from pandas_cam._core.linalg import ROUNDING, cross, diagonal, divide, inverse_root
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import FEATURE_ROLES, Layout, Table, Variable
from pandas_cam._core.smoothers import Training
from pandas_cam._typing import Array

# A few dozen slopes from this many rows add under 1% to the residuals' variance.
MAX_TRAINING_ROWS = 5000
# Products grow as the square of the inputs, so only the best have them.
_MAX_PAIRED = 8
_BLOCK_ROWS = 4096
# A baseline row has little say in the prediction that it shares with this many.
_COMMON_ROWS = 20
# Below this p-value for some input, the sides differ.
_DIFFERENT = 0.01


def fit_flexible(plan: Plan, ranked: bool) -> Plan:
    """Add the predictions. A baseline row's own is made without that row, or its cluster.

    That breaks ties and orders on one side alone, so ``ranked`` controls are cross-fitted.
    """
    table, block, needs = plan.table, plan.whole, plan.layout.needs()
    values, slots = block.values[0], plan.sets.active[0].nonzero()[0]
    available = {slot: (plan.sets.observed[0, slot] >= needs).all(axis=1) for slot in slots}
    inputs = {slot: _among(plan.layout, available[slot], "input") for slot in slots}
    if plan.reweighting is None and _sides_differ(plan, inputs):
        # The blend is judged on the baseline alone, so the plain line must still reach the others.
        table = replace(table, layout=_with_linear_features(plan.layout))
    folds = None
    if ranked or table.design.clusters is not None:
        rng = np.random.default_rng(plan.options.seed)
        folds = draw_folds(plan, table.chunk().values[0], rng, FOLDS)
    predict = partial(_predict, None if table.design.clusters is None else folds)
    if ranked:
        predict = partial(_cross_fitted, predict, folds)
    source = plan.unclipped if isinstance(plan.unclipped, Table) else table
    excess = (
        None
        if source is table
        else np.nan_to_num(source.chunk().values[0] - table.chunk().values[0])
    )

    variables, arrays, unclipped = [], [], []
    for slot in slots:
        weights = block.near[0, slot]
        near, rows = np.flatnonzero(weights), np.flatnonzero(weights + block.far[0, slot])
        own = _supported(plan, slot, _varying(values, inputs[slot], near))
        targets = _varying(
            values, [i for i in _targets(plan.layout) if not available[slot][i]], near
        )
        if not own or not targets:
            continue
        fits = [predict(values[own], values[i], weights, rows) for i in targets]
        free, slopes = map(np.array, zip(*fits, strict=True))
        predicted = within_reach(free, near) if plan.options.guarded else free
        free = free if excess is None else free + slopes @ excess[own]
        linear = values[_among(table.layout, available[slot], *FEATURE_ROLES)]
        useful = _pointing_forward(
            predicted[:, near], linear[:, near], values[targets][:, near], weights[near]
        )
        for position in np.flatnonzero(useful):
            name = f"flexible fit of {table.layout.variables[targets[position]].name}"
            variables.append(
                Variable(name, tuple(plan.sets.observed[0, slot].nonzero()[0]), "tied")
            )
            arrays.append(predicted[position])
            unclipped.append(free[position])
    if plan.reweighting is None and not np.array_equal(arrays, unclipped, equal_nan=True):
        plan = replace(plan, unclipped=source.extend(variables, unclipped))
    return replace(plan.extend(table.extend(variables, arrays)), cross_fitted=True)


def _among(layout: Layout, available: Array, *roles: str) -> list[int]:
    return [i for i in layout.with_role(*roles) if available[i]]


def _targets(layout: Layout) -> list[int]:
    numbers = [i for i in layout.own if layout.kinds[i] in ("number", "boolean")]
    return layout.with_role("term", "response", "level") or list(dict.fromkeys(numbers))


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


def _spread_out(values: Array, rows: Array) -> Array:
    """At most MAX_TRAINING_ROWS, evenly spaced in an order that ignores the frame's, and units."""
    if len(rows) <= MAX_TRAINING_ROWS:
        return rows
    own = values[:, rows]
    distance = (divide(own - own.mean(axis=1)[:, None], own.std(axis=1)[:, None]) ** 2).sum(axis=0)
    steps = np.linspace(0, len(rows) - 1, MAX_TRAINING_ROWS).round().astype(int)
    return rows[np.argsort(distance)[steps]]


def _predict(
    folds: Array | None, inputs: Array, target: Array, weights: Array, rows: Array
) -> tuple[Array, Array]:
    """Predictions for ``rows``, with NaN elsewhere; and the plain line's slopes."""
    trained = np.flatnonzero(weights)
    if folds is None:
        trained = _spread_out(np.vstack([inputs, target]), trained)
    own, response = inputs[:, trained], target[trained]
    if len(trained) < 2 or not np.ptp(response) or not np.ptp(own, axis=1).any():
        return np.where(np.isin(np.arange(len(target)), rows), 0.0, np.nan), np.zeros(len(inputs))
    training = Training(
        weights[trained] / weights[trained].mean(), None if folds is None else folds[trained]
    )
    paired = np.ones(len(inputs), bool)
    if len(inputs) > _MAX_PAIRED:
        strength = np.abs(divide(own @ (response - response.mean()), own.std(axis=1)))
        paired = strength > np.sort(strength)[-_MAX_PAIRED - 1] * (1 + 1e-9)
    bends = Bends(inputs[:, _spread_out(inputs, rows)], paired)
    blend, predicted = Blend(training, bends(own), response), np.full(len(target), np.nan)
    for start in range(0, len(rows), _BLOCK_ROWS):
        part = rows[start : start + _BLOCK_ROWS]
        predicted[part] = blend(bends(inputs[:, part]))
    predicted[trained] = blend.held_out
    return predicted, blend.slopes * bends.scale


def _cross_fitted(
    predict: Callable[..., tuple[Array, Array]],
    folds: Any,
    inputs: Array,
    target: Array,
    weights: Array,
    rows: Array,
) -> tuple[Array, Array]:
    predicted, slopes = np.full(len(target), np.nan), np.zeros(len(inputs))
    for fold in range(FOLDS):
        found, own = predict(inputs, target, weights * (folds != fold), rows)
        predicted, slopes = np.where(folds == fold, found, predicted), slopes + own / FOLDS
    # Ranks would magnify the folds' differences among rows that are the same to the model.
    alike = pd.DataFrame({"fit": predicted[rows], "known": weights[rows] > 0})
    groups = alike.groupby(list(inputs[:, rows]))
    common = groups["known"].transform("sum") >= _COMMON_ROWS
    predicted[rows] = groups["fit"].transform("mean").where(common, alike["fit"])
    return predicted, slopes


def _pointing_forward(predicted: Array, linear: Array, targets: Array, weights: Array) -> Array:
    """Which predictions have a positive slope on their own target, beside the other features.

    Leaving a row out moves its prediction away from its target. Least squares would read the
    target back from that, with a negative slope, and the residuals would look too small.
    """
    features, kept = np.concatenate([predicted, linear]), np.ones(len(predicted), bool)
    features -= np.average(features, axis=1, weights=weights)[:, None]
    gram, moments = cross(features * weights, features), cross(features * weights, targets)
    spreads = np.sqrt(cross(targets * weights, targets).diagonal())
    while True:
        used = np.append(kept, np.ones(len(linear), bool))
        root = inverse_root(gram * np.outer(used, used))
        inverse = (root.T @ root)[: len(kept)]
        evidence = divide(diagonal(inverse @ moments), spreads * np.sqrt(diagonal(inverse)))
        if not (evidence[kept] < 0).any():
            return kept
        kept &= evidence > evidence[kept].min() * (1 - 1e-9)
