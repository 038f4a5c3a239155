"""The classic method's controls for a regression.

A set's own least-squares predictions stand in for the terms and the working residual that it lacks.
"""

from collections.abc import Callable

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._contract import Normal
from pandas_cam._contract.basis import Basis
from pandas_cam._engine.rows import Chunk, Variable
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.linear.score import Score

# Takes predictions (cell, set, target, row) to the terms in the basis, the residual and the weight.
_Parts = Callable[[Array], tuple[Array, Array, Array]]


def plugged_in_scores(
    plan: Plan, fit: Score, outputs: Array, baseline: Baseline
) -> tuple[Plan, Baseline, Controls]:
    """Controls for these ``outputs``, which are combinations (cell, output, term) of the basis."""
    basis = fit.basis
    plan, targets, parts = (_of_least_squares if fit.family is None else _of_glm)(plan, basis, fit)
    plan, fits = fit_regressions(plan, targets)

    def predicted(block: Block) -> tuple[Array, Array, Array]:
        return parts(fits.predict(block))

    def summarise(block: Block) -> tuple[Array, ...]:
        terms, residual, weight = block.kept(predicted)
        sides = block.complete_side, block.incomplete_side
        complete, incomplete = (cross(terms * weight * side[:, :, None], terms) for side in sides)
        everyone = block.baseline + sides[1].max(axis=1, initial=0.0)
        return complete, incomplete, apply(terms * residual, sides[0]), everyone.sum(axis=1)

    complete, incomplete, score, weight = plan.total(summarise)
    complete_weight = fits.complete_side.weight[..., None, None]
    incomplete_weight = fits.incomplete_side.weight[..., None, None]
    centre, hessian = divide(score[..., None], complete_weight), fit.slope[:, None]

    # The incomplete rows' score is turned into coefficients with the Hessian of all rows, unless
    # that would magnify a step over tenfold. A missing outcome then gives the fit to the filled-in
    # data.
    difference = divide(incomplete, incomplete_weight) - divide(complete, complete_weight)
    pooled = hessian + divide(incomplete_weight, weight[:, None, None, None]) * difference
    sound = np.linalg.eigvals(np.linalg.inv(hessian) @ pooled).real.min(axis=-1, initial=1) > 0.1
    incomplete_bread = outputs[:, None] @ np.linalg.inv(
        np.where(sound[..., None, None], pooled, hessian)
    )
    complete_bread = outputs[:, None] @ np.linalg.inv(hessian)

    def scores(block: Block) -> Array:
        terms, residual, _ = block.kept(predicted)
        return terms * residual - centre

    return (
        plan,
        baseline,
        Controls(
            lambda block: (complete_bread @ block.kept(scores)).swapaxes(1, 2)[:, :, :, None],
            lambda block: (incomplete_bread @ block.kept(scores)).swapaxes(1, 2),
            # The model's own terms are already paid for in the baseline's degrees of freedom.
            np.maximum(fits.rank - basis.rank + 1, 1),
        ),
    )


def _of_least_squares(plan: Plan, basis: Basis, fit: Score) -> tuple[Plan, list[int], _Parts]:
    def parts(values: Array) -> tuple[Array, Array, Array]:
        terms = basis.of(values[:, :, :-1])
        response = values[:, :, -1:] + basis.response_offset[:, None, None, None]
        return terms, response - fit.theta[:, None, None] @ terms, np.ones(1)

    return plan, fit.variables, parts


def _of_glm(plan: Plan, basis: Basis, fit: Score) -> tuple[Plan, list[int], _Parts]:
    """The residual is far from linear in the columns, so the fitted mean joins the features."""
    layout, blocker, offset, ends = plan.data.layout, plan.blocker, fit.outcome.offset, fit.fitted
    origin, first = plan.data.origin[0, offset].sum(), len(layout.variables)

    def mean(terms: Array, offsets: Array) -> Array:
        linear = fit.theta[0] @ basis.of(terms) + offsets.sum(axis=-2) + origin
        with np.errstate(all="ignore"):
            return fit.family.link.inverse(linear.clip(ends.low, ends.high))

    def working(chunk: Chunk) -> Array:
        block = blocker.whole(chunk)
        fitted = mean(block.values[:, basis.terms], block.values[:, offset])[:, None]
        terms, rows = basis.of(block.values[:, basis.terms]), Normal.observed(block, fit.variables)
        computed = np.hstack([*fit.working(terms, rows), fitted])
        lacking = [~block.seen[:, variable.needs].all(axis=1) for variable in added]
        return np.where(np.stack(lacking, axis=1), np.nan, computed)

    added = [
        Variable("residual", tuple(layout.analysis)),
        Variable("weight", layout.needs_of("term", "offset", "trials")),
        Variable("fitted mean", layout.needs_of("term", "offset"), "feature"),
    ]
    # Where a predictor is missing, the mean at its predicted value stands in.
    plan, fits = fit_regressions(
        plan.with_data(plan.data.derive(added, working)), [*basis.terms, *offset]
    )
    lacking = np.flatnonzero(plan.patterns.active[0] & ~fits.known[0].all(axis=1))
    wider = plan.blocker

    def guessed(chunk: Chunk) -> Array:
        return mean(*np.split(fits.predict(wider.whole(chunk))[:, lacking], [len(basis.terms)], 2))

    def parts(values: Array) -> tuple[Array, Array, Array]:
        return basis.of(values[:, :, :-2]), values[:, :, -2:-1], values[:, :, -1:].clip(0)

    columns = (tuple(np.flatnonzero(plan.patterns.observed[0, m]).tolist()) for m in lacking)
    tied = [Variable("predicted mean", needs, "tied") for needs in columns]
    return plan.with_data(plan.data.derive(tied, guessed)), [*basis.terms, first, first + 1], parts
