"""The CAM estimate of the root θ of estimating equations Σ ψ(row, θ) = 0.

Near a point θ*, the root is θ* plus the mean of J⁻¹ψ(row, θ*), where −J is the slope of the mean
of ψ. That is a mean like any other, and its control is J⁻¹ E[ψ | a pattern's columns].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.controls import Controls, Expected, expected_controls
from pandas_cam._cam.estimator import Correction
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import apply, divide, inverse_or_nan
from pandas_cam._engine.newton import newton
from pandas_cam._outcome_model.conditional import Conditional, OutcomeModel
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Anchor, Baseline

# The point θ* is close enough once it moves by this part of one row's influence.
_CLOSE = 0.02
_MAX_ROUNDS = 4
# With so many complete rows for each parameter, their own J is as good as the outcome model's.
_PLENTY = 100


class EstimatingFunction(ABC):
    """ψ(row, θ), and its expectation for a row of which only a mean and a covariance are known."""

    # The variables that it reads, which the outcome model must predict.
    variables: list[int]
    # Whether it is quadratic in them and linear in θ, as in least squares.
    is_quadratic = False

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


def correct_root(
    plan: Plan,
    model: OutcomeModel,
    psi: EstimatingFunction,
    root: Root,
    outputs: Array,
    baseline: Baseline,
    correct: Callable[[Baseline, Controls], Correction],
) -> Correction:
    """The ``baseline`` is in some combinations (cell, output, parameter) of the parameters.

    The complete rows' solution may be far off, so θ* is that of all rows under the outcome model.
    If the estimate then lies far from θ*, the model is off, and the estimate becomes the new θ*.
    """
    theta, slope, rows = root.theta, root.slope, plan.sets.n_baseline[:, None]
    moves = plan.sets.active.any() and not plan.options.classic and plan.options.gamma is None
    if moves:
        theta, of_model = _root_under_model(plan.for_fitting, model, psi, root)
        own = np.maximum(model.complete_share, rows / (rows + _PLENTY * theta.shape[1]))[..., None]
        slope = own * slope + (1 - own) * of_model
    loadings, degree = outputs @ np.linalg.inv(slope), 2 * psi.is_quadratic

    def linearised(theta: Array) -> Correction:
        expected, variables = psi.at(theta, loadings), psi.variables
        controls = expected_controls(model, expected, None, degree, baseline.parameters)
        if not moves:
            return correct(baseline, controls)
        anchor = Anchor(
            baseline.value + apply(outputs, theta - root.theta),
            lambda block: expected(Conditional.observed(block, variables))[:, 0, 0],
        )
        return correct(replace(baseline, anchor=anchor), controls)

    found = linearised(theta)
    # Least squares under constant chances has no remainder that grows with the rows.
    for _ in range(_MAX_ROUNDS * (moves and not (psi.is_quadratic and plan.response is None))):
        reached = root.theta + apply(np.linalg.pinv(outputs), found.linear - baseline.value)
        far = (np.abs(reached - theta) * np.sqrt(rows) > root.spread).any(axis=1, keepdims=True)
        if not far.any():
            break
        found = linearised(theta := np.where(far, reached, theta))
    return found


def _root_under_model(
    plan: Plan, model: OutcomeModel, psi: EstimatingFunction, root: Root
) -> tuple[Array, Array]:
    """The solution with E[ψ] for the incomplete rows, and its slope; or else the complete rows'."""
    plan, slope = plan.condensed if psi.is_quadratic else plan, root.slope
    scale = np.where(root.spread > 0, root.spread, 1.0)
    whiten = inverse_or_nan(root.slope) / scale[..., None]

    def equations(step: Array) -> tuple[Array, Array]:
        nonlocal slope
        theta = root.theta + step * scale

        def summarise(block: Block) -> tuple[Array, ...]:
            parts = []
            if block.has_near:
                parts.append((Conditional.observed(block, psi.variables), block.base[:, None]))
            if block.has_far:
                # A row that lies in several sets counts in each of them in part.
                sets = np.count_nonzero(block.far, axis=1, keepdims=True)
                parts.append((model.far(block), divide(block.far, sets)))
            weighted = [(rows, block.counted(weights)) for rows, weights in parts]
            sums = [(*psi.sums(theta, rows, w), w.sum(axis=(1, 2))) for rows, w in weighted]
            return tuple(sum(each) for each in zip(*sums, strict=True))

        with np.errstate(all="ignore"):
            score, information, weight = plan.total(summarise)
            slope = divide(information, weight[:, None, None])
            return apply(whiten, divide(score, weight[:, None])), whiten @ slope * scale[:, None]

    step = newton(equations, np.zeros(root.theta.shape), np.inf if psi.is_quadratic else _CLOSE**2)
    failed = np.isnan(step).any(axis=1, keepdims=True)
    theta = np.where(failed, root.theta, root.theta + step * scale)
    return theta, np.where(failed[..., None], root.slope, slope)
