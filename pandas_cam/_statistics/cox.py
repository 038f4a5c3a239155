"""Cox's proportional hazards model, with the robust errors of Lin and Wei (1989).

Of d tied events, the k-th (from 0) meets the rows at risk less k/d of each of the d (Efron, 1977).
With S₀ = Σ w e^(β′x) and S₁ = Σ w x e^(β′x) over those rows, it adds dΛ = w̄/S₀ to the baseline
hazard, and its terms are expected to be x̄ = S₁/S₀. Here w̄ is the mean weight of the d events.

The partial likelihood's score is the sum of ψ = δ (x − x̄(T)) − e^(β′x) (x Λ(T) − ∫ x̄ dΛ), for a
row's time T, event δ and terms x. The complete rows' risk sets give Λ and x̄. An error in those
moves the sum only to second order, so ψ serves as an estimating function like any other.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, sum_by
from pandas_cam._cam.baseline import Baseline, Controls, Expected
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import EstimatingFunction, linearised
from pandas_cam._engine.rows import Layout, Rows, Variable
from pandas_cam._errors import NotEstimableError
from pandas_cam._numerics.newton import newton
from pandas_cam._numerics.summaries import Range
from pandas_cam._options import Options
from pandas_cam._outcome_model.conditional import Conditional, fit_outcome_model
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.regression.basis import Basis, make_basis
from pandas_cam._statistics.regression.complete_fit import Fitted
from pandas_cam._statistics.regression.likelihood import Separation
from pandas_cam._statistics.regression.statistic import LinearModel

# A fit has converged once a step gains so little likelihood for each event.
_ENOUGH = 1e-12
# A slope with less than this information for each event is on its way to infinity.
_FLAT = 1e-7


class Hazard(NamedTuple):
    """What the risk sets hold for some rows, up to each one's own time."""

    # Λ = ∫ dΛ by row; and by (term, row) ∫ x̄ dΛ, and x̄ at the end.
    cumulative: Array
    weighted_means: Array
    last_mean: Array


class RiskSets:
    """For complete rows, with their terms as (term, row)."""

    def __init__(self, time: Array, event: Array, weights: Array, terms: Array) -> None:
        self._event, self._weights, self._terms = event, weights, terms
        self._times, self._place = np.unique(time, return_inverse=True)
        # Each event's place among the times, in order, and its k/d.
        self._at = np.sort(self._place[event > 0])
        self._ties = np.bincount(self._at, minlength=len(self._times))
        earlier = np.arange(len(self._at)) - self._at.searchsorted(self._at)
        self._fraction = earlier / self._ties[self._at]
        self._mean_weight = divide(self._by_time(self._place, weights * event), self._ties)

    def _by_time(self, places: Array, values: Array) -> Array:
        return sum_by(places, len(self._times), values)

    def at(self, slopes: Array) -> Callable[[Array, Array], Hazard]:
        """Under these slopes: a function of any rows' times and events."""
        risk = self._weights * np.exp(slopes @ self._terms)
        sums = np.vstack([risk, risk * self._terms])
        at_risk = self._by_time(self._place, sums)[:, ::-1].cumsum(axis=1)[:, ::-1]
        failing = self._by_time(self._place, sums * self._event)
        met = at_risk[:, self._at] - self._fraction * failing[:, self._at]
        means = met / met[0]
        steps = means * self._mean_weight[self._at] / met[0]
        cumulative = np.pad(self._by_time(self._at, steps).cumsum(axis=1), ((0, 0), (1, 0)))
        # A row with an event is at risk of only part of the events at its own time.
        spared = self._by_time(self._at, steps * self._fraction)
        of_events = divide(self._by_time(self._at, means), self._ties)
        last_mean = np.where(self._ties > 0, of_events, at_risk / at_risk[0])[1:]

        def hazard(time: Array, event: Array) -> Hazard:
            place = np.minimum(self._times.searchsorted(time), len(self._times) - 1)
            totals = cumulative[:, place + (self._times[place] <= time)]
            totals -= spared[:, place] * (event * (self._times[place] == time))
            return Hazard(totals[0], totals[1:], last_mean[:, place])

        return hazard


