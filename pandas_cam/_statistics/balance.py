"""How far the complete rows' mean of each term is from that of all rows, in standard deviations."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.layout import FOUND
from pandas_cam._engine.table import Table
from pandas_cam._numerics.linalg import divide
from pandas_cam._options import Options
from pandas_cam._plan.planning import make_plan
from pandas_cam._response_model.inputs import Inputs, every_row
from pandas_cam._response_model.weights import inverse_chance
from pandas_cam._statistics.mean import Mean
from pandas_cam._typing import Array


class Completeness(Mean):
    """Names the columns that a complete row has, which are read as those of a mean are."""

    numeric = False

    def __init__(self, columns: Sequence[Hashable]) -> None:
        super().__init__(columns[0])
        self.name, self.columns = "balance", list(columns)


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
