"""What a model reports in place of its coefficients: predictions, and their means over the rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide
from pandas_cam._cam.baseline import Baseline, linear_controls
from pandas_cam._cam.estimate import Estimate
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Influences, Report
from pandas_cam._cam.scales import Scale
from pandas_cam._engine.rows import Chunk, Layout, Variable
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan
from pandas_cam._variance.spread import MAX_JOINT, Spread, combine

# Takes linear predictors (predictor, ...) to means (mean, ...), and their slopes (mean, predictor,
# ...).
Curve = Callable[[Array], tuple[Array, Array]]


def predict(combined: Callable[[Array], Estimate], terms: Array) -> Estimate:
    """The linear predictor at each row of ``terms``."""
    if len(terms) <= MAX_JOINT:
        return combined(terms)
    # A few orthogonal combinations span all the points, and keep the digits of a large column.
    points, span = np.linalg.qr(terms)
    result = combined(span)
    assert result.covariance is not None
    spread, cc_spread = (
        Spread(*np.array(combine(points, covariance[0], each.df[0], each.scale[0]))[:, None])
        for covariance, each in zip(
            result.covariance, (result.spread, result.cc_spread), strict=True
        )
    )
    value, cc_value = apply(points, result.values)
    alone = bool(np.any(result.alone))
    return Estimate(
        result.plan, value, cc_value, result.gamma, result.contrast, spread, cc_spread,
        result.mcar_pvalue, alone=alone, notes=result.notes,
    ).restated(points[None])  # fmt: skip


def predicted_means(linear: Estimate, link: Any, offset: Array | float) -> Report:
    """Predictions on the outcome's scale, with the interval of the linear predictor."""
    with np.errstate(all="ignore"):
        ends = [link.inverse(end + offset) for end in linear.interval()]
        means = linear.map(
            lambda eta: (link.inverse(eta + offset), link.inverse_deriv(eta + offset))
        )
    # An inverse link passes through infinity, beyond which it means nothing.
    low, high = np.fmin(*ends), np.fmax(*ends)
    wraps = (means.value < low) | (means.value > high) | np.isnan(np.add(*ends))
    return means.report((np.where(wraps, high, low), np.where(wraps, np.inf, high)))


def through_link(link: Any, linear: Array) -> tuple[Array, Array]:
    """A ``Curve`` with one mean for each linear predictor. Without a link they are the same."""
    slopes = np.ones(linear.shape) if link is None else link.inverse_deriv(linear)
    each = np.expand_dims(np.eye(len(linear)), tuple(range(2, linear.ndim + 1)))
    return linear if link is None else link.inverse(linear), each * slopes


class Averaging:
    """The predictive margin for a setting v is the mean of μ(β′x(v)) over all rows.

    A row may lack some other term, so this mean is corrected as any other is. Its influence is the
    mean's own, plus G times that of β, where G is the mean gradient in β (Graubard and Korn, 1999).
    """

    def __init__(self, settings: Array, curve: Curve, scale: Scale, link: Any = None) -> None:
        """``settings`` (setting, term) says which variable holds each term in each setting."""
        from statsmodels.genmod.families.links import Identity

        self._settings, self._link, self._scale = settings, link or Identity(), scale
        self._curve = curve

    def of(
        self, plan: Plan, beta: Estimate, combined: Callable[[Array], Estimate]
    ) -> tuple[Estimate, Array]:
        """The margins on the scale of the link, and the first scenario's G (setting, term)."""
        plans = self._of_predictors(plan), replace(plan, patterns=plan.patterns.emptied())
        values, jacobians, gradients, by_row = [], [], [], []
        for kind, (its_plan, coefficients) in enumerate(zip(plans, beta.values, strict=True)):
            means, gradient = self._means(
                its_plan, coefficients.reshape(-1, self._settings.shape[1])
            )
            assert isinstance(means.influences, Influences)
            assert isinstance(beta.influences, Influences)
            factor = divide(means.influences.design.factor, beta.influences.design.factor)
            by_row.append(means.influences.by_row()[:, kind] * np.sqrt(factor))
            both = np.hstack([gradient.reshape(means.value.size, -1), np.eye(means.value.size)])
            jacobians.append(self._link.deriv(means.value)[..., None] * both)
            values.append(self._link(means.value))
            gradients.append(gradient[0, :, 0])
        own = np.stack(by_row, axis=1)
        margins = beta.derive(
            np.array(values),
            np.array(jacobians),
            lambda c: own[..., c.span],
            combined(gradients[0]),
        )
        return margins, gradients[0]

    def _needs(self, layout: Layout) -> list[int]:
        """The columns that a prediction needs, once the others are set."""
        variables = [*self._settings.ravel(), *layout.with_role("offset")]
        return np.flatnonzero(layout.needs[variables].any(axis=0)).tolist()

    def _of_predictors(self, plan: Plan) -> Plan:
        """For the mean, a row is complete without the outcome or the columns that are set."""
        options, layout, needs = plan.options, plan.data.layout, self._needs(plan.data.layout)
        # These speak of the regression's own complete rows.
        given = options.gamma, options.controls, options.probability
        fixed = not options.method.frequent_sets or any(each is not None for each in given)
        if fixed or not needs or not plan.patterns.active.any():
            return plan
        auxiliary = (*layout.auxiliary, *(i for i in layout.analysis if i not in needs))
        layout = replace(layout, analysis=needs, required=needs, auxiliary=auxiliary)
        layout = layout.with_roles(
            layout.with_role("term", "response", "trials", "class"), "feature"
        )
        return make_plan(replace(plan.data.table, layout=layout), layout, options, pools=True)

    def _means(self, plan: Plan, beta: Array) -> tuple[Estimate, Array]:
        """For β (predictor, term): the corrected means, and G (mean, setting, predictor, term)."""
        curve, settings, layout = self._curve, self._settings, plan.data.layout
        offset, first = layout.with_role("offset"), len(layout.variables)

        def linear(values: Array) -> Array:
            """From the variables (variable, row) to (predictor, setting, row)."""
            return (beta @ values[settings]).swapaxes(0, 1) + values[offset].sum(axis=0)

        def sums(block: Block) -> tuple[Array, Array, Array]:
            weights = block.baseline[0, (rows := block.baseline[0] > 0)]
            values = block.pick(block.chunk.values[0])[:, rows]
            means, slopes = curve(linear(values))
            gradient = cross(slopes.swapaxes(1, 2) * weights, values[settings])
            return weights.sum(), means @ weights, gradient

        weight, total, gradient = plan.complete_total(sums)
        means = total.reshape(1, -1) / weight

        def deviations(chunk: Chunk) -> Array:
            with np.errstate(all="ignore"):
                predictions = curve(linear(chunk.values[0]))[0]
            return predictions.reshape(1, means.size, -1) - means[..., None]

        added = [Variable("prediction", tuple(self._needs(layout)))] * means.size
        targets = list(range(first, first + means.size))
        plan, model = fit_outcome_model(
            plan.with_data(plan.data.derive(added, deviations)), targets
        )
        baseline = Baseline(
            means, lambda block: block.values[:, targets], self._scale, is_mean=True
        )
        return correct(plan, baseline, linear_controls(model)), gradient / weight
