"""A regression's scores, and the controls that predict them.

The influence is H⁻¹ x r for terms x and working residual r. Each control puts predictions
in place of whatever its set lacks of x and r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.controls import FAR, Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import Variable
from pandas_cam._engine.linalg import apply, cross, divide, inner, inverse_root
from pandas_cam._engine.rows import Chunk
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._statistics.families import continued_mean, working_values
from pandas_cam._statistics.likelihood import Outcome, maximum_likelihood
from pandas_cam._statistics.linear_fit import Basis, by_cell, least_squares
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Regressors


@dataclass(frozen=True)
class Scored:
    """The baseline's fit, by cell."""

    # The coefficients of the terms, and of the basis.
    coefficients: Array
    slopes: Array
    # The expected slope of the mean score, and the observed one, which differs by the link.
    information: Array
    hessian: Array
    # The standard deviation of Pearson's residuals.
    noise: Array
    # The variables that a score is made of, and how to get from their values (..., variable,
    # row) to the terms in the basis, the working residual and the working weight.
    targets: list[int]
    parts: Callable[[Array], tuple[Array, Array, Array]]
    # The features that hold a generalised model's means.
    means: tuple[int, ...] = ()

    def actual(self, block: Block) -> tuple[Array, Array, Array]:
        return self.parts(block.values[:, self.targets])


def ordinary(plan: Plan, basis: Basis) -> Scored:
    (response,) = plan.layout.with_role("response")
    slopes = least_squares(basis)

    def parts(values: Array) -> tuple[Array, Array, Array]:
        terms = basis.of(values[..., :-1, :])
        residual = values[..., -1:, :] - by_cell(slopes[:, None], values) @ terms
        if not basis.intercept.any():
            residual += by_cell(basis.response_offset[:, None, None], values)
        return terms, residual, np.ones(1)

    coefficients = apply(basis.back, slopes) + basis.intercept * plan.centre[:, response, None]
    unexplained = basis.factor[..., -1] - apply(basis.factor[..., :-1], slopes)
    identity = np.tile(np.eye(slopes.shape[1]), (len(slopes), 1, 1))
    noise = _noise(plan, basis, inner(unexplained, unexplained))
    return Scored(coefficients, slopes, identity, identity, noise, [*basis.terms, response], parts)


def _noise(plan: Plan, basis: Basis, mean_square: Array) -> Array:
    rows = plan.sets.n_baseline
    return np.sqrt(mean_square * rows / np.maximum(rows - basis.rank[:, 0], 1))


def generalised(plan: Plan, basis: Basis, family: Any) -> tuple[Plan, Scored]:
    """Fit the model in one cell, and add its residual, weight and mean to the variables."""
    layout = plan.layout
    centre = plan.centre
    outcome = Outcome.of(plan)
    classic = plan.options.classic
    found = maximum_likelihood(plan, basis, family, lambda block: block.base[0])
    slopes, fitted, first = found.slopes[None], found.fitted, len(layout.variables)

    def as_feature(predictor: Array) -> Array:
        if not classic:
            return continued_mean(family, predictor, fitted)
        with np.errstate(all="ignore"):
            return family.link.inverse(predictor.clip(fitted.low, fitted.high))

    def working(chunk: Chunk) -> Array:
        response, offset, trials = outcome.read(chunk.variable)
        terms = np.stack([chunk.variable(i) - centre[:, i, None] for i in basis.terms], axis=1)
        linear = slopes[0] @ basis.of(terms)[0] + offset
        # Incomplete rows may lie beyond the range in which the link is safe.
        residual, weight = working_values(family, linear.clip(fitted.low, fitted.high), response)
        return np.array([[residual * trials, weight * trials, as_feature(linear)]])

    def needs(*roles: str) -> tuple[int, ...]:
        return tuple(np.flatnonzero(layout.needs[layout.with_role(*roles)].any(axis=0)).tolist())

    added = [
        Variable("residual", tuple(layout.own)),
        Variable("weight", needs("term", "offset", "trials")),
        Variable("fitted mean", needs("term", "offset"), "feature"),
    ]
    # Where a predictor is missing, the mean at its predicted value stands in as a feature:
    # the residual is far from linear in the helpers when the link bends.
    plan, fits = fit_regressions(plan.derive(added, working), [*basis.terms, *outcome.offset])
    lacking = np.flatnonzero(plan.sets.active[0] & ~fits.known[0].all(axis=1))
    blocker = plan.blocker

    def guessed(chunk: Chunk) -> Array:
        terms, offset = np.split(
            fits.predict(blocker.whole(chunk))[:, lacking], [len(basis.terms)], 2
        )
        linear = slopes[0] @ basis.of(terms) + offset.sum(axis=2) + centre[0, outcome.offset].sum()
        return as_feature(linear)

    def parts(values: Array) -> tuple[Array, Array, Array]:
        return basis.of(values[..., :-2, :]), values[..., -2:-1, :], values[..., -1:, :].clip(0)

    added = [
        Variable("predicted mean", tuple(np.flatnonzero(plan.sets.observed[0, slot])), "tied")
        for slot in lacking
    ]
    count = len(plan.layout.variables)
    return plan.derive(added, guessed), Scored(
        apply(basis.back, slopes), slopes, found.information[None] / basis.weight,
        found.hessian[None] / basis.weight, _noise(plan, basis, found.squares / basis.weight),
        [*basis.terms, first, first + 1], parts, (first + 2, *range(count, count + len(added))),
    )  # fmt: skip


