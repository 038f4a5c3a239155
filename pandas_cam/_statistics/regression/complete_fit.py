"""A regression's fit to the complete rows, with what its standard errors need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._arrays import (
    COLLINEAR,
    Array,
    apply,
    diagonal,
    inner,
    inverse_or_nan,
    inverse_root,
)
from pandas_cam._cam.baseline import Regressors
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._cam.estimator import Root
from pandas_cam._numerics.summaries import Range
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.regression.basis import Basis, least_squares
from pandas_cam._statistics.regression.likelihood import (
    Outcome,
    has_unbounded_weights,
    maximum_likelihood,
    working_values,
)

# A replicate's fit stops at a step of this share of the replicates' spread, or else fails.
_CLOSE, _MAX_STEPS = 0.01, 12


@dataclass(frozen=True)
class Fitted:
    """By cell."""

    # The coefficients of the terms, and of the basis.
    coefficients: Array
    slopes: Array
    # The expected slope of the mean score, and the observed one, which differs by the link.
    information: Array
    hessian: Array
    # The standard deviation of Pearson's residuals.
    noise: Array
    # Gives the terms in the basis, the working residual and the working weight (cell, ..., row).
    actual: Callable[[Block], tuple[Array, Array, Array]]
    # For a generalised model: its family, the range of its linear predictors, and whether this is
    # only a first step.
    family: Any = None
    predictors: Range | None = None
    is_rough: bool = False

    def scores(self, block: Block) -> Array:
        """Each row's ψ, as (cell, term, row)."""
        terms, residual, _ = block.kept(self.actual)
        return terms * residual

    @property
    def root(self) -> Root:
        spread = np.sqrt(diagonal(np.linalg.inv(self.information)).clip(0)) * self.noise[:, None]
        return Root(self.slopes, self.hessian, spread, self.is_rough)


def ordinary(plan: Plan, basis: Basis) -> Fitted:
    """Least squares. In the orthonormal basis its Hessian is the identity."""
    (response,) = plan.data.layout.with_role("response")
    slopes = least_squares(basis)

    def actual(block: Block) -> tuple[Array, Array, Array]:
        terms = basis.of(block.values[:, basis.terms])
        outcome = block.values[:, [response]] + basis.response_offset[:, None, None]
        return terms, outcome - slopes[:, None] @ terms, np.ones(1)

    coefficients = apply(basis.back, slopes) + basis.intercept * plan.data.origin[:, response, None]
    unexplained = basis.factor[..., -1] - apply(basis.factor[..., :-1], slopes)
    identity = np.tile(np.eye(slopes.shape[1]), (len(slopes), 1, 1))
    noise = _noise(plan, basis, inner(unexplained, unexplained))
    return Fitted(coefficients, slopes, identity, identity, noise, actual)


def generalised(plan: Plan, basis: Basis, family: Any, rough: bool = False) -> Fitted:
    """In one cell. A ``rough`` fit stops after its first step, and so exists if no other does."""
    outcome, fit = Outcome.of(plan), maximum_likelihood(plan, basis, family, rough)
    slopes, ends, centre = fit.slopes[None], fit.fitted, plan.data.origin

    def actual(block: Block) -> tuple[Array, Array, Array]:
        terms = basis.of(block.values[:, basis.terms])
        response, offset, trials = outcome.read(lambda i: block.values[:, i] + centre[:, i, None])
        # Incomplete rows may lie beyond the range in which the link is safe.
        linear = (slopes[:, None] @ terms + offset).clip(ends.low, ends.high)
        residual, weight = working_values(family, linear, response)
        return terms, residual * trials, weight * trials

    information = fit.information[None] / basis.weight
    hessian = fit.hessian[None] / basis.weight
    noise = _noise(plan, basis, fit.squares / basis.weight)
    return Fitted(
        apply(basis.back, slopes), slopes, information, hessian, noise, actual, family, ends, rough
    )


def replicated_steps(plan: Plan, basis: Basis, fit: Fitted, weigh: Weigh) -> Array:
    """From the fit's slopes to each replicate's (replicate, slope), or NaN if it has none."""
    outcome, origin = Outcome.of(plan), plan.data.origin

    def sums(steps: Array, block: Block) -> tuple[Array, Array]:
        (terms,), (residual,), _ = fit.actual(block)
        weights = weigh(block) * block.baseline
        if fit.family is None:
            return weights @ (terms * residual).T, _information(weights, terms)
        response, offset, trials = outcome.read(lambda i: block.values[:, i] + origin[:, i, None])
        linear = (fit.slopes + steps) @ terms + offset
        residual, working = (
            np.where(weights != 0, weights * trials * each, 0.0)
            for each in working_values(fit.family, linear, response)
        )
        return residual @ terms.T, _information(working, terms)

    def step_from(steps: Array) -> Array:
        score, information = plan.complete_total(partial(sums, steps))
        # A replicate without some level cannot tell its slope, and rounding must not either.
        sound = np.linalg.cond(np.nan_to_num(information)) < 1 / COLLINEAR
        return np.where(sound[:, None], apply(inverse_or_nan(information), score), np.nan)

    steps = step_from(0 * fit.slopes)
    if fit.family is None:
        return steps
    close = _CLOSE * np.sqrt(np.nan_to_num(steps**2).mean(axis=0))
    for _ in range(_MAX_STEPS):
        steps += (last := step_from(steps))
        if not (moving := (np.abs(last) > close).any(axis=1, keepdims=True)).any():
            break
    return np.where(moving, np.nan, steps)


def _information(weights: Array, terms: Array) -> Array:
    """Σ w x x′ for each row of ``weights``."""
    return np.stack([weights @ (terms * each).T for each in terms], axis=1)


def _noise(plan: Plan, basis: Basis, mean_square: Array) -> Array:
    rows = plan.patterns.n_complete
    return np.sqrt(mean_square * rows / np.maximum(rows - basis.rank[:, 0], 1))


def is_long_tailed(plan: Plan, fit: Fitted) -> bool:
    """Whether one row can have a working weight far above the others', as a large count does."""
    unbounded = fit.family is not None and has_unbounded_weights(fit.family)
    return unbounded or bool(plan.data.layout.with_role("trials"))


def regressors(plan: Plan, basis: Basis, fit: Fitted, outputs: Array) -> Regressors:
    """The terms times the root of their working weights, whose squares sum to a row's leverage."""
    root = inverse_root(fit.information * basis.weight[:, None, None])

    def terms(block: Block) -> Array:
        values, _, weight = block.kept(fit.actual)
        return root @ values if fit.predictors is None else root @ values * np.sqrt(weight)

    # A large count has a large working weight, bends the fit, and hides its own residual.
    # A design allows for that in the interval, and keeps the textbook's standard error.
    deleted = is_long_tailed(plan, fit) and (
        plan.data.rows.design.independent or not plan.options.method.small_sample
    )
    return Regressors(terms, outputs @ root.swapaxes(1, 2), basis.indicators, fit.noise, deleted)
