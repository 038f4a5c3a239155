"""A regression's coefficients if some missing outcomes lie δ above their predictions.

Such a row's expected outcome m rises by Δ = g⁻¹(g(m) + δ) − m, for the link g. The estimate β̂ under
MAR then gives way to the β that solves

    Σ x r (μ(β̂′x) − μ(β′x) + s Δ) = 0,

where s marks the shifted rows and r = μ′/V is the score's factor on a residual. For least squares
that is β̂ plus δ times the regression of s on x. A missing term counts by its expected value.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, cross, diagonal, divide, inverse_or_nan, newton
from pandas_cam._contract import Estimate
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._input.inputs import Shifts
from pandas_cam._outcome_model.conditional import expected_values
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.linear.likelihood import (
    link_values,
    outcome_range,
    safe_range,
    working_values,
)
from pandas_cam._statistics.linear.score import Score
from pandas_cam._summaries import Range


class _AllRows(NamedTuple):
    """Arrays are by row, and the terms of the basis by (term, row)."""

    terms: Array
    offset: Array
    # The sampling weights times any trials. They total 1.
    weights: Array
    # The mean covariance of the terms that the rows lack.
    unknown: Array
    # The auxiliary variables (variable, row), standardised, and 0 where they are missing.
    auxiliary: Array

    @classmethod
    def of(cls, plan: Plan, fit: Score) -> Self:
        basis, size = fit.basis, len(fit.basis.terms)
        block, layout, origin = plan.whole, plan.data.layout, plan.data.origin[0]
        weights = block.chunk.sample_weights[0] / block.chunk.sample_weights.sum()
        features = [i for i in layout.with_role("feature", "input") if layout.from_auxiliary()[i]]
        variables = [*fit.variables, *features]
        values, seen = block.values[0, variables], block.seen[0, variables]
        seen[len(variables) - len(features) :] = True
        filled, unknown = expected_values(values, seen, weights)
        _, offsets, counts = fit.outcome.read(
            lambda i: filled[None, variables.index(i)] + origin[i]
        )
        auxiliary, weights = block.values[0, features], weights * counts.clip(0)
        return cls(
            basis.of(filled[None, :size])[0],
            offsets,
            weights / weights.sum(),
            cross(basis.whiten @ unknown[:size, :size], basis.whiten)[0],
            divide(auxiliary, np.sqrt(auxiliary**2 @ weights / weights.sum())[:, None]),
        )


def shift_coefficients(plan: Plan, coefficients: Estimate, fit: Score, shifts: Array) -> Estimate:
    """Those under each shift in turn, from those without any."""
    from statsmodels.genmod.families import Gaussian

    rows, family, back = _AllRows.of(plan, fit), fit.family or Gaussian(), fit.basis.back[0]
    notes = list[str]()
    added = _added_outcome(plan, rows, fit, family, notes)
    sizes = np.linalg.norm(back, axis=1)
    to_basis = divide(np.linalg.pinv(divide(back, sizes[:, None])), sizes)

    values, jacobians, by_row = [], [], []
    for beta in coefficients.values[:, 0]:
        slopes = fit.theta[0] + to_basis @ (beta - fit.basis.coefficients(fit)[0])
        for shift in shifts:
            with np.errstate(all="ignore"):
                step, jacobian, own = _solve(rows, family, slopes, added(shift))
            values.append(beta + back @ step)
            jacobians.append(np.eye(len(beta)) + back @ (jacobian - np.eye(len(step))) @ to_basis)
            by_row.append(back @ own)
    if not np.isfinite(values).all():
        raise NotEstimableError(
            f"The model has no finite fit under some of the shifts {listing(shifts.tolist())}. "
            "Use smaller ones.",
            plan.patterns.n_complete[0],
        )
    # Each new coefficient moves with the old ones, and has the rows' own influence besides.
    size = len(shifts) * len(back)
    own = np.reshape(by_row, (1, 2, 1, size, -1))
    both = np.concatenate([np.reshape(jacobians, (2, 1, size, -1)), [[np.eye(size)]] * 2], axis=-1)
    coefficients = replace(coefficients, notes=(*coefficients.notes, *notes[:1]))
    return coefficients.derive(np.reshape(values, (2, 1, size)), both, lambda c: own[..., c.span])


def _solve(rows: _AllRows, family: Any, slopes: Array, added: Array) -> tuple[Array, Array, Array]:
    """The step from β̂ in the basis, the Jacobian of β in β̂, and each row's own influence on β."""
    terms, before = rows.terms, slopes @ rows.terms + rows.offset
    outcome = family.link.inverse(before) + added

    def parts(step: Array) -> tuple[Array, Array, Array]:
        mean, ratio, weight = link_values(family, before + step @ terms)
        by_slope = rows.weights * [weight, ratio * family.link.inverse_deriv(before)]
        unknown = rows.unknown * by_slope[0].sum()
        scores = rows.weights * (terms * ((outcome - mean) * ratio) - (unknown @ step)[:, None])
        return scores, *(cross(terms * each, terms) + unknown for each in by_slope)

    def equations(step: Array) -> tuple[Array, Array]:
        scores, information, _ = parts(step)
        return scores.sum(axis=1), information

    scores, information, in_estimate = parts(step := newton(equations, 0 * slopes))
    inverse = inverse_or_nan(information)
    return step, inverse @ in_estimate, inverse @ scores


