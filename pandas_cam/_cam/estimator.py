"""The CAM estimator θ̂ = θ̂₀ − γ′c, for any statistic that behaves like a mean of per-row terms.

θ̂₀ is the statistic of the complete rows, weighted by the response model if there is one. Contrast
c_m is the mean of the control φ_m on the complete rows, weighted to stand for pattern m's rows,
less its mean on those rows. It has mean zero whenever the response model holds, whatever φ_m is.
With γ_m the pattern's share of the rows, this is augmented inverse-probability weighting (AIPW).

The estimator is that of Cannings and Fan, "The correlation-assisted missing data estimator".

It serves the root of any estimating equations Σ ψ(row, θ) = 0. Near a point θ*, that root is θ*
plus the mean of J⁻¹ψ(row, θ*), where −J is the slope of the mean of ψ. That is a mean like any
other, and its control is J⁻¹ E[ψ | a pattern's columns].
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, inner, inverse_or_nan, outer
from pandas_cam._cam.baseline import Anchor, Baseline, Controls, Expected, expected_controls
from pandas_cam._cam.contrasts import Contrasts, tally
from pandas_cam._cam.estimates import Correction, Transform
from pandas_cam._cam.gamma import Gamma
from pandas_cam._cam.uncertainty.measure import measure
from pandas_cam._errors import listing
from pandas_cam._numerics.newton import newton
from pandas_cam._outcome_model.conditional import Conditional, OutcomeModel
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan

# The point θ* is close enough once it moves by this part of one row's influence.
_CLOSE = 0.02
# It lies within so many standard errors of the complete rows' solution, in the root mean square.
_MOST_ERRORS = 4.0
# With so many complete rows for each parameter, their own J is as good as the outcome model's.
_PLENTY = 100
# Unless ψ is quadratic, the model's J rests on its normal shape too, and gives way at so many.
_ENOUGH = 50
# Short of that, their own J and solution soon do more harm than good.
_STEEPNESS = 4


def corrected(baseline: Array, gamma: Array, contrasts: Array) -> Array:
    """θ̂₀ − γ′c, for weights and contrasts with the sets along their last axis."""
    return baseline - inner(gamma, contrasts)


def correct(
    plan: Plan, baseline: Baseline, controls: Controls, transform: Transform | None = None
) -> Correction:
    """Weigh the contrasts, subtract them, and work out the uncertainty.

    A ``transform`` takes the corrected outputs to those that the caller wants.
    """
    contrasts = Contrasts.of(plan, baseline, controls)
    gamma = plan.options.method.gamma(plan, contrasts.moments, contrasts.controls)
    start = baseline.start(contrasts.moments.complete_side.mean[..., 0])
    estimate = corrected(start, gamma.values, contrasts.moments.contrast)

    # An estimate stays uncorrected if it would leave its range, such as a negative variance.
    impossible = baseline.rules_out(estimate) & (plan.options.gamma is None)
    gamma = gamma.without(impossible)
    result = _with_uncertainty(plan, baseline, contrasts, gamma, transform)
    if (harmful := _is_harmful(result) & gamma.values.any(axis=(1, 2))).any():
        gamma = gamma.without(np.broadcast_to(harmful[:, None], start.shape))
        result = _with_uncertainty(plan, baseline, contrasts, gamma, transform)
    return replace(result, notes=(_out_of_range(plan),)) if impossible.any() else result


def _with_uncertainty(
    plan: Plan, baseline: Baseline, contrasts: Contrasts, gamma: Gamma, transform: Transform | None
) -> Correction:
    """The estimate for these weights, with its standard error and its parts by pattern."""
    weights, contrast = contrasts.by_pattern(plan, baseline, gamma.values)
    estimate, cc_estimate = corrected(baseline.value, weights, contrast), baseline.value
    unseen = unseen_covariance(plan, baseline, contrasts, gamma.values, estimate)
    jacobians = None
    if transform is not None:
        estimate, jacobian = transform.function(estimate)
        cc_estimate, cc_jacobian = transform.function(cc_estimate)
        jacobians, unseen = np.array([jacobian, cc_jacobian]), cross(jacobian @ unseen, jacobian)

    uncertainty = measure(plan, baseline, contrasts, gamma, jacobians, unseen)
    result = Correction(plan, estimate, cc_estimate, weights, contrast, uncertainty)
    return result if transform is None else result.restated(jacobian, transform.in_place)


def _is_harmful(result: Correction) -> Array:
    """The cells in which the correction doubles most variances, and adds more than its own square.

    That happens when one far-out row decides the outcome model. No bias that it could have removed
    would be worth it. One coefficient of many may do so by luck, and a design's few units would
    blur the comparison.
    """
    options, before = result.plan.options, result.uncertainty.cc_spread.se**2
    added, step = result.spread.se**2 - before, result.estimate - result.cc_estimate
    harmed = added > np.maximum(before, step**2)
    applies = options.guarded and options.gamma is None and result.plan.rows_are_units
    return (2 * harmed.sum(axis=1) >= harmed.shape[1]) & applies


def _out_of_range(plan: Plan) -> str:
    return (
        f"The correction would take an estimate for {listing(plan.data.layout.analysis_labels)} "
        "beyond its possible values, so that estimate is the baseline, with gamma 0. Use fewer "
        "auxiliary variables, or more data."
    )


def unseen_covariance(
    plan: Plan,
    baseline: Baseline,
    contrasts: Contrasts,
    gamma: Array,
    estimate: Array,
) -> Array:
    """By (cell, output, output). It vanishes with the correction."""
    controls, moments = contrasts.controls, contrasts.moments
    gain = moments.gain(gamma)
    covariance = np.zeros((*gain.shape, gain.shape[-1]))
    if not plan.options.method.small_sample or not gain.any():
        return covariance
    if plan.data.winsorised:
        # The truth may lie anywhere up to the line's own step, but no further than the gain.
        unclipped = plan.with_data(rows=plan.data.rows.mapped(lambda part: part.unclipped()))
        contrast = tally(unclipped, controls, baseline).contrast
        withheld = inner(gamma, contrast - moments.contrast).clip(-np.sqrt(gain), np.sqrt(gain))
        covariance += outer(withheld, withheld)
    rows = moments.effective_rows
    if np.any(baseline.is_share):
        trusted = divide(gain, moments.variance) * baseline.is_share
        covariance += _summing_to_zero(trusted * _misjudged(rows, baseline.value, estimate))
    return covariance


def _misjudged(rows: Array, baseline: Array, estimate: Array) -> Array:
    """A share's variance from half a wrong row among those that a perfect judge calls 1, and 0.

    Each verdict's share of all rows is the estimate, and its share of n rows is the baseline.
    """
    shares, counts = np.array([estimate, 1 - estimate]), rows * np.array([baseline, 1 - baseline])
    counts = np.maximum(counts, 1.0)
    return (shares**2 / (counts * (counts + 1))).sum(axis=0) / 2


def _summing_to_zero(variances: Array) -> Array:
    """A covariance with about this diagonal. A row that leaves one category enters another."""
    size = variances.shape[-1]
    if size == 1:
        return variances[..., None]
    shares = divide(variances, variances.sum(axis=-1, keepdims=True))
    return (variances[..., None] * np.eye(size) - outer(variances, shares)) * size / (size - 1)


class EstimatingFunction(ABC):
    """ψ(row, θ), and its expectation for a row of which only a mean and a covariance are known."""

    # The variables that it reads, which the outcome model must predict.
    variables: list[int]
    # Whether it is quadratic in them and linear in θ, as in least squares.
    is_quadratic = False
    # Whether a few rows can make up most of its slope J, which no normal model then gets right.
    is_long_tailed = False

    @abstractmethod
    def at(self, theta: Array, loadings: Array) -> Expected:
        """Combinations (cell, output, parameter) of E[ψ] at θ (cell, parameter)."""

    @abstractmethod
    def sums(self, theta: Array, rows: Conditional, weights: Array) -> tuple[Array, Array]:
        """The sum of E[ψ] under weights (cell, set, row), and minus its Jacobian."""


class Root(NamedTuple):
    """The complete rows' solution, by cell."""

    theta: Array
    # Minus the Jacobian of the mean of ψ.
    slope: Array
    # Roughly the standard deviation of one row's influence on each parameter.
    spread: Array
    # Whether they have none, so that this is only a point from which to start.
    is_rough: bool = False


