"""The regressions behind a mean's controls, as full statsmodels results."""

from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._engine.census import pattern_labels
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._options import Options
from pandas_cam._outcome_model.regressions import features_by_set, fit_regressions
from pandas_cam._plan.planning import make_plan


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
