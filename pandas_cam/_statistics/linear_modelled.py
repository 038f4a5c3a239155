"""A regression's estimating equation, solved under the joint model."""

from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._core.modelled import Modelled, OfMoments
from pandas_cam._core.tilt import Tilt
from pandas_cam._engine.layout import Variable
from pandas_cam._engine.linalg import apply, cross, inverse_or_nan, outer
from pandas_cam._errors import NotEstimableError
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions
from pandas_cam._statistics.bent_fits import with_bent_fits
from pandas_cam._statistics.families import has_log_link, working_values
from pandas_cam._statistics.likelihood import Outcome, maximum_likelihood
from pandas_cam._statistics.linear_fit import Basis
from pandas_cam._statistics.linear_scores import Scored
from pandas_cam._typing import Array


def _in_moments(basis: Basis, others: int = 0) -> tuple[Array, Array]:
    """The basis and the response, as combinations of (1, terms, others, response)."""
    size, width = len(basis.terms), len(basis.terms) + others + 1
    response, terms = np.zeros((len(basis.offset), 1 + width)), np.eye(size, 1 + width, 1)
    response[:, 0], response[:, -1] = basis.response_offset, 1.0
    return basis.whiten @ (terms + outer(basis.offset, np.eye(1 + width)[0])), response


def ordinary_by_model(basis: Basis, fit: Scored, outputs: Array) -> OfMoments:
    """The steps of these ``outputs`` from the baseline's fit."""
    terms, response = _in_moments(basis)
    spare = np.eye(terms.shape[1]) * ~basis.live[..., None]

    def solve(moments: Array) -> tuple[Array, Array]:
        projection = inverse_or_nan(cross(terms @ moments, terms) + spare) @ terms
        slopes = apply(projection @ moments, response)
        residual = response[:, None] - slopes[:, None] @ terms
        return apply(outputs, slopes - fit.slopes), outer(outputs @ projection, residual)

    return OfMoments(fit.targets, solve)


def generalised_by_model(
    basis: Basis, fit: Scored, outputs: Array, family: Any, plan: Plan, *_: object
) -> Modelled | None:
    """The same for a generalised model, which is fitted again on tilted baseline rows.

    Its score is terms × (response - mean). For Gaussian terms, the quadratic part of terms × mean
    lies in terms × (1, linear predictor), by Stein's lemma. Those are the moments to match,
    along with the terms' products with any offset, trials and successes.
    """
    outcome, layout = Outcome.of(plan), plan.layout
    position, predictors, others = outcome.response, [*basis.terms, *outcome.offset], []
    if outcome.offset and has_log_link(family):
        # The mean is proportional to the exposure, which its logarithm's moments do not fix.
        exposure = Variable("exposure", layout.variables[predictors[-1]].needs, "feature")
        usual = plan.centre[0, predictors[-1]]
        predictors.append(len(layout.variables))
        plan = plan.derive([exposure], lambda c: np.exp(c.variable(*outcome.offset) - usual)[None])
    if outcome.trials:
        others = [*outcome.trials, len(plan.layout.variables)]
        successes = Variable("successes", layout.variables[position].needs)
        plan = plan.derive(
            [successes], lambda c: (c.variable(position) * c.variable(*outcome.trials))[None]
        )
    targets = [*predictors, *others, position]
    # The means at the baseline's slopes are far from Gaussian, and would mislead the model.
    plan, fits = fit_regressions(
        replace(plan, layout=plan.layout.with_roles(fit.means, "")), targets
    )
    plan, bent = with_bent_fits(
        plan, family, lambda block: block.given(position),
        lambda block, slots: fits.standardised(block, slots[0])[None],
        _lacking_response(plan, fits, len(predictors)),
    )  # fmt: skip
    (to_terms,), (to_response,) = _in_moments(basis, len(targets) - len(basis.terms) - 1)
    unit, start = np.eye(len(to_response)), fit.slopes[0]
    partners = unit[0], start @ to_terms, to_response, *unit[1 + len(basis.terms) : -1]
    forms = np.concatenate([outer(to_terms, partner) for partner in partners])
    tilt = Tilt(*fit_regressions(plan, targets), targets, forms)
    try:
        found = maximum_likelihood(plan, basis, family, tilt.weights, start)
    except NotEstimableError:
        return None
    bread = outputs[0] @ np.linalg.inv(found.hessian)

    def scores(block: Block) -> Array:
        (terms,) = basis.of(block.values[:, basis.terms])
        (response, offset, trials) = outcome.read(block.given)
        linear = (found.slopes @ terms + offset).clip(found.fitted.low, found.fitted.high)
        residual = working_values(family, linear, response)[0] * trials
        return bread @ (terms * np.where(block.base > 0, residual, 0.0))

    return tilt.modelled(outputs[0] @ (found.slopes - start), scores, bent)


def _lacking_response(plan: Plan, fits: Regressions, predictors: int) -> Array:
    """The (cell, slot) that have the terms and lack the response."""
    active, has_terms = plan.sets.active, fits.known[..., :predictors].all(axis=-1)
    lacking = active & has_terms & ~fits.known[..., -1]
    if (active & ~has_terms).any():
        # Where a term is missing the model fills each bent fit along a line, so few are better.
        sizes = plan.sets.observed.sum(axis=-1)
        lacking &= sizes == (sizes * lacking).max()
    return lacking
