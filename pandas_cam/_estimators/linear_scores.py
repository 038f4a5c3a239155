"""A regression's scores, and the controls that predict them.

The influence is H⁻¹ x r for terms x and working residual r. Each control puts predictions
in place of whatever its set lacks of x and r.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.controls import FAR, Controls, quadratic_controls
from pandas_cam._core.influence import Regressors
from pandas_cam._core.linalg import apply, cross, divide, inverse_root
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import fit_regressions
from pandas_cam._core.rows import Variable
from pandas_cam._estimators.linear_fit import (
    Basis,
    continued_mean,
    least_squares,
    maximum_likelihood,
    offset_and_trials,
    working_values,
)
from pandas_cam._typing import Array


@dataclass(frozen=True)
class Scored:
    # The coefficients of the terms, and of the basis.
    coefficients: Array
    slopes: Array
    # The expected slope of the mean score, and the observed one, which differs by the link.
    information: Array
    hessian: Array
    # The standard deviation of Pearson's residuals.
    noise: float
    # The variables that a score is made of, and how to get from their values (..., variable,
    # row) to the terms in the basis, the working residual and the working weight.
    targets: list[int]
    parts: Callable[[Array], tuple[Array, Array, Array]]
    # The features that hold a generalised model's means.
    means: tuple[int, ...] = ()


def ordinary(plan: Plan, basis: Basis) -> Scored:
    (response,) = plan.layout.with_role("response")
    slopes = least_squares(basis)

    def parts(values: Array) -> tuple[Array, Array, Array]:
        terms = basis.of(values[..., :-1, :])
        return terms, values[..., -1:, :] + basis.response_offset - slopes[None] @ terms, np.ones(1)

    coefficients = basis.back @ slopes + basis.intercept * plan.centre[0, response]
    unexplained = np.linalg.norm(basis.factor[:, -1] - basis.factor[:, :-1] @ slopes)
    identity, noise = np.eye(len(slopes)), _noise(plan, basis, float(unexplained) ** 2)
    return Scored(coefficients, slopes, identity, identity, noise, [*basis.terms, response], parts)


def _noise(plan: Plan, basis: Basis, mean_square: float) -> float:
    rows = plan.sets.n_baseline[0]
    return float(np.sqrt(mean_square * rows / (rows - len(basis.whiten))))


def generalised(plan: Plan, basis: Basis, family: Any) -> tuple[Plan, Scored]:
    """Fit the model, and add its residual, weight and mean to the variables."""
    layout, table, weights = plan.layout, plan.table, plan.whole.base[0]
    (position,) = layout.with_role("response")
    values, complete = table.chunk().values[0], weights > 0
    terms, response = (
        basis.of(values[basis.terms] - plan.centre[0, basis.terms, None]),
        values[position],
    )
    name = layout.variables[position].name
    offset, trials = offset_and_trials(plan)
    fitted = complete & (trials > 0)
    slopes, curvature = maximum_likelihood(
        family, name, response[fitted], terms.T[fitted], (weights * trials)[fitted], offset[fitted]
    )

    # Incomplete rows may lie beyond the range in which the link is safe.
    unbounded = slopes @ terms + offset
    linear = np.clip(unbounded, unbounded[complete].min(), unbounded[complete].max())

    def as_feature(predictor: Array) -> Array:
        if not plan.options.classic:
            return continued_mean(family, predictor, linear[complete])
        with np.errstate(all="ignore"):
            return family.link.inverse(np.clip(predictor, np.nanmin(linear), np.nanmax(linear)))

    residual, weight = (each * trials for each in working_values(family, linear, response))
    shares, own = weights[fitted] / weights.sum(), terms[:, fitted]
    information, hessian = (
        (own * shares * w) @ own.T for w in (weight[fitted], curvature * trials[fitted])
    )
    noise = _noise(plan, basis, shares @ divide(residual**2, weight)[fitted])

    def needs(*roles: str) -> tuple[int, ...]:
        return tuple(
            sorted({n for i in layout.with_role(*roles) for n in layout.variables[i].needs})
        )

    added = [
        Variable("residual", tuple(layout.own)),
        Variable("weight", needs("term", "offset", "trials")),
        Variable("fitted mean", needs("term", "offset"), "feature"),
    ]

    def parts(values: Array) -> tuple[Array, Array, Array]:
        return basis.of(values[..., :-2, :]), values[..., -2:-1, :], values[..., -1:, :].clip(0)

    targets = [*basis.terms, len(values), len(values) + 1]
    fit = Scored(basis.back @ slopes, slopes, information, hessian, noise, targets, parts)
    plan = plan.extend(table.extend(added, [residual, weight, as_feature(unbounded)]))

    # Where a predictor is missing, the mean at its predicted value stands in as a feature:
    # the residual is far from linear in the helpers when the link bends.
    plan, fits = fit_regressions(plan, [*basis.terms, *layout.with_role("offset")])
    lacking = np.flatnonzero(plan.sets.active[0] & ~fits.known[0].all(axis=1))
    predicted, size = fits.predict(plan.whole)[0, lacking], len(basis.terms)
    guesses = slopes @ basis.of(predicted[:, :size]) + predicted[:, size:].sum(axis=1)
    guesses += plan.centre[0, layout.with_role("offset")].sum()
    added = [
        Variable("predicted mean", tuple(np.flatnonzero(plan.sets.observed[0, slot])), "tied")
        for slot in lacking
    ]
    means = len(values) + 2, *range(len(plan.table.arrays), len(plan.table.arrays) + len(added))
    plan = plan.extend(plan.table.extend(added, list(as_feature(guesses))))
    return plan, replace(fit, means=means)


def regressors(
    plan: Plan, basis: Basis, fit: Scored, outputs: Array, long_tailed: bool
) -> Regressors:
    root = inverse_root(fit.information * basis.weight)

    def terms(block: Block) -> Array:
        own, _, weight = fit.parts(block.values[:, fit.targets])
        return root @ own * np.sqrt(weight)

    # A large count has a large working weight, bends the fit, and hides its own residual.
    # A design allows for that in the interval, and keeps the textbook's standard error.
    deleted = long_tailed and (plan.options.classic or plan.rows.design.independent)
    return Regressors(terms, outputs @ root.T, basis.indicators, fit.noise, deleted)


def predicted_scores(
    plan: Plan, basis: Basis, fit: Scored, outputs: Array, long_tailed: bool
) -> tuple[Plan, Controls]:
    """Controls for these ``outputs``, which are combinations (output, term) of the basis."""
    plan, fits = fit_regressions(plan, fit.targets)

    def summarise(block: Block) -> tuple[Array, ...]:
        terms, residual, weight = fit.parts(fits.predict(block))
        sides = block.counted(block.near), block.counted(block.far)
        near, far = (cross(terms * weight * side[:, :, None], terms) for side in sides)
        totals = block.counted(block.base).sum(), sides[1].max(axis=1, initial=0.0).sum()
        return near, far, apply(terms * residual, sides[0]), *totals

    near, far, score, baseline, others = plan.condensed.total(summarise)
    near_weight, far_weight = fits.near.weight[..., None, None], fits.far.weight[..., None, None]
    centre = divide(score[..., None], near_weight)
    # The far rows' score is turned into coefficients with the Hessian of all rows. For a
    # missing outcome, least squares then gives exactly the fit to the filled-in data.
    share = divide(far_weight, others if plan.doubly_robust else baseline + others)
    gap = divide(far, far_weight) - divide(near, near_weight)
    pooled, inverse = fit.hessian + share * gap, np.linalg.inv(fit.hessian)
    sound = np.linalg.eigvals(inverse @ pooled).real.min(axis=-1, initial=1) > 0.1
    far_bread = outputs @ np.linalg.inv(np.where(sound[..., None, None], pooled, fit.hessian))
    near_bread = outputs @ inverse
    # How the contrasts move with the baseline's slopes, per unit of those slopes' score.
    moved = far_bread @ gap @ inverse * near_weight / baseline

    def scores(predicted: Array) -> Array:
        terms, residual, _ = fit.parts(predicted)
        return terms * residual - centre

    def values(predicted: Array, side: int) -> Array:
        return ((far_bread if side == FAR else near_bread) @ scores(predicted)).swapaxes(1, 2)

    # The near scores have mean zero, so the contrast is the far bread times both sides' scores.
    def derivative(block: Block, predicted: Array, change: Array, side: int) -> Array:
        return (values(predicted + change, FAR) - values(predicted - change, FAR)) / 2

    def through_baseline(block: Block, predicted: Array) -> Array:
        terms, residual, _ = fit.parts(block.values[:, fit.targets])
        found = moved @ (terms * residual)[:, None] + (far_bread - near_bread) @ scores(predicted)
        return found.swapaxes(1, 2)

    origin = np.zeros(fits.coefficients.shape[2:])
    if plan.layout.variables[fit.targets[-1]].role == "response":
        origin[-1, basis.terms] = fit.coefficients
    return plan, quadratic_controls(
        fits,
        values,
        derivative=derivative,
        through_baseline=through_baseline,
        origin=origin,
        # The model's own terms are already paid for in the baseline's degrees of freedom.
        rank=np.maximum(fits.rank - len(basis.whiten) + 1, 1),
        regression=bool(fits.known[plan.sets.active][:, : len(basis.terms)].all()),
        long_tailed=long_tailed,
    )