def linearised(
    plan: Plan,
    model: OutcomeModel,
    psi: EstimatingFunction,
    root: Root,
    outputs: Array,
    baseline: Baseline,
) -> tuple[Baseline, Controls]:
    """The ``baseline`` is in some combinations (cell, output, parameter) of the parameters.

    With few complete rows their solution may be far off, so θ* is that of all rows under the
    outcome model. That model may be wrong, so θ* stays within the complete rows' own error.
    """
    theta, slope, rows = root.theta, root.slope, plan.patterns.n_complete[:, None]
    options = plan.options
    moves = plan.patterns.active.any() and options.method.outcome_model and options.gamma != 0
    exact = _exact_share(psi, rows / theta.shape[1], model.complete_share) * (not root.is_rough)
    if moves:
        step, of_model = _step_under_model(plan.for_fitting, model, psi, root)
        errors = np.sqrt((divide(step, root.spread) ** 2).mean(axis=1, keepdims=True) * rows)
        theta = theta + step / np.maximum(errors / _MOST_ERRORS * (not root.is_rough), 1.0)
        moves = step.any() or not root.is_rough
        slope = exact[..., None] * slope + (1 - exact[..., None]) * of_model

    expected, variables = psi.at(theta, outputs @ np.linalg.inv(slope)), psi.variables
    if moves:
        anchor = Anchor(
            baseline.value + apply(outputs, theta - root.theta),
            lambda block: expected(Conditional.observed(block, variables))[:, 0, 0],
            exact if options.gamma is None else np.ones(exact.shape),
        )
        baseline = replace(baseline, anchor=anchor)
    controls = expected_controls(model, expected, None, 2 * psi.is_quadratic, baseline.parameters)
    return baseline, replace(controls, products=True)


