"""Variance, standard deviation, covariance and correlation."""

from dataclasses import replace

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.correction import Baseline, Controls, Correction, correct, rescale
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.linalg import apply, cross, diagonal, divide, drop_constants, outer
from pandas_cam._core.plan import Plan, make_plan, require_rows
from pandas_cam._core.regressions import Regressions, fit_regressions
from pandas_cam._core.rows import Layout, Rows
from pandas_cam._errors import listing
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.user_controls import user_controls
from pandas_cam._options import Options
from pandas_cam._typing import Array

_NEEDED = 3


class SecondMoment(Statistic):
    """To first order each of these is a quadratic form in the centred columns."""

    batches = True

    def estimate(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = make_plan(rows, layout, options, order=2)
        require_rows(plan, _NEEDED)
        covariance, unbiased = _covariance(plan)
        value, form, bounds = self._linearise(covariance)
        own = layout.own

        def influence(block: Block) -> Array:
            return _quadratic(form, block.values[:, None, own]) * unbiased[:, None, None]

        if options.controls is not None:
            controls = user_controls(plan, order=2)
        else:
            plan, fits = fit_regressions(plan, own)
            controls = _plugged_in(fits, form)
        found = correct(plan, Baseline(value, influence, bounds=bounds), controls)
        if self.name == "corr":
            return self._finish_correlation(found)
        if self.name == "cov":
            return found.estimates(needed=_NEEDED)
        return (_square_root(found) if self.name == "std" else found).estimates(_log, _NEEDED)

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

    def _finish_correlation(self, found: Correction) -> Estimates:
        undefined = np.isnan(found.cc_estimate)
        se, cc_se = (np.where(undefined, np.nan, value) for value in (found.se, found.cc_se))
        estimates = replace(found, se=se, cc_se=cc_se).estimates(_fisher, _NEEDED)
        if (undefined[:, 0] & (estimates.n_complete >= _NEEDED)).any():
            estimates.notes.append(
                f"The correlation is NaN where one of {listing(self.columns)} is constant."
            )
        return estimates


def _covariance(plan: Plan) -> tuple[Array, Array]:
    """The baseline covariance matrix, and the n/(n - 1) that makes it unbiased."""
    own = plan.layout.own

    def summarise(block: Block) -> tuple[Array, ...]:
        values, base = block.values[:, own], block.counted(block.base)
        products = cross(values * base[:, None], values)
        return products, apply(values, base), base.sum(axis=1), (base * block.base).sum(axis=1)

    products, sums, weight, squares = plan.condensed.total(summarise)
    scatter = products - divide(outer(sums, sums), weight[:, None, None])
    unbiased = _unbiased(weight, squares)
    scatter = drop_constants(scatter, diagonal(products))
    return scatter * divide(unbiased, weight)[:, None, None], unbiased


def _unbiased(weight: Array, squares: Array) -> Array:
    return divide(weight**2, weight**2 - squares)


def _quadratic(form: Array, centred: Array) -> Array:
    """x'Ax for x of shape (cell, slot, column, row)."""
    if form.shape[-1] == 1:
        return centred[:, :, 0] ** 2
    return np.einsum("gktn,gktn->gkn", form[:, None] @ centred, centred)


def _plugged_in(fits: Regressions, form: Array) -> Controls:
    """The same form in the predicted columns, each side about its own mean."""
    sides = [
        (fits.mean_prediction(mean)[..., None], _unbiased(weight, squares)[..., None])
        for mean, weight, squares in [
            (fits.near_mean, fits.near_weight, fits.near_squares),
            (fits.far_mean, fits.far_weight, fits.far_squares),
        ]
    ]

    def values(block: Block) -> tuple[Array, Array]:
        predicted = fits.predict(block)
        near, far = (_quadratic(form, predicted - mean) * unbiased for mean, unbiased in sides)
        return near[:, None], far[:, None]

    return Controls(values, fits.rank)


def _square_root(found: Correction) -> Correction:
    # Only a fixed γ can make a variance negative.
    std = np.sqrt(np.where(found.estimate < 0, np.nan, found.estimate))
    cc_std = np.sqrt(found.cc_estimate)
    se, cc_se = divide(found.se, 2 * std), divide(found.cc_se, 2 * cc_std)
    return replace(rescale(found, std, cc_std), se=se, cc_se=cc_se)


def _log(estimate: Array, margin: Array) -> tuple[Array, Array]:
    """An interval that is symmetric in the logarithm."""
    factor = np.exp(np.minimum(divide(margin, estimate), 100.0))
    positive = estimate > 0
    low = np.where(positive, divide(estimate, factor), estimate - margin)
    return low, np.where(positive, estimate * factor, estimate + margin)


def _fisher(estimate: Array, margin: Array) -> tuple[Array, Array]:
    """An interval that is symmetric in Fisher's z."""
    inside = np.abs(estimate) < 1
    safe = np.where(inside, estimate, 0.0)
    z, half = np.arctanh(safe), margin / (1 - safe**2)
    low, high = (np.where(inside, np.tanh(z + step), estimate) for step in (-half, half))
    return np.minimum(low, estimate), np.maximum(high, estimate)
