"""Coefficients of linear and generalised linear models, and their predictions."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.complete_cases import blank_baseline, take_baseline
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import Correction, Derived, correct, derived_contrasts
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import Layout, Variable
from pandas_cam._engine.linalg import apply, cross
from pandas_cam._engine.names import Axis
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._response_model.priors import ROWS_PER_COEFFICIENT
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.estimating import linearised
from pandas_cam._statistics.families import (
    has_log_link,
    has_unbounded_weights,
    is_binomial,
    resolve_family,
    safe_range,
)
from pandas_cam._statistics.likelihood import Outcome
from pandas_cam._statistics.linear_baseline import Fitted, generalised, ordinary, regressors
from pandas_cam._statistics.linear_classic import plugged_in_scores
from pandas_cam._statistics.linear_fit import Basis, make_basis
from pandas_cam._statistics.linear_scores import RegressionScore
from pandas_cam._statistics.user_controls import user_controls
from pandas_cam._typing import Array
from pandas_cam._variance.combinations import MAX_JOINT, combine
from pandas_cam._variance.influence import Baseline
from pandas_cam._variance.uncertainty import Spread

_SHRINK = 0.1


class LinearModel(Statistic):
    numeric, streams, pools = False, True, True

    def __init__(
        self,
        formula: str,
        family: Any = None,
        at: Any = None,
        offsets: Mapping[str, Hashable] | None = None,
    ) -> None:
        super().__init__("ols" if family is None else "glm", list((offsets or {}).values()))
        if not isinstance(formula, str):
            raise CamError(f"formula must be text such as 'y ~ x + z', not {formula!r}.")
        self.formula = self.attrs["formula"] = formula
        self._family = None if family is None else resolve_family(family)
        self.at, self.more_fields = at, ("pvalue",) * (at is None)
        self.batches, self.shaped_by_data = family is None, at is not None
        if self._family is not None:
            self.attrs["family"] = type(self._family).__name__
            self.attrs["link"] = type(self._family.link).__name__
            self.takes_trials, self.offsets = is_binomial(self._family), dict(offsets or {})
            self.attrs |= {option: str(label) for option, label in self.offsets.items()}
            if "exposure" in self.offsets and not has_log_link(self._family):
                raise CamError(
                    "exposure= needs a family with the log link, such as 'poisson'. With another "
                    "link, pass offset= on the scale of the linear predictor."
                )

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        self._names = np.array([layout.variables[i].name for i in layout.with_role("term")])
        self.needed, self._combinations = len(self._names) + 1, np.eye(len(self._names))
        self.axis = Axis.of("term", self._names)

    def predict_at(self, terms: Array, axis: Axis, offset: Array) -> None:
        self._combinations, self.axis, self._offset = terms, axis, offset
        self.batches &= len(terms) <= MAX_JOINT
        self.attrs["response"] = str(self.formula).partition("~")[0].strip()

    def estimate(self, plan: Plan) -> Estimates:
        basis = make_basis(plan)
        if self._family is None:
            return self._from(plan, basis, ordinary(plan, basis))
        others_can_fit = plan.sets.pooled and plan.sets.active.any() and plan.options.gamma is None
        try:
            fit = generalised(plan, basis, self._family)
        except NotEstimableError:
            if not others_can_fit or (estimates := self._from_all_rows(plan, basis)) is None:
                raise
            blank_baseline(estimates)
            estimates.notes.append(
                f"The model {self.formula!r} has no finite fit on the complete rows alone, so "
                "cc_estimate is NaN. The estimate rests on the incomplete rows."
            )
            return estimates
        # So few complete rows may be all but separated, and then their fit is no place to start.
        few = (plan.sets.n_baseline < ROWS_PER_COEFFICIENT * basis.rank).all()
        if few and others_can_fit and (estimates := self._from_all_rows(plan, basis)) is not None:
            alone = self._from(replace(plan, sets=plan.sets.emptied()), basis, fit)
            take_baseline(estimates, alone, plan)
            return estimates
        return self._from(plan, basis, fit)

    def _from_all_rows(self, plan: Plan, basis: Basis) -> Estimates | None:
        """Start from a rough fit. None if the equations of all rows have no root either."""
        try:
            return self._from(plan, basis, generalised(plan, basis, self._family, rough=True), True)
        except NotEstimableError:
            return None

    def _from(self, plan: Plan, basis: Basis, fit: Fitted, is_rough: bool = False) -> Estimates:
        """Correct this fit to the complete rows."""
        # Each output gets its own γ. On correlated coefficients those would differ in their
        # noise, which a prediction magnifies, so the default corrects uncorrelated ones.
        options, coefficients = plan.options, fit.coefficients
        rotated = not options.classic and options.controls is None and options.gamma is None
        outputs = basis.nearest if rotated else basis.back
        back = (
            cross(basis.back, basis.nearest)
            if rotated
            else np.tile(np.eye(len(self._names)), (len(outputs), 1, 1))
        )
        bread = outputs @ np.linalg.inv(fit.hessian)

        def combined(terms: Array) -> Derived:
            """From the steps in the outputs to these combinations of the coefficients."""
            return lambda steps: ((coefficients + apply(back, steps)) @ terms.T, terms @ back)

        def influence(block: Block) -> Array:
            terms, residual, _ = block.kept(fit.actual)
            return bread @ (terms * residual)

        long_tailed = self._family is not None and has_unbounded_weights(self._family)
        long_tailed |= bool(plan.layout.with_role("trials"))
        own = regressors(plan, basis, fit, outputs, long_tailed)
        if self.at is not None:
            # Any point may lie in a rare level.
            own = own._replace(indicators=np.ones((), bool))
        value = 0 * coefficients if rotated or self.at is not None else coefficients
        baseline = Baseline(
            value, influence, regressors=own, parameters=basis.rank,
            is_mean=self._family is None and bool(basis.intercept.all()),
            quadratic=self._family is None and basis.steady,
        )  # fmt: skip

        if options.controls is not None:
            controls = user_controls(plan, order=1, outputs=len(self._names))
        elif options.classic:
            plan, controls = plugged_in_scores(plan, basis, fit, self._family, outputs)
        else:
            plan, psi = self._estimating_function(plan, basis, fit)
            plan, model = fit_outcome_model(plan, psi.variables)
            root = fit.root._replace(is_rough=is_rough)
            baseline, controls = linearised(plan, model, psi, root, outputs, baseline)
            if is_rough and baseline.anchor is None:
                raise NotEstimableError(f"The model {self.formula!r} has no finite fit.")
            # With every term observed, least squares predicts the score itself.
            has_terms = model.known[..., : len(basis.terms)].all(axis=(2, 3)) | ~plan.sets.active
            exact = np.asarray(has_terms.all(axis=1, keepdims=True))
            controls = replace(controls, regression=exact, long_tailed=long_tailed)

        if self.at is None:
            derived = combined(self._combinations) if rotated else None
            found = correct(plan, baseline, controls, derived, in_place=True)
        else:
            found = _predict(
                lambda terms: correct(plan, baseline, controls, combined(terms)), self._combinations
            )
        estimates = (
            found.estimates() if self.at is None or self._family is None else self._means(found)
        )
        if self.at is None:
            lacking = np.isnan(estimates.fields["estimate"])
            estimates.fields["pvalue"] = np.where(
                lacking, np.nan, found.spread.pvalue(found.estimate)
            )
        enough = plan.sets.n_baseline[:, None] >= self.needed
        self._flag(estimates, basis.identifies(self._combinations) | ~enough, found.alone & enough)
        return estimates

    def _estimating_function(
        self, plan: Plan, basis: Basis, fit: Fitted
    ) -> tuple[Plan, RegressionScore]:
        """The plan comes back with the features that a generalised model's link calls for."""
        response, offset, trials = Outcome.of(plan)
        variables, size = [*basis.terms, response, *offset, *trials], len(basis.terms)
        origin = np.hstack([basis.offset, plan.centre[:, variables[size:]]])
        offset, trials = ([variables.index(i) for i in each] for each in (offset, trials))
        if fit.predictors is None:
            origin[:, size] = basis.response_offset
            return plan, RegressionScore(basis, variables, offset, trials, origin)
        safe = safe_range(self._family, fit.predictors)
        psi = RegressionScore(basis, variables, offset, trials, origin, self._family, safe)
        return _with_link_features(plan, psi, fit.slopes), psi

    def _means(self, linear: Correction) -> Estimates:
        """Predictions on the outcome's scale, with the interval of the linear predictor."""
        assert self._family is not None
        link, margin = self._family.link, linear.critical * linear.spread.se

        def mean(predictor: Array) -> Array:
            return link.inverse(predictor + self._offset)

        with np.errstate(all="ignore"):
            ends = mean(linear.estimate - margin), mean(linear.estimate + margin)
            means = linear.mapped(mean, lambda values: link.inverse_deriv(values + self._offset))
        # An inverse link passes through infinity, beyond which it means nothing.
        low, high = np.fmin(*ends), np.fmax(*ends)
        wraps = (means.estimate < low) | (means.estimate > high) | np.isnan(np.add(*ends))
        return means.estimates(
            lambda *_: (np.where(wraps, high, low), np.where(wraps, np.inf, high))
        )

    def _flag(self, estimates: Estimates, identified: Array, alone: Array) -> None:
        def named(where: Array) -> str:
            which = np.asarray(where.any(axis=0))
            if self.at is None:
                return f"the terms {listing(self._names[which].tolist())}"
            return f"the points at positions {listing(which.nonzero()[0].tolist())}"

        if not identified.all():
            for name, values in estimates.fields.items():
                estimates.fields[name] = np.where(identified, values, np.nan)
            estimates.notes.append(
                f"The complete rows cannot tell {named(~identified)} from the others, so they "
                "are NaN. Drop a collinear term, merge a rare level, or remove an unused one."
            )
        if (alone & identified).any():
            estimates.notes.append(
                f"One complete row alone decides {named(alone & identified)}, so the uncertainty "
                "takes its noise to be like that of the other rows. Merge the rare level."
            )


