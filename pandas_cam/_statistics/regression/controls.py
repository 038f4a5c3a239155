"""A regression's controls. The default's is its expected score, given a pattern's columns.

The score is ψ = x r, for terms x in an orthonormal basis. For least squares r = y − x′β. For a
generalised model r = (y − μ) μ′(η) / V(μ), where the linear predictor η gives the mean μ.

The classic method's control puts a set's own least-squares predictions in place of the terms and
the working residual that it lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, inner
from pandas_cam._cam.baseline import Baseline, Controls, Expected
from pandas_cam._cam.estimator import EstimatingFunction, linearised
from pandas_cam._engine.rows import Chunk, Variable
from pandas_cam._numerics.summaries import Range
from pandas_cam._outcome_model.conditional import Conditional, fit_outcome_model
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.regression.basis import Basis
from pandas_cam._statistics.regression.complete_fit import Fitted, is_long_tailed
from pandas_cam._statistics.regression.likelihood import (
    Outcome,
    has_unbounded_weights,
    is_binomial,
    link_values,
    outcome_range,
    safe_range,
)

# Gauss and Hermite's rule for the mean of a function of a standard normal, exact to degree 5.
_NODES = (0.0, 2 / 3), (-np.sqrt(3), 1 / 6), (np.sqrt(3), 1 / 6)
# So far is an outcome drawn toward the mean before the link is applied to it.
_SHRINK = 0.1
# Takes predictions (cell, set, target, row) to the terms in the basis, the residual and the weight.
_Parts = Callable[[Array], tuple[Array, Array, Array]]


@dataclass
class RegressionScore(EstimatingFunction):
    basis: Basis
    # The terms, the response, and then any offset and trials, at these places.
    variables: list[int]
    offset: list[int]
    trials: list[int]
    # What to add to each centred variable (cell, variable).
    origin: Array
    family: Any = None
    # The linear predictors for which the link can be trusted.
    safe: Range | None = None
    # The variance of Pearson's residuals, by cell.
    dispersion: Array | float = 1.0

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return self.family is None

    @property
    def is_long_tailed(self) -> bool:  # type: ignore[override]
        return self.family is not None and has_unbounded_weights(self.family)

    def at(self, theta: Array, loadings: Array) -> Expected:
        combine = (loadings @ self.basis.whiten)[:, None, None]
        return lambda rows: combine @ self._expected(theta, rows)[0]

    def sums(self, theta: Array, rows: Conditional, weights: Array) -> tuple[Array, Array]:
        (scores, terms, working), whiten = self._expected(theta, rows), self.basis.whiten
        score = apply(scores[:, :, 0], weights).sum(axis=1)
        weights, terms, size = weights * working[:, :, 0, 0], terms[:, :, 0], terms.shape[3]
        information = cross(terms * weights[:, :, None], terms).sum(axis=1)
        if rows.covariance is not None:
            several = rows.pattern is not None
            totals = cross(weights, rows.block.of_pattern) if several else weights.sum(2)[..., None]
            information += np.einsum("gkq,gkqab->gab", totals, rows.covariance[..., :size, :size])
        return apply(whiten, score), cross(whiten @ information, whiten)

    def _expected(self, theta: Array, rows: Conditional) -> tuple[Array, Array, Array]:
        """E[x r], E[x] and the mean working weight, as (cell, set, pattern, term or 1, row)."""
        size = len(self.basis.terms)
        slopes = np.zeros((len(theta), 1, 1, len(self.variables)))
        slopes[:, 0, 0, :size] = (theta[:, None] @ self.basis.whiten)[:, 0]
        slopes[..., self.offset] = 1
        values = rows.mean + self.origin[:, None, None, :, None]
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
        if self.trials:
            trials = values[..., self.trials, :].clip(0)
            scores, weight = scores * trials, weight * trials
        return scores, terms, weight

    def _held(self, linear: Array, rows: Conditional) -> Array:
        """The linear predictor, kept safe except on the complete rows as they are."""
        assert self.safe is not None
        held = linear.clip(self.safe.low, self.safe.high)
        if rows.covariance is not None:
            return held
        return np.where(rows.block.baseline[:, None, None, None] > 0, linear, held)

    def _over_nodes(
        self, rows: Conditional, slopes: Array, terms: Array, response: Array, linear: Array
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
            scores = scores / (1 + deviation**2 * divide(weight, self.dispersion))
        return scores, weight


def expected_scores(
    plan: Plan, basis: Basis, fit: Fitted, outputs: Array, baseline: Baseline
) -> tuple[Plan, Baseline, Controls]:
    """Controls for these ``outputs``, which are combinations (cell, output, term) of the basis."""
    response, offset, trials = Outcome.of(plan)
    variables, size = [*basis.terms, response, *offset, *trials], len(basis.terms)
    origin = np.hstack([basis.offset, plan.data.origin[:, variables[size:]]])
    offset, trials = ([variables.index(i) for i in each] for each in (offset, trials))
    if fit.predictors is None:
        origin[:, size] = basis.response_offset
        psi = RegressionScore(basis, variables, offset, trials, origin)
    else:
        safe = safe_range(fit.family, fit.predictors)
        psi = RegressionScore(
            basis, variables, offset, trials, origin, fit.family, safe, fit.noise**2
        )
        plan = _with_link_features(plan, psi, fit.slopes)

    plan, model = fit_outcome_model(plan, variables)
    baseline, controls = linearised(plan, model, psi, fit.root, outputs, baseline)
    # With every term observed, least squares predicts the score itself.
    has_terms = model.known[..., :size].all(axis=(2, 3)) | ~plan.patterns.active
    exact = np.asarray(has_terms.all(axis=1, keepdims=True))
    return (
        plan,
        baseline,
        replace(controls, regression=exact, long_tailed=is_long_tailed(plan, fit)),
    )


def _with_link_features(plan: Plan, psi: RegressionScore, slopes: Array) -> Plan:
    """A missing outcome is nearly linear in the fitted mean, and a term in link(outcome)."""
    data, layout, centre = plan.data, plan.data.layout, plan.data.origin
    basis, link, safe = psi.basis, psi.family.link, psi.safe
    (response, offset, trials), observed = Outcome.of(plan), plan.patterns.observed_by_pattern
    lacks = np.asarray(~layout.available(observed)[plan.patterns.active].all(axis=(0, 1)))
    assert safe is not None

    def fitted_mean(chunk: Chunk) -> Array:
        terms = np.stack([chunk.variable(i) - centre[:, i, None] for i in basis.terms], axis=1)
        linear = slopes[0] @ basis.of(terms) + sum(chunk.variable(i) for i in offset)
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


def plugged_in_scores(
    plan: Plan, basis: Basis, fit: Fitted, outputs: Array, baseline: Baseline
) -> tuple[Plan, Baseline, Controls]:
    """Controls for these ``outputs``, which are combinations (cell, output, term) of the basis."""
    family = fit.family
    plan, targets, parts = (
        _of_least_squares(plan, basis, fit) if family is None else _of_glm(plan, basis, fit, family)
    )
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
    centre, hessian = divide(score[..., None], complete_weight), fit.hessian[:, None]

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
            degree=2,
        ),
    )


def _of_least_squares(plan: Plan, basis: Basis, fit: Fitted) -> tuple[Plan, list[int], _Parts]:
    def parts(values: Array) -> tuple[Array, Array, Array]:
        terms = basis.of(values[:, :, :-1])
        response = values[:, :, -1:] + basis.response_offset[:, None, None, None]
        return terms, response - fit.slopes[:, None, None] @ terms, np.ones(1)

    return plan, [*basis.terms, *plan.data.layout.with_role("response")], parts


def _of_glm(plan: Plan, basis: Basis, fit: Fitted, family: Any) -> tuple[Plan, list[int], _Parts]:
    """The residual is far from linear in the columns, so the fitted mean joins the features."""
    assert fit.predictors is not None
    layout = plan.data.layout
    offset = Outcome.of(plan).offset
    ends = fit.predictors
    blocker = plan.blocker
    origin, first = plan.data.origin[0, offset].sum(), len(layout.variables)

    def mean(terms: Array, offsets: Array) -> Array:
        linear = fit.slopes[0] @ basis.of(terms) + offsets.sum(axis=-2) + origin
        with np.errstate(all="ignore"):
            return family.link.inverse(linear.clip(ends.low, ends.high))

    def working(chunk: Chunk) -> Array:
        block = blocker.whole(chunk)
        fitted = mean(block.values[:, basis.terms], block.values[:, offset])[:, None]
        computed = np.hstack([*fit.actual(block)[1:], fitted])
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
