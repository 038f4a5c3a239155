"""What a regression reports in place of its coefficients: functions of them, with their errors.

The predictive margin for a setting v is the mean of μ(β′x(v)) over all rows. A row may lack some
other term, so this mean is corrected as any other is. Its influence is the mean's own, plus G times
that of β, where G is the mean gradient in β (Graubard and Korn, 1999).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, apply, diagonal, divide
from pandas_cam._cam.baseline import Baseline, linear_controls
from pandas_cam._cam.contrasts import with_step
from pandas_cam._cam.estimates import Correction, Estimates
from pandas_cam._cam.estimator import correct, corrected
from pandas_cam._cam.uncertainty.measure import Uncertainty
from pandas_cam._cam.uncertainty.row_influences import Influences
from pandas_cam._engine.rows import Chunk, Variable
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan
from pandas_cam._statistics.regression.likelihood import outcome_range
from pandas_cam._variance.spread import MAX_JOINT, Spread, combine


class Scenarios(NamedTuple):
    """Some estimates under each of several shifts, or else under none."""

    # The estimates and the complete-case estimates, as (2, scenario, output).
    values: Array
    # On each (scenario, output) in turn.
    influences: Influences

    @classmethod
    def of(cls, result: Correction) -> Self:
        influences = result.uncertainty.influences
        assert isinstance(influences, Influences)
        return cls(np.array([result.estimate, result.cc_estimate]), influences)

    def combined(self, terms: Array) -> "Scenarios":
        """The same linear combinations (output, term) in each scenario."""
        matrix = np.kron(np.eye(self.values.shape[1]), terms)
        return Scenarios(self.values @ terms.T, self.influences.mapped(matrix))

    def in_place_of(self, like: Correction) -> Correction:
        """Each scenario takes its degrees of freedom, γ and test from this result."""
        count, before, patterns = self.values.shape[1], like.uncertainty, like.plan.patterns

        def repeated(values: Any) -> Array:
            shape = *like.estimate.shape, *np.shape(values)[2:]
            return np.concatenate([np.broadcast_to(values, shape)] * count, axis=1)

        estimate, cc_estimate = self.values.reshape(2, 1, -1)
        covariance = self.influences.scores().covariance()
        variances = diagonal(covariance).copy()
        if isinstance(before.influences, Influences):
            # An se also allows for rows unlike any complete one, which no influence shows.
            variances[0] += repeated(like.spread.se**2 - before.influences.scores().variance()[0])
        spread, cc_spread = (
            Spread(np.sqrt(variance.clip(0)), repeated(spread.df), repeated(spread.scale))
            for variance, spread in zip(variances, before[:2], strict=True)
        )
        uncertainty = Uncertainty(
            spread, cc_spread, repeated(before.mcar_pvalue), covariance, self.influences
        )._replace(alone=repeated(before.alone), rare=repeated(before.rare))
        gamma, contrast = repeated(like.gamma), repeated(like.contrast)
        step = cc_estimate - corrected(estimate, -gamma, contrast)
        shares = divide(patterns.shown.n, (patterns.n_complete + patterns.n_incomplete)[:, None])
        gamma, contrast = with_step(gamma, contrast, step, shares)
        return Correction(
            like.plan, estimate, cc_estimate, gamma, contrast, uncertainty, like.notes
        )


def predict(at: Callable[[Array], Correction], terms: Array) -> Correction:
    """The linear predictor at each row of ``terms``."""
    if len(terms) <= MAX_JOINT:
        return at(terms)
    # A few orthogonal combinations span all the points, and keep the digits of a large column.
    points, span = np.linalg.qr(terms)
    result = at(span)
    of_span = result.uncertainty
    assert of_span.covariance is not None
    spread, cc_spread = (
        Spread(
            *(values[None] for values in combine(points, covariance[0], each.df[0], each.scale[0]))
        )
        for covariance, each in zip(
            of_span.covariance, (of_span.spread, of_span.cc_spread), strict=True
        )
    )
    alone = np.full((1, len(terms)), np.any(of_span.alone))
    return replace(
        result,
        estimate=apply(points, result.estimate),
        cc_estimate=apply(points, result.cc_estimate),
        uncertainty=Uncertainty(spread, cc_spread, of_span.mcar_pvalue, alone=alone),
    ).restated(points[None])


def predicted_means(linear: Correction, link: Any, offset: Array) -> Estimates:
    """Predictions on the outcome's scale, with the interval of the linear predictor."""
    margin = linear.critical * linear.spread.se

    def mean(predictor: Array) -> Array:
        return link.inverse(predictor + offset)

    with np.errstate(all="ignore"):
        ends = mean(linear.estimate - margin), mean(linear.estimate + margin)
        means = linear.mapped(mean, lambda values: link.inverse_deriv(values + offset))
    # An inverse link passes through infinity, beyond which it means nothing.
    low, high = np.fmin(*ends), np.fmax(*ends)
    wraps = (means.estimate < low) | (means.estimate > high) | np.isnan(np.add(*ends))
    return means.estimates(lambda *_: (np.where(wraps, high, low), np.where(wraps, np.inf, high)))


