"""A regression: a statistic with one coefficient for each term of a formula.

It is fitted in a basis where the terms are uncorrelated, and need not know that. It gets collinear
terms and rare levels dealt with, and predictions by at= and margins= through its ``link``.
"""

from functools import partial
from typing import Any

import numpy as np

from pandas_cam._arrays import Array, apply, cross, inverse_root
from pandas_cam._axes import Axis
from pandas_cam._cam.baseline import Baseline, Regressors
from pandas_cam._cam.equations import Solution
from pandas_cam._cam.estimate import Estimate, Transform
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import LINEAR
from pandas_cam._contract.basis import Basis, make_basis
from pandas_cam._contract.drawn import CompleteRows
from pandas_cam._contract.predictions import Averaging, predict, predicted_means, through_link
from pandas_cam._contract.statistic import Everyone, Statistic
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._errors import (
    MAX_TERMS,
    CamError,
    NotEstimableError,
    Separation,
    listing,
    refuse_beyond,
)
from pandas_cam._input.inputs import Input, Offset, Terms
from pandas_cam._input.points import AtPoints, Margins
from pandas_cam._options import Options
from pandas_cam._outcome_model.conditional import Normal
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._results.wald import ALIASED
from pandas_cam._summaries import Range
from pandas_cam._variance.few_units import FEW_DF
from pandas_cam._variance.spread import MAX_JOINT

_COLLINEAR = "The complete rows cannot tell"
# Beside the largest move of a linear predictor, a smaller share than this is no move.
_STILL = 1e-3


