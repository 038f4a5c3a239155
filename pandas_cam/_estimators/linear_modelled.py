"""A regression's estimating equation, solved under the joint model."""

from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._core.linalg import outer
from pandas_cam._core.modelled import Modelled, OfMoments
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import Regressions, fit_regressions
from pandas_cam._core.rows import Variable
from pandas_cam._core.tilt import Tilt
from pandas_cam._errors import NotEstimableError
from pandas_cam._estimators.bent_fits import with_bent_fits
from pandas_cam._estimators.linear_fit import (
    Basis,
    has_log_link,
    maximum_likelihood,
    offset_and_trials,
    working_values,
)
from pandas_cam._estimators.linear_scores import Scored
from pandas_cam._typing import Array


def _in_moments(basis: Basis, others: int = 0) -> tuple[Array, Array]:
    """The basis and the response, as combinations of (1, terms, others, response)."""
    size, width = len(basis.terms), len(basis.terms) + others + 1
    response = np.zeros(1 + width)
    response[[0, -1]] = basis.response_offset, 1.0
    return basis.whiten @ np.column_stack([basis.offset, np.eye(size, width)]), response


def ordinary_by_model(basis: Basis, fit: Scored, outputs: Array) -> OfMoments:
    """The steps of these ``outputs`` from the baseline's fit."""
    terms, response = _in_moments(basis)

    def solve(moments: Array) -> tuple[Array, Array]:
        projection = np.linalg.solve(terms @ moments[0] @ terms.T, terms)
        slopes = projection @ moments[0] @ response
        steps = outputs @ (slopes - fit.slopes)
        return steps[None], outer(outputs @ projection, response - slopes @ terms)[None]

    return OfMoments(fit.targets, solve)


def generalised_by_model(
    basis: Basis, fit: Scored, outputs: Array, family: Any, plan: Plan, *_: object
) -> Modelled | None:
    """The same for a generalised model, which is fitted again on tilted baseline rows.

    Its score is terms × (response - mean). For Gaussian terms, the quadratic part of terms × mean
    lies in terms × (1, linear predictor), by Stein's lemma. Those are the moments to match,
    along with the terms' products with any offset, trials and successes.
    """
    (position,) = plan.layout.with_role("response")
    response, (offset, trials) = plan.table.arrays[position][:], offset_and_trials(plan)
    predictors, others = [*basis.terms, *plan.layout.with_role("offset")], []
    if len(predictors) > len(basis.terms) and has_log_link(family):
        # The mean is proportional to the exposure, which its logarithm's moments do not fix.
        exposure = Variable("exposure", plan.layout.variables[predictors[-1]].needs, "feature")
        predictors.append(len(plan.table.arrays))
        relative = np.exp(offset - np.nanmax(offset))
        plan = plan.extend(plan.table.extend([exposure], [relative]))
    if counts := plan.layout.with_role("trials"):
        others = [*counts, len(plan.table.arrays)]
        successes = Variable("successes", plan.layout.variables[position].needs)
        plan = plan.extend(plan.table.extend([successes], [response * trials]))
    targets = [*predictors, *others, position]
    # The means at the baseline's slopes are far from Gaussian, and would mislead the model.
    variables = [
        variable._replace(role="") if i in fit.means else variable
        for i, variable in enumerate(plan.layout.variables)
    ]
    layout = replace(plan.layout, variables=tuple(variables))
    plan, fits = fit_regressions(plan.extend(replace(plan.table, layout=layout)), targets)
    plan, bent = with_bent_fits(plan, family, response, _designs(plan, fits, len(predictors)))

    to_terms, to_response = _in_moments(basis, len(targets) - len(basis.terms) - 1)
    unit = np.eye(len(to_response))
    partners = unit[0], fit.slopes @ to_terms, to_response, *unit[1 + len(basis.terms) : -1]
    forms = np.concatenate([outer(to_terms, partner) for partner in partners])
    tilt = Tilt(*fit_regressions(plan, targets), targets, forms)
    rows, terms = tilt.weights * trials > 0, basis.of(plan.whole.values[0, basis.terms])
    own, weights, offset = terms[:, rows], (tilt.weights * trials)[rows], offset[rows]
    try:
        slopes, curvature = maximum_likelihood(family, "", response[rows], own.T, weights, offset)
    except NotEstimableError:
        return None
    scores = np.zeros(terms.shape)
    scores[:, rows] = (
        own * trials[rows] * working_values(family, slopes @ own + offset, response[rows])[0]
    )
    bread = outputs @ np.linalg.inv(own * weights * curvature @ own.T)
    return tilt.modelled(outputs @ (slopes - fit.slopes), bread @ scores, bent)


def _designs(plan: Plan, fits: Regressions, predictors: int) -> dict[int, Array]:
    """The standardised features of each slot that has the terms and lacks the response."""
    active, has_terms = plan.sets.active[0], fits.known[0, :, :predictors].all(axis=1)
    lacking = active & has_terms & ~fits.known[0, :, -1]
    if (active & ~has_terms).any():
        # Where a term is missing the model fills each bent fit along a line, so few are better.
        sizes = plan.sets.observed[0].sum(axis=1)
        lacking &= sizes == (sizes * lacking).max()
    return {slot: fits.standardised(plan.whole, slot) for slot in np.flatnonzero(lacking).tolist()}