def average_predictions(
    plan: Plan, coefficients: Scenarios, settings: Array, family: Any
) -> tuple[Scenarios, Array]:
    """The margins on the scale of the link, and the first scenario's G (setting, term).

    ``settings`` (setting, term) says which variable holds each term in each setting.
    """
    from scipy.linalg import block_diag
    from statsmodels.genmod.families import Gaussian

    family, design = family or Gaussian(), coefficients.influences.design
    plans = _of_predictors(plan, settings), replace(plan, patterns=plan.patterns.emptied())
    values, gradients, by_row = [], [], []
    for kind, (its_plan, beta) in enumerate(zip(plans, coefficients.values, strict=True)):
        means, gradient = _mean_prediction(its_plan, beta, settings, family)
        values.append(means.values[0])
        gradients.append(gradient)
        factor = np.sqrt(divide(means.influences.design.factor, design.factor))
        by_row.append(means.influences.by_row()[:, kind] * factor)

    through_beta = np.array([block_diag(*each) for each in gradients])[:, None]
    influences = coefficients.influences.mapped(through_beta).plus(np.stack(by_row, axis=1))
    margins = np.array(values)
    on_link = influences.mapped(family.link.deriv(margins)[..., None] * np.eye(margins.shape[2]))
    return Scenarios(family.link(margins).reshape(2, -1, len(settings)), on_link), gradients[0][0]


def _needs(plan: Plan, settings: Array) -> list[int]:
    """The columns that a prediction needs, once the others are set."""
    variables = [*settings.ravel(), *plan.data.layout.with_role("offset")]
    return np.flatnonzero(plan.data.layout.needs[variables].any(axis=0)).tolist()


def _of_predictors(plan: Plan, settings: Array) -> Plan:
    """For the mean, a row is complete without the outcome or the columns that are set."""
    options, layout, needs = plan.options, plan.data.layout, _needs(plan, settings)
    # These speak of the regression's own complete rows.
    given = options.gamma, options.controls, options.probability
    fixed = options.method.requires_auxiliary or any(each is not None for each in given)
    if fixed or not needs or not plan.patterns.active.any():
        return plan
    auxiliary = (*layout.auxiliary, *(i for i in layout.analysis if i not in needs))
    layout = replace(layout, analysis=needs, required=needs, auxiliary=auxiliary)
    layout = layout.with_roles(layout.with_role("term", "response", "trials"), "feature")
    return make_plan(replace(plan.data.table, layout=layout), layout, options, pools=True)


def _mean_prediction(
    plan: Plan, beta: Array, settings: Array, family: Any
) -> tuple[Scenarios, Array]:
    """For given β (scenario, term): the corrected means, and G (scenario, setting, term)."""
    link, offset, first = (
        family.link,
        plan.data.layout.with_role("offset"),
        len(plan.data.layout.variables),
    )

    def linear(values: Array) -> Array:
        """From the variables (variable, row) to (scenario, setting, row)."""
        return np.einsum("st,vtn->svn", beta, values[settings]) + values[offset].sum(axis=0)

    def sums(block: Block) -> tuple[Array, Array, Array]:
        weights = block.baseline[0, (rows := block.baseline[0] > 0)]
        values = block.pick(block.chunk.values[0])[:, rows]
        slopes = link.inverse_deriv(predictors := linear(values)) * weights
        gradient = np.einsum("svn,vtn->svt", slopes, values[settings])
        return weights.sum(), link.inverse(predictors) @ weights, gradient

    weight, total, gradient = plan.complete_total(sums)
    means = total.reshape(1, -1) / weight

    def deviations(chunk: Chunk) -> Array:
        with np.errstate(all="ignore"):
            predictions = link.inverse(linear(chunk.values[0]))
        return predictions.reshape(1, means.size, -1) - means[..., None]

    added = [Variable("prediction", tuple(_needs(plan, settings)))] * means.size
    targets = list(range(first, first + means.size))
    plan, model = fit_outcome_model(plan.with_data(plan.data.derive(added, deviations)), targets)
    bounds = outcome_range(family)
    baseline = Baseline(means, lambda block: block.values[:, targets], bounds, is_mean=True)
    return Scenarios.of(correct(plan, baseline, linear_controls(model))), gradient / weight
