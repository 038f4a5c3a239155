"""Variance, standard deviation, covariance and correlation.

To first order each is the mean of a quadratic form x′Ax in the centred columns, where A is the
statistic's gradient in their covariance matrix.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, diagonal, divide, drop_constants, outer
from pandas_cam._cam.baseline import Baseline, Controls, expected_controls, linear_controls
from pandas_cam._cam.complete_cases import Weigh, replicated_means
from pandas_cam._cam.contrasts import SideSums, tally
from pandas_cam._cam.estimates import Correction, Estimates
from pandas_cam._cam.estimator import correct
from pandas_cam._outcome_model.conditional import Conditional, OutcomeModel
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import Statistic, unit_product
from pandas_cam._statistics.custom.user_controls import choose_controls


class SecondMoment(Statistic):
    batch_rows, streams, pools = math.inf, True, True
    order, needed = 2, 3

    def unit(self, units: list[str]) -> str:
        if self.name in ("std", "corr"):
            return units[0] if self.name == "std" else ""
        return unit_product(units[:1], [2]) if len(set(units)) == 1 else unit_product(units, [1, 1])

    def estimate(self, plan: Plan) -> Estimates:
        covariance, unbiased = _covariance(plan)
        value, form, bounds = self._linearise(covariance)
        columns = plan.data.layout.analysis

        def influence(block: Block) -> Array:
            return _quadratic(form, block.values[:, None, columns]) * unbiased[:, None, None]

        plan, controls = choose_controls(plan, partial(_expected_form, form), self.order)
        is_variance = self.name in ("var", "std")
        baseline = Baseline(
            value, influence, bounds, is_variance=is_variance, degree=0 if is_variance else 2
        )
        result = correct(plan, baseline, controls)
        if self.name == "corr":
            return self._finish_correlation(result, diagonal(covariance) == 0)
        if self.name == "cov":
            return result.estimates()
        reach = _upward_reach(result)
        if self.name == "std":
            result = result.mapped(_root, lambda variance: divide(0.5, _root(variance)))
        return result.estimates(partial(_log, reach))

    def refit(self, plan: Plan, weigh: Weigh) -> Array:
        columns = plan.data.layout.analysis

        def powers(block: Block) -> Array:
            values = block.values[0, columns]
            return np.vstack([values, *(values[:, None] * values)])

        means, products = np.hsplit(replicated_means(plan, weigh, powers), [len(columns)])
        covariance = products.reshape(-1, len(columns), len(columns)) - outer(means, means)
        value = self._linearise(covariance * _covariance(plan)[1])[0]
        return _root(value) if self.name == "std" else value

    def _linearise(self, covariance: Array) -> tuple[Array, Array, tuple[float, float]]:
        """The statistic, its gradient in the covariance matrix, and its range."""
        if self.name in ("var", "std"):
            return covariance[:, 0], np.ones_like(covariance), (0.0, np.inf)
        off_diagonal = np.array([[0.0, 0.5], [0.5, 0.0]])
        if self.name == "cov":
            form = np.broadcast_to(off_diagonal, covariance.shape)
            return covariance[:, 0, 1:], form, (-np.inf, np.inf)
        scale = divide(1.0, np.sqrt(diagonal(covariance)))
        scales = outer(scale, scale)
        value = np.clip((covariance * scales)[:, 0, 1:], -1.0, 1.0)
        form = (off_diagonal - 0.5 * value[..., None] * np.eye(2)) * scales
        varies = scales[:, 0, 1:] > 0
        return np.where(varies, value, np.nan), form * varies[..., None], (-1.0, 1.0)

    def _finish_correlation(self, result: Correction, constant: Array) -> Estimates:
        estimates = result.mapped(lambda r: r, lambda r: 1 + 0 * r).estimates(_fisher)
        constant = np.asarray(constant[estimates.n_complete >= self.needed].any(axis=0))
        for column in compress(self.columns, constant):
            estimates.notes.append(f"The correlation is NaN where {column!r} is constant.")
        return estimates


class MatrixEntry(SecondMoment):
    """One entry of a matrix, from its pair of columns. The matrix's other columns help."""

    def __init__(self, name: str, x: Hashable, y: Hashable) -> None:
        variance = name == "cov" and x == y
        super().__init__("var" if variance else name, [x] if variance else [x, y])
        self.attrs["statistic"], self.uses_siblings = name, variance or x != y


