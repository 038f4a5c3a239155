"""The root of estimating equations Σ ψ(row, θ) = 0, as a mean that the estimator can correct.

Near a point θ*, that root is θ* plus the mean of J⁻¹ψ(row, θ*), where −J is the slope of the mean
of ψ. That is a mean like any other, and its control is J⁻¹ E[ψ | a pattern's columns].
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pandas_cam._arrays import Array, apply, diagonal, divide, inverse_or_nan, newton
from pandas_cam._cam.baseline import Anchor, Baseline, ByRow, Controls, Expected, expected_controls
from pandas_cam._outcome_model.conditional import Normal, OutcomeModel, fit_outcome_model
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


class Solution(ABC):
    """Estimating equations ψ, with their root on the complete rows. Arrays begin with the cell."""

    # Whether ψ is quadratic in the variables and linear in θ, as in least squares.
    is_quadratic = False
    # Whether a few rows can make up most of J, which no normal model then gets right.
    is_long_tailed = False
    # Whether one row can bend the fit so far that it hides its own residual, as a large count does.
    hides_residuals = False
    # What was taken from a regression's response, and so from its intercept, by (cell, 1).
    centre: Array | float = 0.0
    # See ``Fit``; and the texts of warnings.
    unknown: Array | bool = False
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        variables: list[int],
        theta: Array,
        slope: Array,
        noise: Array,
        information: Array | None = None,
    ) -> None:
        """ψ reads these ``variables``. At its root ``theta``, minus its mean Jacobian is ``slope``.

        A row's influence has about the covariance noise² × information⁻¹.
        """
        self.variables, self.theta, self.slope = variables, theta, slope
        self.information = np.eye(theta.shape[1])[None] if information is None else information
        self.noise = np.sqrt((noise**2).mean(axis=1))
        self.spread = noise * np.sqrt(diagonal(np.linalg.inv(self.information)).clip(0))

    @abstractmethod
    def expected(self, theta: Array, loadings: Array) -> Expected:
        """Combinations (cell, output, parameter) of E[ψ] at θ (cell, parameter)."""

    def sums(self, theta: Array, rows: Normal, weights: Array) -> tuple[Array, Array]:
        """The sum of E[ψ] under weights (cell, set, row), and minus its Jacobian.

        Without it, θ* stays at the complete rows' root.
        """
        return 0 * theta, self.slope * weights.sum(axis=(1, 2))[:, None, None]

    def influence(self, outputs: Array) -> ByRow:
        """On some combinations (cell, output, parameter) of the root."""
        return self.observed(self.expected(self.theta, outputs @ np.linalg.inv(self.slope)))

    def observed(self, expected: Expected) -> ByRow:
        """The same for rows that lack nothing."""
        variables = self.variables
        return lambda block: expected(Normal.observed(block, variables))[:, 0, 0]

    def weighted_terms(self, terms: Array, rows: Normal) -> Array:
        """A regression's terms (cell, term, row), times the root of each row's working weight.

        Their mean cross-products are the ``information``.
        """
        return terms


def linearised(
    plan: Plan, psi: Solution, outputs: Array, baseline: Baseline
) -> tuple[Plan, Baseline, Controls]:
    """The ``baseline`` is in some combinations (cell, output, parameter) of the parameters.

    With few complete rows their solution may be far off, so θ* is that of all rows under the
    outcome model. That model may be wrong, so θ* stays within the complete rows' own error.
    """
    plan, model = fit_outcome_model(plan, psi.variables)
    theta, slope, rows = psi.theta, psi.slope, plan.patterns.n_complete[:, None]
    options = plan.options
    moves = plan.patterns.active.any() and options.method.outcome_model and options.gamma != 0
    exact = _exact_share(psi, rows / theta.shape[1], model.complete_share)
    if moves:
        step, of_model = _step_under_model(plan.for_fitting, model, psi)
        errors = np.sqrt((divide(step, psi.spread) ** 2).mean(axis=1, keepdims=True) * rows)
        theta = theta + step / np.maximum(errors / _MOST_ERRORS, 1.0)
        slope = exact[..., None] * slope + (1 - exact[..., None]) * of_model

    expected = psi.expected(theta, outputs @ np.linalg.inv(slope))
    if moves:
        point = baseline.value + apply(outputs, theta - psi.theta)
        share = exact if options.gamma is None else np.ones(exact.shape)
        baseline = replace(baseline, anchor=Anchor(point, psi.observed(expected), share))
    controls = expected_controls(model, expected, parameters=baseline.parameters)
    return plan, baseline, replace(controls, products=True)


def _exact_share(psi: Solution, rows_each: Array, complete_share: Array) -> Array:
    """The weight (cell, 1) on the complete rows' own J and solution, beside the outcome model's.

    They are ``rows_each`` for each parameter, and make up this share of what the model knows.
    """
    if psi.is_long_tailed:
        return np.ones(rows_each.shape)
    by_rows = (rows_each / (rows_each + _PLENTY)) ** _STEEPNESS
    if not psi.is_quadratic:
        by_rows = rows_each**_STEEPNESS / (rows_each**_STEEPNESS + _ENOUGH**_STEEPNESS)
    return np.maximum(complete_share**_STEEPNESS, by_rows)


def _step_under_model(plan: Plan, model: OutcomeModel, psi: Solution) -> tuple[Array, Array]:
    """The step to the solution with E[ψ] for the incomplete rows, or 0; and the slope there."""
    slope = psi.slope
    scale = np.where(psi.spread > 0, psi.spread, 1.0)
    whiten = inverse_or_nan(psi.slope) / scale[..., None]

    def equations(step: Array) -> tuple[Array, Array]:
        nonlocal slope
        theta = psi.theta + step * scale

        def summarise(block: Block) -> tuple[Array, ...]:
            parts = []
            if block.has_complete:
                parts.append((Normal.observed(block, psi.variables), block.baseline[:, None]))
            if block.has_incomplete:
                # A row that lies in several sets counts in each of them in part.
                sets = np.count_nonzero(block.incomplete_side, axis=1, keepdims=True)
                parts.append((model.incomplete_side(block), divide(block.incomplete_side, sets)))
            weighted = [(rows, block.counted(weights)) for rows, weights in parts]
            sums = [(*psi.sums(theta, rows, w), w.sum(axis=(1, 2))) for rows, w in weighted]
            return tuple(np.sum(each, axis=0) for each in zip(*sums, strict=True))

        with np.errstate(all="ignore"):
            score, information, weight = plan.total(summarise, psi.is_quadratic)
            slope = divide(information, weight[:, None, None])
            return apply(whiten, divide(score, weight[:, None])), whiten @ slope * scale[:, None]

    enough = np.inf if psi.is_quadratic else _CLOSE**2
    step = newton(equations, np.zeros(psi.theta.shape), enough)
    failed = np.asarray(np.isnan(step).any(axis=1, keepdims=True))
    return np.where(failed, 0.0, step * scale), np.where(failed[..., None], psi.slope, slope)