def regressors(
    plan: Plan, basis: Basis, fit: Scored, outputs: Array, long_tailed: bool
) -> Regressors:
    root = inverse_root(fit.information * basis.weight[:, None, None])

    def terms(block: Block) -> Array:
        own, _, weight = block.kept(fit.actual)
        return root @ own * np.sqrt(weight) if fit.means else root @ own

    # A large count has a large working weight, bends the fit, and hides its own residual.
    # A design allows for that in the interval, and keeps the textbook's standard error.
    deleted = long_tailed and (plan.options.classic or plan.rows.design.independent)
    return Regressors(
        terms, outputs @ root.swapaxes(1, 2), basis.rank, basis.indicators, fit.noise, deleted
    )


def predicted_scores(
    plan: Plan, basis: Basis, fit: Scored, outputs: Array, long_tailed: bool
) -> tuple[Plan, Controls]:
    """Controls for these ``outputs``, which are combinations (cell, output, term) of the basis."""
    plan, fits = fit_regressions(plan, fit.targets)

    def expected(block: Block) -> tuple[Array, Array, Array]:
        return fit.parts(fits.predict(block))

    def summarise(block: Block) -> tuple[Array, ...]:
        terms, residual, weight = block.kept(expected)
        sides = block.counted(block.near), block.counted(block.far)
        near, far = (cross(terms * weight * side[:, :, None], terms) for side in sides)
        totals = block.counted(block.base), sides[1].max(axis=1, initial=0.0)
        return (
            near,
            far,
            apply(terms * residual, sides[0]),
            *(t.sum(axis=1)[:, None, None, None] for t in totals),
        )

    # A generalised model's weight makes these sums cubic.
    near, far, score, baseline, others = (plan if fit.means else plan.condensed).total(summarise)
    hessian, outputs = fit.hessian[:, None], outputs[:, None]
    near_weight, far_weight = fits.near.weight[..., None, None], fits.far.weight[..., None, None]
    centre = divide(score[..., None], near_weight)
    # The far rows' score is turned into coefficients with the Hessian of all rows. For a
    # missing outcome, least squares then gives exactly the fit to the filled-in data.
    share = divide(far_weight, others if plan.doubly_robust else baseline + others)
    gap = divide(far, far_weight) - divide(near, near_weight)
    pooled, inverse = hessian + share * gap, np.linalg.inv(hessian)
    sound = np.linalg.eigvals(inverse @ pooled).real.min(axis=-1, initial=1) > 0.1
    far_bread = outputs @ np.linalg.inv(np.where(sound[..., None, None], pooled, hessian))
    near_bread = outputs @ inverse
    # How the contrasts move with the baseline's slopes, per unit of those slopes' score.
    moved = far_bread @ gap @ inverse * divide(near_weight, baseline)

    def scores(block: Block) -> Array:
        terms, residual, _ = block.kept(expected)
        return terms * residual - centre

    def values(block: Block, predicted: Array, side: int) -> Array:
        return ((far_bread if side == FAR else near_bread) @ block.kept(scores)).swapaxes(1, 2)

    # The near scores have mean zero, so the contrast is the far bread times both sides' scores.
    def derivative(block: Block, predicted: Array, change: Array, side: int) -> Array:
        terms, residual, _ = block.kept(expected)
        after, before = fit.parts(change), fit.parts(0 * change[..., :1])
        found = (after[0] - before[0]) * residual + terms * (after[1] - before[1])
        return (far_bread @ found).swapaxes(1, 2)

    def through_baseline(block: Block, predicted: Array) -> Array:
        terms, residual, _ = block.kept(fit.actual)
        found = moved @ (terms * residual)[:, None] + (far_bread - near_bread) @ block.kept(scores)
        return found.swapaxes(1, 2)

    origin = np.zeros((len(fit.slopes), *fits.coefficients.shape[2:]))
    if plan.layout.variables[fit.targets[-1]].role == "response":
        origin[:, -1, basis.terms] = fit.coefficients
    has_terms = fits.known[..., : len(basis.terms)].all(axis=-1)
    return plan, Controls(
        values,
        fits=fits,
        quadratic=True,
        derivative=derivative,
        through_baseline=through_baseline,
        origin=origin,
        # The model's own terms are already paid for in the baseline's degrees of freedom.
        rank=np.maximum(fits.rank - basis.rank + 1, 1),
        regression=np.asarray((has_terms | ~plan.sets.active).all(axis=1, keepdims=True)),
        long_tailed=long_tailed,
    )
