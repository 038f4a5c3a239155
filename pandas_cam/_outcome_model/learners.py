"""Out-of-fold predictions from the caller's scikit-learn style learner."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import Layout, Variable, canonical_order
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, listing
from pandas_cam._plan.guards import within_reach
from pandas_cam._plan.plan import Plan
from pandas_cam._progress import steps

LearnerInputs: TypeAlias = Array | pd.DataFrame
FOLDS = 5
MIN_TRAINING_ROWS = 10
# A learner that fails, but works once its rows are repeated to so many, only lacked rows.
_PLENTY = 1000

# Each fold's training rows, and the rows that it predicts.
Splits = list[tuple[Array, Array]]


def named_inputs(table: Table, columns: Array, rows: Array) -> pd.DataFrame:
    """The auxiliary variables among ``columns`` in the order given, then the analysis variables."""
    assert table.frame is not None
    layout = table.layout
    positions = [i for i in dict.fromkeys([*layout.auxiliary, *layout.analysis]) if columns[i]]
    frame = table.frame.iloc[:, positions].reset_index(drop=True)
    for place, position in enumerate(positions):
        if layout.kinds[position] in ("number", "boolean"):
            # A value may have been clipped, or a missing one filled.
            values, given = np.asarray(table.arrays[position][:], float), frame.iloc[rows, place]
            if given.dtype.kind == "O" or given.isna().any() or (given != values[rows]).any():
                frame.isetitem(place, values)
    return frame


def fit_and_predict(
    learner: Any,
    inputs: LearnerInputs,
    targets: Array,
    training: Array,
    held: Array,
    rng: np.random.Generator,
) -> Array:
    """Expected values (target, row). Several targets are the indicators of one column's levels."""
    if not np.ptp(targets[:, training], axis=1).any():
        return targets[:, training[:1]].repeat(len(held), axis=1)
    known, new = (
        inputs.iloc[rows].reset_index(drop=True)
        if isinstance(inputs, pd.DataFrame)
        else inputs[rows]
        for rows in (training, held)
    )

    def fitted(response: Array) -> Any:
        model = _fresh(learner, rng)
        model.fit(known, response)
        return model

    if not hasattr(learner, "predict_proba"):
        return np.array([np.ravel(fitted(each[training]).predict(new)) for each in targets], float)
    response = targets[0, training] if len(targets) == 1 else targets[:, training].argmax(axis=0)
    model = fitted(response)
    classes = np.asarray(getattr(model, "classes_", np.unique(response)))
    worth = classes[None] if len(targets) == 1 else np.arange(len(targets))[:, None] == classes
    return worth @ np.asarray(model.predict_proba(new), float).T


def _fresh(learner: Any, rng: np.random.Generator) -> Any:
    """An unfitted copy, seeded wherever the caller left the seed open."""
    if not hasattr(learner, "get_params"):
        return copy.deepcopy(learner)
    try:
        from sklearn.base import clone
    except ImportError:
        return copy.deepcopy(learner)
    learner = clone(learner)
    # A splitter, such as a shuffled KFold, is no estimator. The clone has a copy of it.
    for value in learner.get_params().values():
        if hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            value.random_state = int(rng.integers(2**31))
    seeds = {
        name: int(rng.integers(2**31))
        for name, value in learner.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    }
    return learner.set_params(**seeds) if seeds else learner


class _LearnerError(Exception):
    def __init__(self, errors: list[Exception], lacks_rows: bool) -> None:
        self.errors, self.lacks_rows = errors, lacks_rows