class CoxScore(EstimatingFunction):
    """In one cell. The parameters are the coefficients of the basis."""

    # As in a Poisson model, the few rows with many expected events make up much of the slope.
    is_long_tailed = True

    def __init__(self, plan: Plan, basis: Basis) -> None:
        (self._time,), (self._event,) = map(plan.data.layout.with_role, ("time", "response"))
        self._basis, block = basis, plan.whole
        self.variables = [*basis.terms, self._time, self._event]
        complete, self.origin = block.baseline[0] > 0, plan.data.origin[0, basis.terms]
        self.time, self.event = (values[complete] for values in self.outcome(block)[:2])
        self.weights = block.baseline[0, complete] / block.baseline.sum()
        self.terms = basis.of(block.values[:, basis.terms])[0][:, complete]
        self.risk_sets = RiskSets(self.time, self.event, self.weights, self.terms)

    def outcome(self, block: Block) -> tuple[Array, Array, Array]:
        """Each row's time and event, and whether it has both."""
        (time,), (event,) = block.given(self._time), block.given(self._event)
        return np.nan_to_num(time), np.nan_to_num(event), ~np.isnan(time + event)

    def partial_score(self, slopes: Array) -> tuple[Array, Array]:
        """The complete rows' mean of ψ, and their information."""
        hazard = self.risk_sets.at(slopes)(self.time, self.event)
        expected = self.terms * hazard.cumulative - hazard.weighted_means
        expected *= self.weights * np.exp(slopes @ self.terms)
        observed = (self.terms - hazard.last_mean) @ (self.weights * self.event)
        return observed - expected.sum(axis=1), cross(expected, self.terms)

    def at(self, theta: Array, loadings: Array) -> Expected:
        expected = self._expected(theta[0])
        return lambda rows: loadings[0] @ expected(rows)[0]

    def sums(self, theta: Array, rows: Conditional, weights: Array) -> tuple[Array, Array]:
        scores, compensator, tilted, events = (
            each[:, :, 0] for each in self._expected(theta[0])(rows)
        )
        information = cross(compensator * weights[:, :, None], tilted).sum(axis=1)
        if rows.covariance is not None:
            events, several = weights * events[:, :, 0], rows.pattern is not None
            totals = cross(events, rows.block.of_pattern) if several else events.sum(2)[..., None]
            covariance = np.einsum("gkq,gkqab->gab", totals, rows.covariance[..., :-2, :-2])
            information += cross(self._basis.whiten @ covariance, self._basis.whiten)
        # A row without its outcome has an expected ψ of zero, and an average row's slope.
        if unknown := (weights * ~self.outcome(rows.block)[2]).sum():
            information += unknown * self.partial_score(theta[0])[1]
        return apply(scores, weights).sum(axis=1), information

    def _expected(self, slopes: Array) -> Callable[[Conditional], tuple[Array, ...]]:
        """For normal terms with mean m and covariance C, E[x e^(β′x)] = m̃ e^(β′m + β′Cβ/2).

        Here m̃ = m + Cβ. The function gives E[ψ], its second part, m̃, and the expected events.
        """
        whiten, hazard_of = self._basis.whiten[0], self.risk_sets.at(slopes)
        coefficients, safe = slopes @ whiten, Range.of(slopes @ self.terms).widened()

        def expected(rows: Conditional) -> tuple[Array, ...]:
            time, event, _ = self.outcome(rows.block)
            known = rows.by_row(np.asarray(rows.known[..., -2:].all(axis=-1, keepdims=True)))
            cumulative, weighted_means, last_mean = hazard_of(time, event)
            tilted = terms = whiten @ rows.mean[..., :-2, :]
            if rows.covariance is not None:
                tilt = rows.covariance[..., :-2, :-2] @ coefficients @ whiten.T
                tilted = terms + rows.by_row(tilt)
            linear = (slopes[None] @ (terms + tilted) / 2).clip(safe.low, safe.high)
            risk = np.exp(linear) * known
            compensator = risk * (tilted * cumulative - weighted_means)
            scores = event * known * (terms - last_mean) - compensator
            return scores, compensator, tilted, risk * cumulative

        return expected


@dataclass(frozen=True, kw_only=True)
class _CoxFit(Fitted):
    psi: CoxScore

    def scores(self, block: Block) -> Array:
        actual = self.psi.at(self.slopes, np.eye(self.slopes.shape[1])[None])
        return actual(Conditional.observed(block, self.psi.variables))[:, 0, 0]


