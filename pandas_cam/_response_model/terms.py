"""Search for the terms of each step's logistic model, among the rows that reach that step."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from pandas_cam._engine.rows import Chunk
from pandas_cam._response_model.choice import Missingness
from pandas_cam._response_model.dependence import EVIDENT
from pandas_cam._response_model.order import Step
from pandas_cam._search.dictionary import RANK, Dictionary, Predictor, Term
from pandas_cam._search.forward import LEVEL, ROWS_PER_COEFFICIENT, Finding, Logistic, search
from pandas_cam._typing import Array


def step_models(
    sample: Chunk, predictors: Sequence[Predictor], missingness: Missingness
) -> list[Logistic]:
    """Each with a constant alone. The classic method's may use no predictor."""
    inputs, overlap, steps, *_ = missingness
    arriving, models = inputs.weights(sample) > 0, []
    enough = (overlap.complete(inputs.required) >= ROWS_PER_COEFFICIENT) & inputs.augmented
    for step in steps:
        allowed = np.transpose([step.earlier[:, p.needs].all(axis=1) for p in predictors])
        allowed &= (step.exists & enough)[:, None]
        passed = inputs.passes(step, sample)
        constant = np.broadcast_to(1.0, passed[:, None].shape)
        models.append(Logistic(passed, arriving, constant, allowed))
        arriving = arriving & passed
    return models


def search_steps(
    sample: Chunk, dictionary: Dictionary, missingness: Missingness, models: list[Logistic]
) -> list[list[list[Finding]]]:
    """The findings by step and cell."""
    steps, units = missingness.steps, sample.design.independent_units(sample.labels)
    level = LEVEL / np.maximum(sum(step.exists for step in steps), 1)
    by_step = [search(dictionary, model, level, units) for model in models]
    for step, model, found in zip(steps, models, by_step, strict=True):
        for cell in np.flatnonzero(missingness.unseen).tolist():
            found[cell] = found[cell] or _weak_links(
                dictionary, missingness, step, model.allowed, cell
            )
    return by_step


def _weak_links(
    dictionary: Dictionary, missingness: Missingness, step: Step, allowed: Array, cell: int
) -> list[Finding]:
    """A trend and a U shape in each predictor whose link shows in all rows, but not in a sample."""
    column, overlap, found = step.column[cell], missingness.overlap, []
    statistics = missingness.links.statistic[cell, :, column]
    statistics = statistics * allowed[cell, : len(statistics)]
    tests, observed = 2 * int(np.count_nonzero(statistics)), overlap.observed[cell, column]
    threshold = ndtri(EVIDENT / max(tests, 1) / 2) ** 2
    for predictor in np.flatnonzero(statistics > threshold).tolist():
        statistic, heights = statistics[predictor], dictionary.smooth[cell, RANK, 0, predictor]
        heights = heights + 0 * dictionary.values[cell, predictor]
        # The score statistic is slope² × n p (1 − p).
        slope = np.sqrt(statistic / observed / (1 - observed / overlap.counts[cell].sum()))
        for power in (1, 2) if np.nan_to_num(heights).any() else ():
            factors = (dictionary.factor(cell, RANK, predictor, heights),) * power
            if power < len(factors[0].knots):
                term = Term(factors, np.nanmean(heights**power), np.nanstd(heights**power) or 1.0)
                pvalue = chdtrc(1, statistic) * tests
                found.append(Finding(term, pvalue, slope, 1 - threshold / statistic))
    return found
