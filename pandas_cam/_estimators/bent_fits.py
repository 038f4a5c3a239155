"""Features that bend as a bounded or positive response does.

A straight line through zeros and ones holds only on average over the rows that it was fitted to.
That is enough if the rows with gaps are like those, and not otherwise.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._core.newton import newton
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import Variable
from pandas_cam._core.tilt import FittedFeature
from pandas_cam._estimators.linear_fit import continued_mean, working_values
from pandas_cam._typing import Array

# A prior standard deviation of 10 keeps the slopes finite where a helper separates the rows.
_PRIOR_PRECISION = 0.01


def probit() -> Any:
    """The family of a probit model, without the overhead of SciPy's distributions."""
    from statsmodels.genmod.families import Binomial, links

    def density(values: Array) -> Array:
        return np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi)

    return Binomial(links.CDFLink(SimpleNamespace(cdf=ndtr, ppf=ndtri, pdf=density)))


def with_bent_fits(
    plan: Plan, family: Any, response: Array, designs: Mapping[int, Array]
) -> tuple[Plan, list[FittedFeature]]:
    """Add each slot's generalised linear fit on its standardised design (feature, row)."""
    arrays: list[Array] = []
    block, variables, fitted = plan.whole, [], []
    for slot, features in designs.items():
        near = block.near[0, slot] > 0
        rows, design = near | (block.far[0, slot] > 0), np.vstack([np.ones(len(near)), features])
        found = _fit(family, design[:, near], response[near], block.near[0, slot, near])
        if found is None:
            continue
        predictor, pulls = found[0] @ design, np.zeros(design.shape)
        pulls[:, near] = found[1]
        mean, above = (continued_mean(family, predictor + h, predictor[near]) for h in (0, 1e-6))
        position = len(plan.table.arrays) + len(arrays)
        fitted.append(FittedFeature(position, design * rows * (above - mean) / 1e-6, pulls))
        arrays.append(np.where(rows, mean, np.nan))
        columns = tuple(np.flatnonzero(plan.sets.observed[0, slot]).tolist())
        variables.append(Variable("bent fit", columns, "tied"))
    return plan.extend(plan.table.extend(variables, arrays)), fitted


def _fit(family: Any, design: Array, response: Array, weights: Array) -> tuple[Array, Array] | None:
    """The slopes, and each row's influence on them."""
    weighted, prior = design * weights / weights.mean(), np.full(len(design), _PRIOR_PRECISION)
    start, prior[0] = np.zeros(len(design)), 0.0

    def equations(slopes: Array) -> tuple[Array, Array]:
        residual, weight = working_values(family, slopes @ design, response)
        return weighted @ residual - prior * slopes, weighted * weight @ design.T + np.diag(prior)

    with np.errstate(all="ignore"):
        start[0] = family.link(np.average(response, weights=weights))
        if (slopes := newton(equations, start)) is None:
            return None
        scores = weighted * working_values(family, slopes @ design, response)[0]
        return slopes, np.linalg.solve(equations(slopes)[1], scores)
