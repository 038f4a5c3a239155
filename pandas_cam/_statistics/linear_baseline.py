"""A regression's fit to the complete rows, with what its standard errors need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import apply, diagonal, inner, inverse_root
from pandas_cam._engine.ranges import Range
from pandas_cam._statistics.estimating import Root
from pandas_cam._statistics.families import working_values
from pandas_cam._statistics.likelihood import Outcome, maximum_likelihood
from pandas_cam._statistics.linear_fit import Basis, least_squares
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Regressors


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
    # The range of a generalised model's linear predictors.
    predictors: Range | None = None

    @property
    def root(self) -> Root:
        spread = np.sqrt(diagonal(np.linalg.inv(self.information)).clip(0)) * self.noise[:, None]
        return Root(self.slopes, self.hessian, spread)


def ordinary(plan: Plan, basis: Basis) -> Fitted:
    (response,) = plan.layout.with_role("response")
    slopes = least_squares(basis)

    def actual(block: Block) -> tuple[Array, Array, Array]:
        terms = basis.of(block.values[:, basis.terms])
        outcome = block.values[:, [response]] + basis.response_offset[:, None, None]
        return terms, outcome - slopes[:, None] @ terms, np.ones(1)

    coefficients = apply(basis.back, slopes) + basis.intercept * plan.centre[:, response, None]
    unexplained = basis.factor[..., -1] - apply(basis.factor[..., :-1], slopes)
    identity = np.tile(np.eye(slopes.shape[1]), (len(slopes), 1, 1))
    noise = _noise(plan, basis, inner(unexplained, unexplained))
    return Fitted(coefficients, slopes, identity, identity, noise, actual)


def generalised(plan: Plan, basis: Basis, family: Any, rough: bool = False) -> Fitted:
    """In one cell. A ``rough`` fit stops after its first step, and so exists if no other does."""
    outcome, found = Outcome.of(plan), maximum_likelihood(plan, basis, family, rough)
    slopes, ends, centre = found.slopes[None], found.fitted, plan.centre

    def actual(block: Block) -> tuple[Array, Array, Array]:
        terms = basis.of(block.values[:, basis.terms])
        response, offset, trials = outcome.read(lambda i: block.values[:, i] + centre[:, i, None])
        # Incomplete rows may lie beyond the range in which the link is safe.
        linear = (slopes[:, None] @ terms + offset).clip(ends.low, ends.high)
        residual, weight = working_values(family, linear, response)
        return terms, residual * trials, weight * trials

    information, hessian = (
        found.information[None] / basis.weight,
        found.hessian[None] / basis.weight,
    )
    noise = _noise(plan, basis, found.squares / basis.weight)
    return Fitted(apply(basis.back, slopes), slopes, information, hessian, noise, actual, ends)


def _noise(plan: Plan, basis: Basis, mean_square: Array) -> Array:
    rows = plan.sets.n_baseline
    return np.sqrt(mean_square * rows / np.maximum(rows - basis.rank[:, 0], 1))


def regressors(
    plan: Plan, basis: Basis, fit: Fitted, outputs: Array, long_tailed: bool
) -> Regressors:
    root = inverse_root(fit.information * basis.weight[:, None, None])

    def terms(block: Block) -> Array:
        own, _, weight = block.kept(fit.actual)
        return root @ own if fit.predictors is None else root @ own * np.sqrt(weight)

    # A large count has a large working weight, bends the fit, and hides its own residual.
    # A design allows for that in the interval, and keeps the textbook's standard error.
    deleted = long_tailed and (plan.options.classic or plan.rows.design.independent)
    return Regressors(terms, outputs @ root.swapaxes(1, 2), basis.indicators, fit.noise, deleted)