def _with_link_features(plan: Plan, psi: RegressionScore, slopes: Array) -> Plan:
    """A missing outcome is nearly linear in the fitted mean, and a term in link(outcome)."""
    layout, basis, link, centre, safe = (
        plan.layout,
        psi.basis,
        psi.family.link,
        plan.centre,
        psi.safe,
    )
    (response, offset, trials), observed = Outcome.of(plan), plan.sets.observed_by_pattern
    lacks = np.asarray(~layout.available(observed)[plan.sets.active].all(axis=(0, 1)))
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
        plan = plan.derive([Variable("fitted mean", needs, "feature")], fitted_mean)
    if lacks[[*basis.terms, *offset]].any() and (trials or not is_binomial(psi.family)):
        needs = layout.needs_of("response")
        plan = plan.derive([Variable("linked outcome", needs, "feature")], linked_outcome)
    return plan


def _predict(at: Callable[[Array], Correction], terms: Array) -> Correction:
    """The linear predictor at each row of ``terms``."""
    if len(terms) <= MAX_JOINT:
        return at(terms)
    # A few orthogonal combinations span all the points, and keep the digits of a large column.
    points, span = np.linalg.qr(terms)
    found = at(span)
    assert found.covariance is not None
    spread, cc_spread = (
        Spread(
            *(values[None] for values in combine(points, covariance[0], each.df[0], each.scale[0]))
        )
        for covariance, each in zip(found.covariance, (found.spread, found.cc_spread), strict=True)
    )
    gamma, contrast, pvalue = derived_contrasts(
        points[None], found.gamma, found.contrast, found.mcar_pvalue
    )
    estimate, cc_estimate = apply(points, found.estimate), apply(points, found.cc_estimate)
    return replace(
        found, estimate=estimate, spread=spread, cc_estimate=cc_estimate, cc_spread=cc_spread,
        mcar_pvalue=pvalue, gamma=gamma, contrast=contrast, covariance=None, influences=None,
        alone=np.full((1, len(terms)), np.any(found.alone)),
    )  # fmt: skip