class Cox(LinearModel):
    streams = False

    def __init__(self, formula: str, time: Hashable, event: Hashable) -> None:
        super().__init__(formula)
        self.name, self.columns, self.batch_rows = "cox", [time, event], 0
        self.attrs |= {"time": str(time), "event": str(event)}

    def _terms(self, layout: Layout) -> list[int]:
        """The intercept is coded, and then left to the baseline hazard."""
        return layout.with_role("term")[1:]

    def _basis(self, plan: Plan) -> Basis:
        return make_basis(plan).without_intercept()

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        estimates = super().run(rows, layout, options)
        if options.dependence == ["strata="] and options.weights is None:
            estimates.notes.append(
                "strata= says how the rows were sampled. It does not give each stratum a baseline "
                "hazard, as strata() does in R. For that, fit each one with groupby."
            )
        return estimates

    def refit(self, plan: Plan, weigh: Weigh) -> None:
        """Its replicates are those of the linear approximation."""

    def _fit(self, plan: Plan, basis: Basis, rough: bool = False) -> Fitted:
        psi, rows = CoxScore(plan, basis), plan.patterns.n_complete[0]
        events, slopes = psi.weights @ psi.event, np.zeros(len(psi.terms))
        if not events or not basis.live.any():
            cause = "no term varies" if events else f"{self.columns[1]!r} shows no event"
            raise NotEstimableError(f"cox has no fit: on the complete rows {cause}.", rows)
        with np.errstate(all="ignore"):
            if not rough:
                slopes = newton(psi.partial_score, slopes, _ENOUGH * events)
            information = psi.partial_score(slopes)[1]
        self._refuse_endless(psi, basis, slopes, information / events)
        hazard_of = psi.risk_sets.at(slopes)

        def actual(block: Block) -> tuple[Array, Array, Array]:
            """As a Poisson regression sees it: the martingale residual and the expected events."""
            time, event, _ = psi.outcome(block)
            hazard = hazard_of(time, event)
            terms = basis.of(block.values[:, basis.terms]) * (block.baseline > 0)
            expected = np.exp(slopes[None] @ terms) * hazard.cumulative
            centred = terms - divide(hazard.weighted_means, hazard.cumulative)
            return centred, event - expected, expected

        terms, _, expected = actual(plan.whole)
        working = cross(terms * expected * plan.whole.baseline, terms) / basis.weight
        return _CoxFit(
            apply(basis.back, slopes[None]), slopes[None], working, information[None], np.ones(1),
            actual, predictors=Range.of(slopes @ psi.terms), is_rough=rough, psi=psi,
        )  # fmt: skip

    def _refuse_endless(
        self, psi: CoxScore, basis: Basis, slopes: Array, information: Array
    ) -> None:
        """A level without events has no finite slope. Its rows then leave the risk sets."""
        message = (
            f"The model for {self.columns[1]!r} has no finite fit on the complete rows; a term may "
            "predict the order of the events perfectly. Remove that term, or merge its rare levels."
        )
        if np.isfinite(information).all():
            sizes, directions = np.linalg.eigh(information)
            if sizes[0] > _FLAT:
                return
            flat = directions[:, sizes <= _FLAT]
            direction = flat[:, 0] if not slopes.any() else flat @ (slopes @ flat)
            moves = direction @ psi.terms
            if np.ptp(at_events := moves[psi.event > 0]) < 1e-3 * np.ptp(moves):
                terms = basis.back[0] @ direction
                intercept = -at_events.mean() - terms @ psi.origin
                raise Separation(message, len(moves), np.append(intercept, terms))
        raise NotEstimableError(message, len(psi.time))

    def _controls(
        self, plan: Plan, basis: Basis, fit: Fitted, outputs: Array, baseline: Baseline
    ) -> tuple[Plan, Baseline, Controls]:
        """A missing term is nearly linear in δ and in the Nelson-Aalen estimate of Λ(T).

        This is the result of White and Royston (2009). The event is a feature already.
        """
        assert isinstance(fit, _CoxFit)
        (time, event, known), weights = fit.psi.outcome(plan.whole), plan.whole.weights[0]
        known &= weights > 0
        sets = RiskSets(time[known], event[known], weights[known], np.zeros((0, known.sum())))
        hazard = np.where(known, sets.at(np.zeros(0))(time, event).cumulative, np.nan)
        feature = Variable(
            "cumulative hazard", plan.data.layout.needs_of("time", "response"), "feature"
        )
        plan = plan.with_data(plan.data.extend([feature], [hazard]))
        plan, model = fit_outcome_model(plan, fit.psi.variables)
        return plan, *linearised(plan, model, fit.psi, fit.root, outputs, baseline)
