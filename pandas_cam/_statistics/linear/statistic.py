"""Linear and generalised linear models.

Their score has a closed form, and is fitted from sums over blocks of rows. So they run on Dask, and
least squares also in batches of groups.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._arrays import COLLINEAR, Array, apply, inverse_or_nan
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._contract import Estimate, Input, Model, Normal, Response, Scale, Terms
from pandas_cam._contract.basis import Basis
from pandas_cam._contract.statistic import Everyone
from pandas_cam._engine.rows import Chunk, Variable
from pandas_cam._errors import CamError
from pandas_cam._input.inputs import Offset, Outcome, Shifts
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.linear.classic import plugged_in_scores
from pandas_cam._statistics.linear.likelihood import (
    has_log_link,
    is_binomial,
    maximum_likelihood,
    outcome_range,
    resolve_family,
)
from pandas_cam._statistics.linear.score import Score
from pandas_cam._statistics.linear.shift import shift_coefficients

# So far is an outcome drawn toward the mean before the link is applied to it.
_SHRINK = 0.1
# A replicate's fit stops at a step of this share of the replicates' spread, or else fails.
_CLOSE, _MAX_STEPS = 0.01, 12


class LinearModel(Model):
    def __init__(
        self,
        formula: str,
        family: Any,
        offsets: Mapping[str, Hashable],
        at: Any,
        margins: Any,
        shift: Any,
        shift_rows: Hashable,
    ) -> None:
        """Without a ``family``, least squares. ``offsets`` has the columns of those options."""
        self._family = family = None if family is None else resolve_family(family)
        inputs: list[Input] = [Response(family is not None, is_binomial(family))]
        if shift is not None or shift_rows is not None:
            unit = "in the outcome's units" if family is None else "on the link's scale"
            inputs.append(shifts := Shifts(shift, shift_rows, unit))
            self._shifts, self.scenarios, self.is_total = shifts.values, shifts.axis, True
        name, offset = "ols" if family is None else "glm", Offset(offsets)
        super().__init__(name, Terms(formula), *inputs, at=at, margins=margins, offset=offset)
        self.title += " with shift=" * self.is_total
        self.streams = margins is None and not self.is_total
        self.batch_rows = math.inf if family is None and self.streams else 0
        if family is None:
            return
        self.link, self.scale_of_outcome = family.link, Scale(*outcome_range(family))
        self.attrs |= {"family": type(family).__name__, "link": type(family.link).__name__}
        self.attrs |= {option: str(label) for option, label in offsets.items()}
        if "exposure" in offsets and not has_log_link(family):
            raise CamError(
                "exposure= needs a family with the log link, such as 'poisson'. With another "
                "link, pass offset= on the scale of the linear predictor."
            )

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        if self.is_total:
            self.notes = Shifts.idle_notes(*everyone[:2], Outcome.of(everyone.layout).response)

    def solved(self, plan: Plan, basis: Basis) -> Score:
        layout, origin, rows = plan.data.layout, plan.data.origin, plan.patterns.n_complete
        outcome = Outcome.of(layout)
        if self._family is None:
            return Score.of_least_squares(basis, outcome, origin, rows)

        def prepare(block: Block) -> tuple[Array, ...]:
            response, offset, trials = outcome.read(block.given)
            weights = block.baseline[0] * trials
            arrays = basis.of(block.values[:, basis.terms])[0], response, weights, offset
            used = weights > 0
            return arrays if used.all() else tuple(each.compress(used, axis=-1) for each in arrays)

        name, middle = layout.variables[outcome.response].name, origin[0, outcome.response]
        fit = maximum_likelihood(plan.repeatedly(prepare), self._family, name, middle)
        return Score.of_likelihood(basis, outcome, origin, rows, fit)

    def with_predictors(self, plan: Plan, fit: Any) -> Plan:
        return plan if self._family is None else _with_link_features(plan, fit)

    def with_controls(
        self, plan: Plan, fit: Any, outputs: Array, baseline: Baseline
    ) -> tuple[Plan, Baseline, Controls]:
        if plan.options.controls is not None:
            return super().with_controls(plan, fit, outputs, baseline)
        if not plan.options.method.outcome_model:
            return plugged_in_scores(plan, fit, outputs, baseline)
        plan, baseline, controls = super().with_controls(plan, fit, outputs, baseline)
        # With every term observed, least squares predicts the score itself.
        known = plan.data.layout.available(plan.patterns.observed_by_pattern)[..., fit.basis.terms]
        exact: Any = (known.all(axis=(2, 3)) | ~plan.patterns.active).all(axis=1, keepdims=True)
        return plan, baseline, replace(controls, regression=exact, long_tailed=fit.hides_residuals)

    def under_scenarios(self, plan: Plan, estimate: Estimate, fit: Any) -> Estimate:
        return shift_coefficients(plan, estimate, fit, self._shifts) if self.is_total else estimate

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        if not self.streams:
            return None
        fit = self.solved(plan, basis := self.basis(plan))
        beta = basis.coefficients(fit) + _replicated_steps(plan, fit, weigh) @ basis.back[0].T
        if self._points is None:
            return beta
        linear = beta @ self._points.terms.T + self._points.offset
        return linear if self.link is None else self.link.inverse(linear)


def _with_link_features(plan: Plan, psi: Score) -> Plan:
    """A missing outcome is nearly linear in the fitted mean, and a term in link(outcome)."""
    data, layout, centre = plan.data, plan.data.layout, plan.data.origin
    basis, link, safe = psi.basis, psi.family.link, psi.safe
    (response, offset, trials), observed = psi.outcome, plan.patterns.observed_by_pattern
    lacks = np.asarray(~layout.available(observed)[plan.patterns.active].all(axis=(0, 1)))

    def fitted_mean(chunk: Chunk) -> Array:
        terms = np.stack([chunk.variable(i) - centre[:, i, None] for i in basis.terms], axis=1)
        linear = psi.theta[0] @ basis.of(terms) + sum(chunk.variable(i) for i in offset)
        return link.inverse(linear.clip(safe.low, safe.high))[:, None]

    def linked_outcome(chunk: Chunk) -> Array:
        """Drawn a little toward the mean, as in statsmodels' first step, so that it is finite."""
        outcome, middle = chunk.variable(response), centre[0, response]
        with np.errstate(all="ignore"):
            linked = np.nan_to_num(link(outcome + _SHRINK * (middle - outcome)), posinf=0, neginf=0)
        return (linked + 0 * outcome)[:, None]

    if lacks[response]:
        needs = layout.needs_of("term", "offset")
        data = data.derive([Variable("fitted mean", needs, "feature")], fitted_mean)
    if lacks[[*basis.terms, *offset]].any() and (trials or not is_binomial(psi.family)):
        needs = layout.needs_of("response")
        data = data.derive([Variable("linked outcome", needs, "feature")], linked_outcome)
    return plan.with_data(data)