class Model(Statistic):
    # One of statsmodels' links, if predictions have one; and the range of the predictions.
    link: Any = None
    scale_of_outcome = LINEAR
    # Whether its sandwich has the usual factor, such as n/(n − k).
    has_factor = True
    # The dim of the scenarios that ``under_scenarios`` gives, if it gives any.
    scenarios: Axis | None = None

    def __init__(
        self,
        name: str,
        terms: Terms,
        *inputs: Input,
        at: Any = None,
        margins: Any = None,
        offset: Offset | None = None,
    ) -> None:
        if at is not None and margins is not None:
            raise CamError("Pass at= for predictions at points, or margins= for their means.")
        self._terms, offset = terms, offset or Offset({})
        self._points = None if at is None else AtPoints(at, offset)
        self._margins = None if margins is None else Margins(margins)
        super().__init__(name, filter(None, [terms, *inputs, offset, self._points, self._margins]))
        self.attrs["formula"] = terms.formula
        self._wanted = self._points or self._margins
        self.shaped_by_data, self.tested = bool(self._wanted), not self._wanted
        if self._wanted:
            self.title += " with at=" if self._points else " with margins="
            self.attrs["response"] = str(terms.formula).partition("~")[0].strip()

    def under_scenarios(self, plan: Plan, estimate: Estimate, fit: Solution) -> Estimate:
        """The coefficients in each of the ``scenarios`` in turn."""
        return estimate

    def prepare(self, everyone: Everyone) -> None:
        layout = everyone.layout
        self._names = np.array([layout.variables[i].name for i in self._terms.variables(layout)])
        self.parameters = len(self._names)
        self.axis = self._wanted.axis if self._wanted else Axis.of("term", self._names)
        self._size = self.axis.size
        if self._margins or (self._points and self._size > MAX_JOINT):
            self.batch_rows = 0
        if self.scenarios is not None:
            self.axis = self.scenarios.times(self.axis)
            what = "The shifts would give {} estimates with one covariance"
            refuse_beyond(MAX_TERMS, self.axis.size, what, "Use fewer shifts at a time.")

    def run(self, rows: Rows, layout: Layout, options: Options) -> Report:
        try:
            return super().run(rows, layout, options)
        except Separation as error:
            plan = self.plan(rows, layout, options)
            rest, count, terms = _without_separated(rows, plan, self.basis(plan), error)
            failure = NotEstimableError(
                f"{error} Look at {listing(self._names[terms].tolist())}.", error.rows
            )
        # A margin is a mean over all rows, so it cannot do without some.
        if self._margins or not 0 < count <= plan.patterns.n_complete[0] - self.needed:
            raise failure
        try:
            report = self.run(rest, layout, options)
        except NotEstimableError:
            raise failure from None
        if (lacking := np.isnan(report.fields["estimate"])).all():
            raise failure
        report.notes = [note for note in report.notes if not note.startswith(_COLLINEAR)]
        report.notes.append(
            f"The outcome is predicted perfectly in {count} complete row(s), as in a level without "
            f"events. So {self._named(lacking)} have no finite estimate and are NaN, and the "
            "others are fitted without such rows. Merge the rare level."
        )
        # Their effect is not unknown but endless, so test() must not take them as collinear.
        report.fields = {k: v for k, v in report.fields.items() if k not in ALIASED}
        return report

    def basis(self, plan: Plan) -> Basis:
        basis = make_basis(plan)
        return basis.without_intercept() if self._terms.absorbs_intercept else basis

    def solved(self, plan: Plan, basis: Basis) -> Solution:
        return self.solution(CompleteRows(plan, self.inputs, basis))

    def estimate(self, plan: Plan) -> Report:
        fit = self.solved(plan, basis := self.basis(plan))
        coefficients, options = basis.coefficients(fit), plan.options
        identity = np.eye(len(self._names))
        # Each output gets its own γ. On correlated coefficients those would differ in their
        # noise, which a prediction magnifies, so the default corrects uncorrelated ones.
        rotated = (
            options.method.outcome_model and options.controls is None and options.gamma is None
        )
        outputs, back = basis.back, np.tile(identity, (len(coefficients), 1, 1))
        if rotated:
            outputs, back = basis.nearest, cross(basis.back, basis.nearest)
        in_steps = rotated or bool(self._wanted)
        baseline = Baseline(
            0 * coefficients if in_steps else coefficients,
            fit.influence(outputs),
            parameters=basis.rank,
            has_factor=self.has_factor,
            regressors=self._regressors(plan, basis, fit, outputs),
            is_mean=fit.is_quadratic and bool(basis.intercept.all()),
        )
        controlled = self.with_controls(plan, fit, outputs, baseline)

        def combined(terms: Array, in_place: bool = False) -> Estimate:
            """These combinations (output, term) of the coefficients."""
            transform = Transform(lambda beta: (beta @ terms.T, terms), in_place)
            return correct(*controlled, transform.after(back, coefficients) if in_steps else None)

        terms = self._points.terms if self._points else identity
        result = predict(combined, terms) if self._points else combined(identity, in_place=True)
        if self._margins or self.scenarios is not None:
            beta = combined(identity, in_place=True) if self._points else result
            beta = self.under_scenarios(plan, beta, fit)
            if self._margins:
                curve = partial(through_link, self.link)
                means = Averaging(self._margins.settings, curve, self.scale_of_outcome, self.link)
                result, terms = means.of(plan, beta, partial(predict, combined))
            else:
                each = np.kron(np.eye(self.axis.size // self._size), terms)
                jacobians = np.broadcast_to(each, (2, 1, *each.shape))
                result = beta.derive(apply(each, beta.values), jacobians, like=result)
        return self._report(result, basis, terms)

    def _regressors(self, plan: Plan, basis: Basis, fit: Solution, outputs: Array) -> Regressors:
        root = inverse_root(fit.information * basis.weight[:, None, None])

        def terms(block: Block) -> Array:
            values = basis.of(block.values[:, basis.terms])
            return root @ fit.weighted_terms(values, Normal.observed(block, fit.variables))

        # A design allows for hidden residuals in the interval, and keeps the textbook's se.
        by_design = plan.options.method.small_sample and not plan.data.rows.design.independent
        # Any prediction may lie in a rare level.
        levels = np.ones((), bool) if self._wanted else basis.indicators
        deleted = fit.hides_residuals and not by_design
        return Regressors(terms, outputs @ root.swapaxes(1, 2), levels, fit.noise, deleted)

    def _report(self, result: Estimate, basis: Basis, terms: Array) -> Report:
        """The ``result`` is in these combinations of the coefficients, in each scenario."""
        scenarios = self.axis.size // self._size
        if self._wanted and self.link is not None:
            offset = np.tile(self._points.offset, scenarios) if self._points else 0.0
            report = predicted_means(result, self.link, offset)
        else:
            report = result.report(tested=self.tested)
        enough = report.n_complete[:, None] >= self.needed
        identified = np.tile(basis.identifies(terms), scenarios) | ~enough
        alone = result.alone & enough & identified
        few = result.rare & (result.spread.df < FEW_DF) & enough & identified & ~alone
        if not identified.all():
            report.blank(~identified)
            report.notes.append(
                f"{_COLLINEAR} {self._named(~identified)} from the others, so they "
                "are NaN. Drop a collinear term, merge a rare level, or remove an unused one."
            )
            if list(self.axis.sizes) == ["term"] and np.array_equal(terms, np.eye(len(terms))):
                report.fields |= _aliased(basis, result)
        if alone.any():
            report.notes.append(
                f"One complete row alone decides {self._named(alone)}, so the uncertainty takes "
                "its noise to be like that of the other rows. Merge the rare level."
            )
        if few.any():
            report.notes.append(
                f"A few complete rows of a rare level decide {self._named(few)}. The intervals and "
                "p-values allow for that, but se is too small or unsteady. Merge the rare level."
            )
        return report

    def _named(self, where: Array) -> str:
        which = np.asarray(where.reshape(-1, self._size).any(axis=0))
        if self._wanted:
            return f"the points at positions {listing(which.nonzero()[0].tolist())}"
        return f"the terms {listing(self._names[which].tolist())}"


def _aliased(basis: Basis, result: Estimate) -> dict[str, Array]:
    """What ``test`` needs to find the combinations of collinear terms that can be estimated."""
    assert result.covariance is not None
    unseen = basis.unseen * (np.abs(basis.unseen) > 1e-7 * basis.unseen_size)
    return {
        "aliased_estimate": result.value,
        "aliased_cov": result.covariance[0],
        "aliased_null": unseen @ np.linalg.pinv(unseen),
    }


def _without_separated(
    rows: Rows, plan: Plan, basis: Basis, error: Separation
) -> tuple[Rows, int, Array]:
    """The rows without those that the direction moves; how many were complete; and its terms."""
    terms = np.array(plan.data.layout.with_role("term"))
    direction = basis.back[0] @ error.direction
    if len(direction) < len(terms):
        # An intercept that the model absorbs takes up the constant.
        centre = direction @ plan.data.origin[0, basis.terms]
        direction = np.append(-error.constant - centre, direction)
    ends = plan.data.complete_range.low[0, terms], plan.data.complete_range.high[0, terms]
    reach = np.abs(direction) * np.abs(ends).max(axis=0)
    used, analysis = reach > _STILL**2 * reach.max(), plan.data.layout.required

    def moves(chunk: Chunk) -> Array:
        return np.abs(direction[used] @ np.vstack([chunk.variable(i) for i in terms[used]]))

    def of_complete(chunk: Chunk) -> Array:
        return moves(chunk)[chunk.weights_with(analysis)[0] > 0]

    least = _STILL * plan.data.rows.total(lambda chunk: Range.of(of_complete(chunk))).high
    count = plan.data.rows.total(lambda chunk: np.count_nonzero(of_complete(chunk) > least))
    rest = rows.mapped(lambda table: table.blank(moves(table.chunk()) > least))
    return rest, int(count), used[-len(basis.terms) :]
