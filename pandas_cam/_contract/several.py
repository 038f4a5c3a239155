"""A regression with several linear predictors, such as one for each level of its outcome."""

from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, apply
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.baseline import Baseline, Regressors
from pandas_cam._cam.equations import Solution
from pandas_cam._cam.estimate import Estimate, Transform
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import LINEAR, Scale, Wilson
from pandas_cam._cam.user_controls import Columns
from pandas_cam._contract.drawn import CompleteRows, solve
from pandas_cam._contract.model import Model
from pandas_cam._contract.predictions import Averaging, through_link
from pandas_cam._contract.statistic import Everyone
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._input.inputs import Classes, Terms
from pandas_cam._plan.plan import Plan

# A direction with less than this part of the largest information is on its way to infinity.
_FLAT = 1e-7


class Several(Model):
    """Its ``fit`` gives the coefficients of each predictor in turn."""

    def shape(self, terms: Array) -> tuple[Axis, Array, Axis]:
        """From the terms' names: the dims of the coefficients that it reports; the matrix from
        those to every predictor's coefficients; and the dim of the means that it predicts.
        """
        raise NotImplementedError

    def curve(self, linear: Array) -> tuple[Array, Array]:
        """A ``Curve``, from the linear predictors to the means and their slopes."""
        return through_link(None, linear)

    def restricted(self, complete: CompleteRows, span: Array) -> tuple[Solution, Array]:
        """The fit among the combinations ``span`` of all coefficients, and those that it used."""
        return self.solution(complete), np.eye(len(span))

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        self.axis, self._spread, means = self.shape(self._names)
        self._names = np.resize(self.axis.coords["term"][1], self.axis.size)
        if self._wanted:
            self.axis = means.times(self._wanted.axis)
        self._size = self.axis.size

    def estimate(self, plan: Plan) -> Report:
        basis, report = self.basis(plan), np.linalg.pinv(self._spread).round(9)
        count = len(self._spread) // len(basis.terms)
        each, summed = np.eye(count), np.ones((count, 1))
        # The outputs that are corrected are uncorrelated, and lie nearest to the reported ones.
        span, sizes, nearest = np.linalg.svd(
            np.kron(each, basis.nearest[0].T) @ self._spread, False
        )
        span, nearest = span[:, (kept := sizes > np.sqrt(ROUNDING))], nearest[kept].T
        fit, used = self.restricted(CompleteRows(plan, self.inputs, basis), span)
        back, outputs = report @ np.kron(each, basis.back[0]) @ used, nearest @ span.T @ used
        terms = report @ np.kron(summed, np.eye(len(basis.terms)))
        regressors = Regressors(
            lambda block: basis.of(block.values[:, basis.terms]) / np.sqrt(basis.weight),
            (outputs @ used.T @ np.kron(summed, np.eye(basis.whiten.shape[1])))[None]
            / np.sqrt(basis.weight),
            np.ones((), bool) if self._wanted else basis.indicators @ terms.T != 0,
            fit.noise,
            deleted=False,
        )
        outputs, back = outputs[None], (back @ outputs.T)[None]
        baseline = Baseline(
            apply(outputs, fit.theta), fit.influence(outputs), LINEAR, basis.rank, True, regressors
        )
        transform = Transform(lambda values: (apply(back, values), back), in_place=True)
        result = correct(*self.with_controls(plan, fit, outputs, baseline), transform)
        if self._wanted:
            result, terms = self._predictions(plan, result)
        return self._report(result, basis, terms)

    def _predictions(self, plan: Plan, reported: Estimate) -> tuple[Estimate, Array]:
        """And for each, the combination of terms that the data must identify."""
        spread = np.broadcast_to(self._spread, (2, 1, *self._spread.shape))
        beta = reported.derive(apply(spread, reported.values), spread)
        # A prediction rests on all the coefficients, so the least certain one speaks for it.
        like = reported.take([int(np.nan_to_num(reported.spread.critical(0.95)).argmax())])
        if self._margins:
            means = Averaging(self._margins.settings, self.curve, LINEAR)
            result, terms = means.of(plan, beta, lambda _: like)
        else:
            assert self._points is not None
            terms = self._points.terms
            linear = beta.values.reshape(2, -1, terms.shape[1]) @ terms.T
            values, slopes = map(np.array, zip(*map(self.curve, linear), strict=True))
            jacobians = np.einsum("kmep,pt->kmpet", slopes, terms).reshape(2, 1, self._size, -1)
            result = beta.derive(values.reshape(2, 1, -1), jacobians, like=like)
        result = replace(result, scale=self.scale_of_outcome)
        return result, np.resize(terms, (self._size, terms.shape[1]))


class OfClasses(Several):
    """A model by maximum likelihood, whose ``curve`` gives the chance p_k of each level k.

    For a row's indicators y and terms x, the score for the predictor η is x Σ y_k (∂p_k/∂η) / p_k.
    """

    scale_of_outcome: Scale = Wilson()

    def __init__(self, name: str, formula: str, ordered: bool, at: Any, margins: Any) -> None:
        self.classes = Classes(ordered)
        super().__init__(name, Terms(formula), self.classes, at=at, margins=margins)
        self.shaped_by_data = True

    def intercepts(self, shares: Array) -> Array:
        """The linear predictors that give these chances."""
        raise NotImplementedError

    def categories(self, first: int = 0) -> Axis:
        return Axis.of("category", coordinate(self.classes.levels)[first:])

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        self.parameters = self._spread.shape[1]

    def restricted(self, complete: CompleteRows, span: Array) -> tuple[Solution, Array]:
        def psi(rows: Columns, theta: Array) -> Array:
            terms = rows["terms"]
            chances, slopes = self.curve((span @ theta).reshape(-1, len(terms)) @ terms)
            residuals = np.einsum("kn,ken->en", rows["response"] / chances.clip(ROUNDING), slopes)
            return span.T @ (residuals[:, None] * terms).reshape(len(span), -1)

        rows, weights = complete.columns, complete.weights
        remedy = (
            "Some level of the outcome may be absent, or predicted perfectly, as where a level of "
            "a predictor never has it. Merge the rare levels of either."
        )
        if (shares := rows["response"] @ weights).all():
            start = np.outer(self.intercepts(shares), rows["terms"] @ weights).ravel()
            with np.errstate(all="ignore"):
                fit = solve(complete, psi, start @ span, remedy)
            sizes = np.linalg.svd(fit.slope[0], compute_uv=False)
            if sizes[-1] > _FLAT:
                return fit, span
        raise NotEstimableError(
            f"The model of {listing(complete.labels)} has no finite fit on the complete rows. "
            f"{remedy}",
            len(weights),
        )