def cross_fit(plan: Plan) -> Plan:
    """Add the learner's predictions as each set's features.

    The linear step that follows rescales them, so a poor learner gets a small weight.
    """
    table, layout, block = plan.data.table, plan.data.layout, plan.whole
    values = table.chunk().values[0]
    rng = np.random.default_rng(plan.options.seed)
    order, available = canonical_order(values), layout.available(plan.patterns.observed[0])
    folds = draw_folds(plan, order, rng)
    predict = partial(fit_and_predict, plan.options.learner, rng=rng)
    variables, arrays, failures = [], [], []
    usable = np.zeros_like(plan.patterns.active)
    for m in plan.patterns.active[0].nonzero()[0]:
        columns, complete = plan.patterns.observed[0, m], block.complete_side[0, m] > 0
        wanted = complete | (block.incomplete_side[0, m] > 0)
        # Incomplete rows get a fold too, so both sides meet the same mix of fits.
        splits = [
            (order[(complete & (folds != fold))[order]], np.flatnonzero(wanted & (folds == fold)))
            for fold in range(FOLDS)
        ]
        features = [i for i in layout.with_role("input") if available[m, i]]
        if not features or min(len(training) for training, _ in splits) < MIN_TRAINING_ROWS:
            continue
        forms = values[features].T.copy, partial(named_inputs, table, columns, wanted)
        lacking = list(_lacking(layout, columns))
        try:
            predictions = [_out_of_fold(predict, forms, values[each], splits) for each in lacking]
        except _LearnerError as failure:
            # A learner that names its columns cannot serve a set without one of them.
            failures.append((failure, columns))
            continue
        usable[0, m] = True
        for targets, predicted in zip(lacking, predictions, strict=True):
            names = [layout.variables[i].name for i in targets]
            if not np.isfinite(predicted[:, wanted]).all():
                raise CamError(
                    f"The model predicted NaN or infinity for {listing(names)}. "
                    "Use a regressor that gives a finite number for every row."
                )
            if plan.options.guarded:
                predicted = within_reach(predicted, complete)
            needs = tuple(columns.nonzero()[0])
            variables += [Variable(f"predicted {name}", needs, "tied") for name in names]
            arrays += list(predicted - predicted[:, complete].mean(axis=1, keepdims=True))
    if failures and not usable.any():
        diagnostics = plan.diagnostics._replace(reason=_explain(layout, failures))
        plan = replace(plan, diagnostics=diagnostics)
    return plan.keep(usable).with_data(plan.data.extend(variables, arrays), cross_fitted=True)


def _lacking(layout: Layout, columns: Array) -> Iterator[list[int]]:
    """For each analysis variable that a set lacks: itself, or its levels' indicators."""
    for column in dict.fromkeys(layout.analysis):
        inputs = [i for i in layout.with_role("input") if layout.variables[i].needs == (column,)]
        if not columns[column]:
            yield layout.with_role("level") or inputs


def _out_of_fold(
    predict: Callable[..., Array],
    forms: tuple[Callable[[], LearnerInputs], ...],
    targets: Array,
    splits: Splits,
) -> Array:
    """The learner gets an array of numbers or, if it cannot use that, the named columns."""
    errors, predicted = [], np.full(targets.shape, np.nan)
    for form in forms:
        inputs = form()
        try:
            for training, held in (splits[i] for i in steps(len(splits), "folds")):
                if len(held):
                    predicted[:, held] = predict(inputs, targets, training, held)
        except Exception as error:
            errors.append(error)
        else:
            return predicted
    known = np.union1d(splits[0][0], splits[1][0])
    for form, cause in zip(forms, errors, strict=True):
        try:
            predict(form(), targets, np.resize(known, max(len(known), _PLENTY)), known[:1])
        except Exception:
            continue
        raise _LearnerError([cause], lacks_rows=True)
    raise _LearnerError(errors, lacks_rows=False)


def _explain(layout: Layout, failures: list[tuple[_LearnerError, Array]]) -> str:
    """Why the learner lacks rows. Raises if more rows would not help."""
    failure, columns = max(failures, key=lambda each: (each[0].lacks_rows, each[1].sum()))
    causes = [f"{type(e).__name__}: {' '.join(str(e).split())[:200]}" for e in failure.errors]
    if failure.lacks_rows:
        return f"The model needs more complete rows of {_named(layout, ~columns)} ({causes[0]})."
    raise CamError(
        f"The model cannot predict {_named(layout, ~columns)} from {_named(layout, columns)}, "
        f"either as an array of numbers ({causes[0]}) or as a DataFrame ({causes[1]}). Check that "
        "it suits these columns, and that every column that it names is in aux."
    ) from failure.errors[-1]


def _named(layout: Layout, columns: Array) -> str:
    return listing(compress(layout.labels, columns))


def draw_folds(plan: Plan, order: Array, rng: np.random.Generator) -> Array:
    """Folds that split the baseline evenly and keep each cluster whole."""
    clusters = plan.data.table.design.clusters
    if clusters is not None:
        order = order[plan.real_rows[order]]
        units = pd.unique(clusters[order])
        by_cluster = np.zeros(clusters.max() + 1, int)
        by_cluster[units] = rng.permutation(len(units)) % FOLDS
        return by_cluster[clusters]
    folds = np.zeros(len(order), int)
    baseline = plan.whole.baseline[0] > 0
    for side in (baseline, ~baseline & plan.real_rows):
        folds[order[side[order]]] = rng.permutation(side.sum()) % FOLDS
    return folds