def _covariance(plan: Plan) -> tuple[Array, Array]:
    """The complete rows' covariance matrix, and the n/(n - 1) that makes it unbiased."""
    weight, squares, sums, products = plan.complete_products(plan.data.layout.analysis)
    scatter = products - divide(outer(sums, sums), weight[:, None, None])
    unbiased = _unbiased(weight, squares)
    scatter = drop_constants(scatter, diagonal(products))
    return scatter * divide(unbiased, weight)[:, None, None], unbiased


def _unbiased(weight: Array, squares: Array) -> Array:
    return divide(weight**2, weight**2 - squares)


def _quadratic(form: Array, centred: Array) -> Array:
    """x'Ax for x of shape (cell, ..., column, row)."""
    if form.shape[-1] == 1:
        return centred[..., 0, :] ** 2
    turned = np.expand_dims(form, tuple(range(1, centred.ndim - 2))) @ centred
    return np.einsum("...tn,...tn->...n", turned, centred)


def _expected_form(form: Array, plan: Plan, model: OutcomeModel) -> Controls:
    """E[x′Ax] = m′Am + tr(AC), for mean m and covariance C. Each side is about its columns mean."""
    means = tally(plan, linear_controls(model))

    def about(side: SideSums, sets: slice, rows: Conditional) -> Array:
        assert rows.covariance is not None
        centre = side.mean[..., sets].swapaxes(1, 2)[:, :, None, :, None]
        unbiased = _unbiased(side.weight[:, 0, sets], diagonal(side.pairs)[:, 0, sets])
        unknown = rows.by_row((form[:, None, None] * rows.covariance).sum(axis=(3, 4)))
        expected = _quadratic(form, rows.mean - centre) * unbiased[..., None, None] + unknown
        return expected[:, :, :, None]

    complete = partial(about, means.complete_side, slice(1, None))
    incomplete = partial(about, means.incomplete_side, slice(None))
    return replace(expected_controls(model, complete, incomplete, degree=2), products=True)


def _root(variance: Array) -> Array:
    # Only a fixed γ can make a variance negative.
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def _upward_reach(result: Correction) -> Array:
    """How many times longer than the lower one a variance's upper arm is, in its logarithm.

    It adds the skewness term of the Cornish-Fisher expansion, less what the logarithm supplies.
    """
    z, error = ndtri(0.5 + result.plan.options.level / 2), divide(result.spread.se, result.estimate)
    shift = result.uncertainty.skewness * (2 * z**2 + 1) / 6 - z**2 * np.abs(error) / 2
    return 1 + np.maximum(divide(shift, result.critical), 0.0)


def _log(reach: Array, estimate: Array, margin: Array) -> tuple[Array, Array]:
    """An interval in the logarithm, whose upper arm is ``reach`` times the lower."""
    arm, positive = divide(margin, estimate), estimate > 0
    down, up = (np.exp(np.minimum(each, 100.0)) for each in (arm, arm * reach))
    low = np.where(positive, divide(estimate, down), estimate - margin)
    return low, np.where(positive, estimate * up, estimate + margin)


def _fisher(estimate: Array, margin: Array) -> tuple[Array, Array]:
    """An interval that is symmetric in Fisher's z."""
    inside = np.abs(estimate) < 1
    safe = np.where(inside, estimate, 0.0)
    z, half = np.arctanh(safe), margin / (1 - safe**2)
    low, high = (np.where(inside, np.tanh(z + step), estimate) for step in (-half, half))
    return np.minimum(low, estimate), np.maximum(high, estimate)
