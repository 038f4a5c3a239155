"""Out-of-fold predictions from a scikit-learn style regressor."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import Variable, canonical_order
from pandas_cam._errors import CamError
from pandas_cam._typing import Array

FOLDS = 5
MIN_TRAINING_ROWS = 10


def cross_fit(plan: Plan) -> Plan:
    """Add the learner's predictions as each set's features.

    The linear step that follows rescales them, so a poor learner gets a small weight.
    """
    table, layout, block = plan.table, plan.layout, plan.whole
    values = table.chunk().values[0]
    rng = np.random.default_rng(plan.options.seed)
    folds = _folds(plan, values, rng)
    order = canonical_order(values)
    inputs, needs = layout.with_role("input"), layout.needs()
    variables, arrays = [], []
    usable = np.zeros_like(plan.sets.active)
    for slot in plan.sets.active[0].nonzero()[0]:
        columns = plan.sets.observed[0, slot]
        features = values[[i for i in inputs if (columns >= needs[i]).all()]].T
        near = block.near[0, slot] > 0
        wanted = near | (block.far[0, slot] > 0)
        training = [order[(near & (folds != fold))[order]] for fold in range(FOLDS)]
        usable[0, slot] = features.shape[1] and min(map(len, training)) >= MIN_TRAINING_ROWS
        for target in layout.own if usable[0, slot] else ():
            if columns[target] or layout.kinds[target] == "category":
                continue
            predicted = np.full(len(table), np.nan)
            for fold, rows in enumerate(training):
                # Far rows get a fold too, so both sides meet the same mix of fits.
                held = wanted & (folds == fold)
                if held.any():
                    learner = _fresh(plan.options.learner, rng)
                    learner.fit(features[rows], values[target, rows])
                    predicted[held] = np.ravel(learner.predict(features[held]))
            if not np.isfinite(predicted[wanted]).all():
                raise CamError(
                    f"The model predicted NaN or infinity for {layout.labels[target]!r}. "
                    "Use a regressor that gives a finite number for every row."
                )
            name = f"predicted {layout.labels[target]}"
            variables.append(Variable(name, tuple(columns.nonzero()[0]), "tied"))
            arrays.append(predicted - predicted[near].mean())
    return replace(plan.keep(usable).extend(table.extend(variables, arrays)), cross_fitted=True)


def _folds(plan: Plan, values: Array, rng: np.random.Generator) -> Array:
    """Folds that split the baseline evenly and keep each cluster whole."""
    order, clusters = canonical_order(values), plan.table.design.clusters
    if clusters is not None:
        order = order[plan.real_rows[order]]
        units = pd.unique(clusters[order])
        by_cluster = np.zeros(clusters.max() + 1, int)
        by_cluster[units] = rng.permutation(len(units)) % FOLDS
        return by_cluster[clusters]
    folds = np.zeros(len(order), int)
    baseline = plan.whole.base[0] > 0
    for side in (baseline, ~baseline & plan.real_rows):
        folds[order[side[order]]] = rng.permutation(side.sum()) % FOLDS
    return folds


def _fresh(learner: Any, rng: np.random.Generator) -> Any:
    """An unfitted copy, seeded wherever the caller left the seed open."""
    if not hasattr(learner, "get_params"):
        return copy.deepcopy(learner)
    try:
        from sklearn.base import clone
    except ImportError:
        return copy.deepcopy(learner)
    learner = clone(learner)
    seeds = {
        name: int(rng.integers(2**31))
        for name, value in learner.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    }
    return learner.set_params(**seeds) if seeds else learner