def _exact_share(psi: EstimatingFunction, rows_each: Array, complete_share: Array) -> Array:
    """The weight (cell, 1) on the complete rows' own J and solution, beside the outcome model's.

    They are ``rows_each`` for each parameter, and make up this share of what the model knows.
    """
    if psi.is_long_tailed:
        return np.ones(rows_each.shape)
    by_rows = (rows_each / (rows_each + _PLENTY)) ** _STEEPNESS
    if not psi.is_quadratic:
        by_rows = rows_each**_STEEPNESS / (rows_each**_STEEPNESS + _ENOUGH**_STEEPNESS)
    return np.maximum(complete_share**_STEEPNESS, by_rows)


def _step_under_model(
    plan: Plan, model: OutcomeModel, psi: EstimatingFunction, root: Root
) -> tuple[Array, Array]:
    """The step to the solution with E[ψ] for the incomplete rows, or 0; and the slope there."""
    slope = root.slope
    scale = np.where(root.spread > 0, root.spread, 1.0)
    whiten = inverse_or_nan(root.slope) / scale[..., None]

    def equations(step: Array) -> tuple[Array, Array]:
        nonlocal slope
        theta = root.theta + step * scale

        def summarise(block: Block) -> tuple[Array, ...]:
            parts = []
            if block.has_complete:
                parts.append((Conditional.observed(block, psi.variables), block.baseline[:, None]))
            if block.has_incomplete:
                # A row that lies in several sets counts in each of them in part.
                sets = np.count_nonzero(block.incomplete_side, axis=1, keepdims=True)
                parts.append((model.incomplete_side(block), divide(block.incomplete_side, sets)))
            weighted = [(rows, block.counted(weights)) for rows, weights in parts]
            sums = [(*psi.sums(theta, rows, w), w.sum(axis=(1, 2))) for rows, w in weighted]
            return tuple(np.sum(each, axis=0) for each in zip(*sums, strict=True))

        with np.errstate(all="ignore"):
            score, information, weight = plan.total(summarise, 2 * psi.is_quadratic)
            slope = divide(information, weight[:, None, None])
            return apply(whiten, divide(score, weight[:, None])), whiten @ slope * scale[:, None]

    # Only full convergence shows that a solution exists.
    enough = np.inf if psi.is_quadratic else -np.inf if root.is_rough else _CLOSE**2
    step = newton(equations, np.zeros(root.theta.shape), enough)
    failed = np.asarray(np.isnan(step).any(axis=1, keepdims=True))
    return np.where(failed, 0.0, step * scale), np.where(failed[..., None], root.slope, slope)