def _replicated_steps(plan: Plan, fit: Score, weigh: Weigh) -> Array:
    """From the fit's slopes to each replicate's (replicate, slope), or NaN if it has none."""

    def sums(steps: Array, block: Block) -> tuple[Array, Array]:
        (terms,) = fit.basis.of(block.values[:, fit.basis.terms])
        weights, rows = weigh(block) * block.baseline, Normal.observed(block, fit.variables)
        residual, working = (
            np.where(weights != 0, weights * each, 0.0).reshape(weights.shape)
            for each in fit.working(terms, rows, steps)
        )
        return residual @ terms.T, np.stack([working @ (terms * t).T for t in terms], axis=1)

    def step_from(steps: Array) -> Array:
        score, information = plan.complete_total(partial(sums, steps))
        # A replicate without some level cannot tell its slope, and rounding must not either.
        sound = np.linalg.cond(np.nan_to_num(information)) < 1 / COLLINEAR
        return np.where(sound[:, None], apply(inverse_or_nan(information), score), np.nan)

    steps = step_from(0 * fit.theta)
    if fit.family is None:
        return steps
    close = _CLOSE * np.sqrt(np.nan_to_num(steps**2).mean(axis=0))
    for _ in range(_MAX_STEPS):
        steps += (last := step_from(steps))
        if not (moving := (np.abs(last) > close).any(axis=1, keepdims=True)).any():
            break
    return np.where(moving, np.nan, steps)
