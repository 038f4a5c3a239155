"""A look at both models: the regressions behind a mean's controls, and what the weights balance."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array, divide
from pandas_cam._contract.statistic import Statistic
from pandas_cam._engine.census import pattern_labels
from pandas_cam._engine.rows import FOUND
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._input.inputs import AnyColumn
from pandas_cam._options import Options
from pandas_cam._outcome_model.regressions import features_by_set, fit_regressions
from pandas_cam._plan.planning import make_plan
from pandas_cam._response_model.weights import Inputs, every_row, inverse_chance


def fit_models(table: Table, index: pd.Index, options: Options) -> dict[str, Any]:
    """By pattern label: the regression of the column on that set's features."""
    from statsmodels.regression.linear_model import OLS, WLS

    if options.controls is not None or options.learner is not None:
        name = "controls" if options.controls is not None else "model"
        raise CamError(
            f"models() shows statsmodels fits, and this {name}= involves none. "
            "Pass model='auto', 'linear', 'flexible' or a formula."
        )
    (target,) = table.layout.analysis
    plan = fit_regressions(make_plan(table, table.layout, options), [target])[0]
    layout = plan.data.layout
    values, features = plan.data.table.chunk().values[0], features_by_set(plan)[1][0]
    labels, models = pattern_labels(plan.patterns.shown.observed, layout.labels), {}
    for m in plan.patterns.active[0].nonzero()[0]:
        if plan.patterns.observed[0, m, target]:
            continue
        weights = plan.whole.unweighted_side[0, m]
        rows = weights > 0
        design, coded = {"Intercept": np.ones(rows.sum())}, set()
        for position in features[m].nonzero()[0]:
            variable, column = layout.variables[position], values[position, rows]
            if np.ptp(column) == 0:
                continue
            # Inside, a category has a dummy for every level; a readable table drops the first.
            first_dummy = options.formula is None and position >= len(layout.labels)
            first_dummy &= variable.role == "feature" and not variable.source
            if first_dummy and variable.needs not in coded:
                coded.add(variable.needs)
            else:
                design[variable.name + "_" * (variable.name in design)] = column
        response = pd.Series(values[target, rows], index[rows], name=layout.variables[target].name)
        exog = pd.DataFrame(design, index[rows])
        model = (
            WLS(response, exog, weights[rows]) if plan.for_fitting.weighted else OLS(response, exog)
        )
        label = labels[plan.patterns.shown.place[0, m]]
        if table.design.clusters is None:
            models[label] = model.fit()
        else:
            groups = pd.factorize(table.design.clusters[rows])[0]
            models[label] = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    return models


class Completeness(Statistic):
    """Names the columns that a complete row has, which are read as those of a mean are."""

    merges_auxiliary = True

    def __init__(self, columns: Sequence[Hashable]) -> None:
        super().__init__("balance", map(AnyColumn, columns))


class Balance(NamedTuple):
    names: list[str]
    before: Array
    after: Array
    n_effective: float
    n_complete: int
    terms: dict[str, list[str]]


def balance(table: Table, options: Options) -> Balance:
    plan = make_plan(table, table.layout, options)
    layout, rows, extended = plan.data.layout, table.chunk(), plan.data.table.chunk()
    inputs = Inputs.of(table, table.layout, options)
    terms = {each.name: each.read(rows)[0] for each in inputs.searchable(table.design, options)}
    if options.named_propensity:
        terms |= zip(map(str, layout.covariates), rows.covariates, strict=True)
    for i in np.flatnonzero(layout.from_source(*FOUND)).tolist():
        terms.setdefault(layout.variables[i].name, extended.variable(i)[0])

    (sampled,), (complete,) = inputs.weights(rows), inputs.complete(rows)
    steps = [] if plan.response is None else plan.response.passages(extended, every_row)
    weights = sampled * complete * (inverse_chance(steps)[0] if steps else 1.0)
    differences = {}
    for name, values in terms.items():
        seen, everyone = values == values, sampled
        # A column of an earlier step, as in dropout, is first weighted to stand for all rows.
        for count, step in enumerate(steps, 1):
            if not (seen & (step.arriving > 0) & ~step.passed).any():
                everyone = sampled * inverse_chance(steps[:count])[0]
        if (seen & (everyone > 0) & ~complete).any() or (complete | (sampled == 0)).all():
            pairs = (sampled * complete, sampled), (weights, everyone)
            differences[name] = [_difference(values[seen], a[seen], b[seen]) for a, b in pairs]
    before, after = np.reshape([*differences.values()], (-1, 2)).T
    effective = weights.sum() ** 2 / (weights @ weights)
    n_complete = int(plan.patterns.n_complete[0])
    return Balance([*differences], before, after, effective, n_complete, plan.diagnostics.terms)


def _difference(values: Array, complete: Array, everyone: Array) -> float:
    if not complete.any():
        return np.nan
    values = values - values[0]
    values -= np.average(values, weights=everyone)
    deviation = np.sqrt(np.average(values**2, weights=everyone))
    return float(divide(np.average(values, weights=complete), deviation))