def _added_outcome(
    plan: Plan, rows: _AllRows, fit: Score, family: Any, notes: list[str]
) -> Callable[[float], Array]:
    """Gives each row's s Δ for a shift, and adds to the ``notes`` if zeros and ones stop it.

    Under a link, Δ depends on the prediction m. So the complete rows add Δ′(m) (y − m) at their
    odds of being missing, as in AIPW, which removes the error of m to first order.
    """
    block, link = plan.whole, family.link
    (outcome,), complete = block.given(fit.outcome.response), block.baseline[0] > 0
    (chosen,) = Shifts.chosen(block.chunk, plan.data.layout)
    shifted, outcome = chosen & np.isnan(outcome), np.nan_to_num(outcome)
    binary = np.isin(outcome, (0, 1)).all() and np.ptp(outcome[complete]) > 0
    bounds = (0, 1) if binary and not fit.is_long_tailed else outcome_range(family)
    if fit.family is None and not binary:
        return lambda shift: shift * shifted
    odds = divide(block.baseline[0], block.weights[0]) - 1 if plan.response else complete
    odds = np.maximum(odds, ROUNDING) * complete * chosen
    odds *= divide(rows.weights @ shifted, rows.weights @ odds)
    linear = _predicted(
        rows, fit, family, outcome, rows.weights * complete / rows.weights[complete].mean()
    )

    def added(shift: float) -> Array:
        before, after = link.inverse(linear), link.inverse(linear + shift)
        # A linear prediction may lie beyond a bound already, and then moves no further out.
        possible = after.clip(np.minimum(bounds[0], before), np.maximum(bounds[1], before))
        if binary and (possible != after)[shifted].any():
            notes.append(
                "The outcome lies between 0 and 1, so some missing values stop at a bound before "
                "they have moved by the whole shift. For a shift in the log odds, use glm."
            )
        slope = divide(link.inverse_deriv(linear + shift), link.inverse_deriv(linear), 1.0)
        error = np.where(complete, odds * (slope * (possible == after) - 1) * (outcome - before), 0)
        return np.where(shifted, possible - before, error) * (shift != 0)

    return added


def _predicted(rows: _AllRows, fit: Score, family: Any, outcome: Array, weights: Array) -> Array:
    """g(m) by row, from the model with the auxiliary variables added.

    One row's worth of ridge toward the model without them keeps it finite.
    """
    features = np.vstack([rows.terms, rows.auxiliary])
    centre = np.ravel(fit.centre) * fit.basis.intercept.any()
    start, used = fit.theta[0] @ rows.terms + rows.offset + centre, weights > 0
    ridge = np.eye(len(features)) * diagonal(fit.information).mean()

    def equations(step: Array) -> tuple[Array, Array]:
        design = features[:, used]
        residual, weight = working_values(family, start[used] + step @ design, outcome[used])
        score = design @ (weights[used] * residual) - ridge @ step
        return score, cross(design * (weights[used] * weight), design) + ridge

    with np.errstate(all="ignore"):
        linear = start + np.nan_to_num(newton(equations, np.zeros(len(features)))) @ features
    safe = safe_range(family, Range.of(linear[used]))
    return linear.clip(safe.low, safe.high)
