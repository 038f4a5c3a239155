"""Coefficients of linear and generalised linear models, and their predictions.

A row with terms x and working residual r has the influence H⁻¹ x r, for the mean Hessian H.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pandas_cam._arrays import Array, apply, cross
from pandas_cam._axes import Axis
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.complete_cases import Weigh, blank_baseline, take_baseline
from pandas_cam._cam.estimates import Correction, Estimates, Transform
from pandas_cam._cam.estimator import correct
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._errors import MAX_TERMS, CamError, NotEstimableError, listing, refuse_beyond
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._results.comparisons.wald import ALIASED
from pandas_cam._search.forward import ROWS_PER_COEFFICIENT
from pandas_cam._statistics.base import Statistic, read_shifts
from pandas_cam._statistics.custom.user_controls import user_controls
from pandas_cam._statistics.regression.basis import Basis, make_basis
from pandas_cam._statistics.regression.complete_fit import (
    Fitted,
    generalised,
    ordinary,
    regressors,
    replicated_steps,
)
from pandas_cam._statistics.regression.likelihood import (
    Separation,
    has_log_link,
    has_unbounded_weights,
    is_binomial,
    resolve_family,
    without_separated,
)
from pandas_cam._statistics.regression.predictions import (
    Scenarios,
    average_predictions,
    predict,
    predicted_means,
)
from pandas_cam._statistics.regression.shift import shift_coefficients
from pandas_cam._variance.few_units import FEW_DF
from pandas_cam._variance.spread import MAX_JOINT

_COLLINEAR = "The complete rows cannot tell"


class LinearModel(Statistic):
    numeric, streams, pools = False, True, True

    def __init__(
        self,
        formula: str,
        family: Any = None,
        at: Any = None,
        offsets: Mapping[str, Hashable] | None = None,
        margins: Any = None,
    ) -> None:
        super().__init__("ols" if family is None else "glm", list((offsets or {}).values()))
        if not isinstance(formula, str):
            raise CamError(f"formula must be text such as 'y ~ x + z', not {formula!r}.")
        self.formula = self.attrs["formula"] = formula
        self._family = None if family is None else resolve_family(family)
        if at is not None and margins is not None:
            raise CamError("Pass at= for predictions at points, or margins= for their means.")
        self.at, self.margins = at, margins
        self.shaped_by_data = self._predicts = at is not None or margins is not None
        self.more_fields = ("pvalue",) * (not self._predicts)
        self.batch_rows = math.inf if family is None and margins is None else 0
        self.streams &= margins is None
        self._shifts: Array | None = None
        self._shift_axis, self._offset = Axis({}, {}), np.zeros(1)
        # Whether the outcome may be successes and failures; and the columns of offset and exposure.
        self.takes_trials, self.offsets = False, dict(offsets or {})
        if self._family is not None:
            self.attrs["family"] = type(self._family).__name__
            self.attrs["link"] = type(self._family.link).__name__
            self.takes_trials = is_binomial(self._family)
            self.attrs |= {option: str(label) for option, label in self.offsets.items()}
            if "exposure" in self.offsets and not has_log_link(self._family):
                raise CamError(
                    "exposure= needs a family with the log link, such as 'poisson'. With another "
                    "link, pass offset= on the scale of the linear predictor."
                )

    def shifted(self, shift: Any, rows: Hashable) -> Self:
        """With the missing outcomes moved by each ``shift``, in the ``rows`` of that column."""
        if shift is not None or rows is not None:
            unit = "in the outcome's units" if self._family is None else "on the link's scale"
            self._shifts, self._shift_axis, attrs = read_shifts(shift, rows, unit)
            self.shift_rows, self.attrs = rows, self.attrs | attrs
            self.batch_rows, self.streams, self.is_total = 0, False, True
        return self

    def _terms(self, layout: Layout) -> list[int]:
        return layout.with_role("term")

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        self._names = np.array([layout.variables[i].name for i in self._terms(layout)])
        self.needed, self._combinations = len(self._names) + 1, np.eye(len(self._names))
        self._report_along(Axis.of("term", self._names))

    def _report_along(self, axis: Axis) -> None:
        self._size, self.axis = axis.size, self._shift_axis.times(axis)
        if self._predicts:
            self.attrs["response"] = str(self.formula).partition("~")[0].strip()
        if self._shifts is not None:
            what = "The shifts would give {} estimates with one covariance"
            refuse_beyond(MAX_TERMS, self.axis.size, what, "Use fewer shifts at a time.")

    def predict_at(self, terms: Array, axis: Axis, offset: Array) -> None:
        """Take the formula's terms (point, term) and offset at the rows of ``at``."""
        self._combinations = terms
        self._offset = np.tile(offset, self._shift_axis.size)
        self.batch_rows = self.batch_rows if len(terms) <= MAX_JOINT else 0
        self._report_along(axis)

    def average_over(self, settings: Array, axis: Axis) -> None:
        """Take the variables (setting, term) that hold the terms in each setting of ``margins``."""
        self._settings = settings
        self._report_along(axis)

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        try:
            return super().run(rows, layout, options)
        except Separation as error:
            plan = self.plan(rows, layout, options)
            rest, count, terms = without_separated(rows, plan, error.direction)
            failure = NotEstimableError(
                f"{error} Look at {listing(self._names[terms[-len(self._names) :]].tolist())}.",
                error.rows,
            )
        # A margin is a mean over all rows, so it cannot do without some.
        if self.margins is not None or not 0 < count <= plan.patterns.n_complete[0] - self.needed:
            raise failure
        estimates = self.run(rest, layout, options)
        if np.isnan(estimates.fields["estimate"]).all():
            raise failure
        lacking = self._named(np.isnan(estimates.fields["estimate"]))
        estimates.notes = [note for note in estimates.notes if not note.startswith(_COLLINEAR)]
        estimates.notes.append(
            f"The outcome is predicted perfectly in {count} complete row(s), as in a level without "
            f"events. So {lacking} have no finite estimate and are NaN, and the others are fitted "
            "without such rows. Merge the rare level."
        )
        # Their effect is not unknown but endless, so test() must not take them as collinear.
        estimates.fields = {k: v for k, v in estimates.fields.items() if k not in ALIASED}
        return estimates

    def _basis(self, plan: Plan) -> Basis:
        return make_basis(plan)

    def _fit(self, plan: Plan, basis: Basis, rough: bool = False) -> Fitted:
        return generalised(plan, basis, self._family, rough)

    def _controls(
        self, plan: Plan, basis: Basis, fit: Fitted, outputs: Array, baseline: Baseline
    ) -> tuple[Plan, Baseline, Controls]:
        return plan.options.method.regression_controls(plan, basis, fit, outputs, baseline)

    def estimate(self, plan: Plan) -> Estimates:
        basis = self._basis(plan)
        if self.name == "ols":
            return self._from(plan, basis, ordinary(plan, basis))
        others_can_fit = (
            plan.patterns.pooled and plan.patterns.active.any() and plan.options.gamma is None
        )
        try:
            fit = self._fit(plan, basis)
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
        few = (plan.patterns.n_complete < ROWS_PER_COEFFICIENT * basis.rank).all()
        few &= self._family is None or not has_unbounded_weights(self._family)
        if few and others_can_fit and (estimates := self._from_all_rows(plan, basis)) is not None:
            alone = self._from(replace(plan, patterns=plan.patterns.emptied()), basis, fit)
            take_baseline(estimates, alone, plan.patterns)
            return estimates
        return self._from(plan, basis, fit)

    def _from_all_rows(self, plan: Plan, basis: Basis) -> Estimates | None:
        """Start from a rough fit. None if the equations of all rows have no root either."""
        try:
            return self._from(plan, basis, self._fit(plan, basis, rough=True))
        except NotEstimableError:
            return None

    def _from(self, plan: Plan, basis: Basis, fit: Fitted) -> Estimates:
        """Correct this fit to the complete rows."""
        # Each output gets its own γ. On correlated coefficients those would differ in their
        # noise, which a prediction magnifies, so the default corrects uncorrelated ones.
        options, coefficients = plan.options, fit.coefficients
        by_default = options.controls is None and options.gamma is None
        rotated = by_default and options.method.outcome_model
        outputs, back = basis.back, np.tile(np.eye(len(self._names)), (len(coefficients), 1, 1))
        if rotated:
            outputs, back = basis.nearest, cross(basis.back, basis.nearest)
        bread = outputs @ np.linalg.inv(fit.hessian)

        def combined(terms: Array, in_place: bool = False) -> Transform:
            """From the steps in the outputs to these combinations of the coefficients."""

            def function(steps: Array) -> tuple[Array, Array]:
                return (coefficients + apply(back, steps)) @ terms.T, terms @ back

            return Transform(function, in_place)

        as_regression = regressors(plan, basis, fit, outputs)
        if self._predicts:
            # Any point may lie in a rare level.
            as_regression = as_regression._replace(indicators=np.ones((), bool))
        in_steps, is_linear = rotated or self._predicts, self.name == "ols"
        baseline = Baseline(
            0 * coefficients if in_steps else coefficients, lambda block: bread @ fit.scores(block),
            regressors=as_regression, parameters=basis.rank, has_factor=self.name != "cox",
            is_mean=is_linear and bool(basis.intercept.all()),
            degree=2 if is_linear and basis.steady else 0,
        )  # fmt: skip
        as_given = plan
        if options.controls is not None:
            controls = user_controls(plan, order=1, outputs=len(self._names))
        else:
            plan, baseline, controls = self._controls(plan, basis, fit, outputs, baseline)
        if fit.is_rough and baseline.anchor is None:
            raise NotEstimableError("The model has no finite fit.")

        def correct_at(terms: Array | None) -> Correction:
            """These combinations of the coefficients, or else the coefficients themselves."""
            if terms is not None:
                return predict(
                    lambda some: correct(plan, baseline, controls, combined(some)), terms
                )
            transform = combined(np.eye(len(self._names)), in_place=True) if in_steps else None
            return correct(plan, baseline, controls, transform)

        return self._report(as_given, basis, fit, correct_at)

    def _report(
        self,
        plan: Plan,
        basis: Basis,
        fit: Fitted,
        correct_at: Callable[[Array | None], Correction],
    ) -> Estimates:
        """The coefficients, predictions or margins, under each shift."""
        terms = self._combinations
        result = correct_at(None if self.at is None else terms)
        if self._shifts is not None or self.margins is not None:
            scenarios = Scenarios.of(result if self.at is None else correct_at(None))
            if self._shifts is not None:
                scenarios = shift_coefficients(plan, scenarios, basis, fit, self._shifts)
            if self.margins is None:
                scenarios = scenarios.combined(terms)
            else:
                settings = self._settings
                scenarios, terms = average_predictions(plan, scenarios, settings, fit.family)
                result = correct_at(terms)
            result = scenarios.in_place_of(result)

        if self._predicts and self._family is not None:
            estimates = predicted_means(result, self._family.link, self._offset)
        else:
            estimates = result.estimates()
        if not self._predicts:
            lacking = np.isnan(estimates.fields["estimate"])
            pvalue = result.spread.pvalue(result.estimate)
            estimates.fields["pvalue"] = np.where(lacking, np.nan, pvalue)

        enough = plan.patterns.n_complete[:, None] >= self.needed
        identified = np.tile(basis.identifies(terms), self._shift_axis.size) | ~enough
        few = result.uncertainty.rare & (result.spread.df < FEW_DF)
        self._flag(estimates, identified, result.uncertainty.alone & enough, few & enough)
        if not (self._predicts or self._shift_axis.sizes or identified.all()):
            estimates.fields |= _aliased(basis, result)
        return estimates

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        if self._shifts is not None or self.margins is not None:
            return None
        basis, family = make_basis(plan), self._family
        fit = ordinary(plan, basis) if family is None else generalised(plan, basis, family)
        steps = replicated_steps(plan, basis, fit, weigh)
        linear = (fit.coefficients + steps @ basis.back[0].T) @ self._combinations.T
        if self.at is None or family is None:
            return linear
        return family.link.inverse(linear + self._offset)

    def _named(self, where: Array) -> str:
        which = np.asarray(where.reshape(-1, self._size).any(axis=0))
        if not self._predicts:
            return f"the terms {listing(self._names[which].tolist())}"
        return f"the points at positions {listing(which.nonzero()[0].tolist())}"

    def _flag(self, estimates: Estimates, identified: Array, alone: Array, few: Array) -> None:
        if not identified.all():
            for name, values in estimates.fields.items():
                estimates.fields[name] = np.where(identified, values, np.nan)
            estimates.notes.append(
                f"{_COLLINEAR} {self._named(~identified)} from the others, so they "
                "are NaN. Drop a collinear term, merge a rare level, or remove an unused one."
            )
        if (alone & identified).any():
            estimates.notes.append(
                f"One complete row alone decides {self._named(alone & identified)}, so the "
                "uncertainty takes its noise to be like that of the other rows. Merge the rare "
                "level."
            )
        if (few := few & identified & ~alone).any():
            estimates.notes.append(
                f"A few complete rows of a rare level decide {self._named(few)}. The intervals and "
                "p-values allow for that, but se is too small or unsteady. Merge the rare level."
            )


def _aliased(basis: Basis, result: Correction) -> dict[str, Array]:
    """What ``test`` needs to find the combinations of collinear terms that can be estimated."""
    assert result.uncertainty.covariance is not None
    unseen = basis.unseen * (np.abs(basis.unseen) > 1e-7 * basis.unseen_size)
    return {
        "aliased_estimate": result.estimate,
        "aliased_cov": result.uncertainty.covariance[0],
        "aliased_null": unseen @ np.linalg.pinv(unseen),
    }
