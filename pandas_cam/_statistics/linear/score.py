"""A linear or generalised model's score, and its expectation given a pattern's columns.

The score is ψ = x r, for terms x in an orthonormal basis. For least squares r = y − x′β. For a
generalised model r = (y − μ) μ′(η) / V(μ), where the linear predictor η gives the mean μ.
"""

from typing import Any, Self

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, inner
from pandas_cam._contract import Expected, Normal, Solution
from pandas_cam._contract.basis import Basis
from pandas_cam._input.inputs import Outcome
from pandas_cam._statistics.linear.likelihood import (
    Likelihood,
    has_unbounded_weights,
    link_values,
    outcome_range,
    safe_range,
    working_values,
)
from pandas_cam._summaries import Range

# Gauss and Hermite's rule for the mean of a function of a standard normal, exact to degree 5.
_NODES = (0.0, 2 / 3), (-np.sqrt(3), 1 / 6), (np.sqrt(3), 1 / 6)


class Score(Solution):
    """Without a ``family``, that of least squares."""

    family: Any = None
    # The complete rows' linear predictors, and those for which the link can be trusted.
    fitted: Range
    safe: Range

    def __init__(self, basis: Basis, outcome: Outcome, origin: Array, *fit: Any) -> None:
        """``origin`` is that of all the variables, and ``fit`` is what ``Solution`` takes."""
        self.basis, self.outcome, size = basis, outcome, len(basis.terms)
        variables = [*basis.terms, outcome.response, *outcome.offset, *outcome.trials]
        super().__init__(variables, *fit)
        self._offset, self._trials = ([*map(variables.index, each)] for each in outcome[1:])
        # What to add to each centred variable (cell, variable).
        self._origin = np.hstack([basis.offset, origin[:, variables[size:]]])

    @classmethod
    def of_least_squares(cls, basis: Basis, outcome: Outcome, origin: Array, rows: Array) -> Self:
        """On so many ``rows`` (cell). In the orthonormal basis its Hessian is the identity."""
        slopes = _least_squares(basis)
        unexplained = basis.factor[..., -1] - apply(basis.factor[..., :-1], slopes)
        identity = np.tile(np.eye(slopes.shape[1]), (len(slopes), 1, 1))
        noise = _noise(basis, rows, inner(unexplained, unexplained))
        score = cls(basis, outcome, origin, slopes, identity, noise, identity)
        score.is_quadratic, score.centre = True, origin[:, [outcome.response]]
        # With an intercept the response stays centred, so that it keeps its digits.
        score._origin[:, len(basis.terms)] = basis.response_offset
        return score

    @classmethod
    def of_likelihood(
        cls, basis: Basis, outcome: Outcome, origin: Array, rows: Array, fit: Likelihood
    ) -> Self:
        hessian, information = (m[None] / basis.weight for m in (fit.hessian, fit.information))
        noise = _noise(basis, rows, fit.squares / basis.weight)
        score = cls(basis, outcome, origin, fit.slopes[None], hessian, noise, information)
        score.family, score.fitted = fit.family, fit.fitted
        score.safe = safe_range(fit.family, fit.fitted)
        score.is_long_tailed = has_unbounded_weights(fit.family)
        score.hides_residuals = score.is_long_tailed or bool(outcome.trials)
        return score

    def working(
        self, terms: Array, rows: Normal, steps: Array | None = None
    ) -> tuple[Array, Array]:
        """The residual r and the weight (cell, step, row), at the fit or ``steps`` from it."""
        linear = (self.theta[:, None] if steps is None else self.theta + steps) @ terms
        if self.family is None:
            response = rows.mean[:, 0, :, -1] + self._origin[:, -1, None, None]
            return response - linear, np.ones(1)
        response, offset, trials = self.outcome.read(lambda i: np.nan_to_num(rows.given(i)))
        linear += offset
        if steps is None:
            # Incomplete rows may lie beyond the range in which the link is safe.
            linear = linear.clip(self.fitted.low, self.fitted.high)
        residual, weight = working_values(self.family, linear, response)
        return residual * trials, weight * trials

    def weighted_terms(self, terms: Array, rows: Normal) -> Array:
        return terms if self.family is None else terms * np.sqrt(self.working(terms, rows)[1])

    def expected(self, theta: Array, loadings: Array) -> Expected:
        combine = (loadings @ self.basis.whiten)[:, None, None]
        return lambda rows: combine @ self._expected(theta, rows)[0]

    def sums(self, theta: Array, rows: Normal, weights: Array) -> tuple[Array, Array]:
        (scores, terms, working), whiten = self._expected(theta, rows), self.basis.whiten
        score = apply(scores[:, :, 0], weights).sum(axis=1)
        weights, terms, size = weights * working[:, :, 0, 0], terms[:, :, 0], terms.shape[3]
        information = cross(terms * weights[:, :, None], terms).sum(axis=1)
        information += rows.summed_covariance(weights, size)
        return apply(whiten, score), cross(whiten @ information, whiten)

    def _expected(self, theta: Array, rows: Normal) -> tuple[Array, Array, Array]:
        """E[x r], E[x] and the mean working weight, as (cell, set, pattern, term or 1, row)."""
        size = len(self.basis.terms)
        slopes = np.zeros((len(theta), 1, 1, len(self.variables)))
        slopes[:, 0, 0, :size] = (theta[:, None] @ self.basis.whiten)[:, 0]
        slopes[..., self._offset] = 1
        values = rows.mean + self._origin[:, None, None, :, None]
        terms, response = values[..., :size, :], values[..., size : size + 1, :]
        linear = slopes[..., None, :] @ values
        if self.family is None:
            scores = terms * (response - linear)
            if rows.covariance is not None:
                with_residual = rows.covariance[..., size] - apply(rows.covariance, slopes)
                scores += rows.by_row(with_residual[..., :size])
            return scores, terms, np.ones((1, 1, 1, 1, 1))

        if rows.covariance is None:
            mean, ratio, weight = link_values(self.family, self._held(linear, rows))
            scores = terms * ((response - mean) * ratio)
        else:
            scores, weight = self._over_nodes(rows, slopes, terms, response, linear)
        if self._trials:
            trials = values[..., self._trials, :].clip(0)
            scores, weight = scores * trials, weight * trials
        return scores, terms, weight

    def _held(self, linear: Array, rows: Normal) -> Array:
        """The linear predictor, kept safe except on the complete rows as they are."""
        held = linear.clip(self.safe.low, self.safe.high)
        if rows.covariance is not None:
            return held
        return np.where(rows.is_complete[:, None, None, None], linear, held)

    def _over_nodes(
        self, rows: Normal, slopes: Array, terms: Array, response: Array, linear: Array
    ) -> tuple[Array, Array]:
        """Given the standardised linear predictor u, the rest is normal with means linear in u."""
        assert rows.covariance is not None
        size, with_linear = terms.shape[3], apply(rows.covariance, slopes)
        deviation = np.sqrt(inner(with_linear, slopes).clip(0))[..., None]
        on_u = divide(with_linear, deviation)
        beside_u = rows.covariance[..., size] - on_u * on_u[..., size, None]
        nodes = _NODES if deviation.any() else [(0.0, 1.0)]
        deviation, on_u, beside_u = map(rows.by_row, (deviation, on_u, beside_u))

        residual = times_u = ratio = weight = np.zeros(())
        for u, share in nodes:
            mean, own_ratio, own_weight = link_values(
                self.family, self._held(linear + deviation * u, rows)
            )
            outcome = (response + on_u[..., size : size + 1, :] * u).clip(
                *outcome_range(self.family)
            )
            at_node = share * (outcome - mean) * own_ratio
            residual, times_u = residual + at_node, times_u + at_node * u
            ratio, weight = ratio + share * own_ratio, weight + share * own_weight
        scores = terms * residual
        if len(nodes) > 1:
            scores += on_u[..., :size, :] * times_u
        if beside_u[..., :size, :].any():
            scores += beside_u[..., :size, :] * ratio
        if self.is_long_tailed:
            # A large count says more about η than the linear outcome model allows for. Laplace's
            # approximation divides its expected score by 1 + Var(η) × the row's information.
            scores = scores / (1 + deviation**2 * divide(weight, self.noise**2))
        return scores, weight


def _least_squares(basis: Basis) -> Array:
    terms, response = basis.factor[..., :-1], basis.factor[..., -1]
    if len(terms) > 1:
        # statsmodels fits one model at a time; this is its solution, for a stack of cells.
        return apply(np.linalg.pinv(terms), response)
    from statsmodels.regression.linear_model import OLS

    return OLS(response[0], terms[0], hasconst=False).fit().params[None]


def _noise(basis: Basis, rows: Array, mean_square: Array) -> Array:
    """The standard deviation (cell, 1) of Pearson's residuals."""
    return np.sqrt(mean_square * rows / np.maximum(rows - basis.rank[:, 0], 1))[:, None]
