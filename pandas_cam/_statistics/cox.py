"""Cox's proportional hazards model, with the robust errors of Lin and Wei (1989).

Of d tied events, the k-th (from 0) meets the rows at risk less k/d of each of the d (Efron, 1977).
With S₀ = Σ w e^(β′x) and S₁ = Σ w x e^(β′x) over those rows, it adds dΛ = w̄/S₀ to the baseline
hazard, and its terms are expected to be x̄ = S₁/S₀. Here w̄ is the mean weight of the d events.

The partial likelihood's score is the sum of ψ = δ (x − x̄(T)) − e^(β′x) (x Λ(T) − ∫ x̄ dΛ), for a
row's time T, event δ and terms x. The complete rows' risk sets give Λ and x̄. An error in those
moves the sum only to second order, so ψ serves as an estimating function like any other.

With late entry, the integrals run from a row's entry. Strata are laid end to end on one line of
time, and each row enters at the start of its own.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, newton, sum_by
from pandas_cam._contract import (
    Columns,
    CompleteRows,
    Duration,
    Entry,
    Event,
    Everyone,
    Expected,
    Model,
    Normal,
    Solution,
    Strata,
    Terms,
)
from pandas_cam._errors import NotEstimableError, Separation
from pandas_cam._statistics.survival import TimeLine
from pandas_cam._summaries import Range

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

    def __init__(self, rows: Columns, weights: Array, terms: Array) -> None:
        self._line = TimeLine(rows["time"])
        start, time, event = self._spells(rows)
        self._event, self._weights, self._terms = event, weights * (start < time), terms
        self._times, self._place = np.unique(time, return_inverse=True)
        # The last time at which each row is not yet at risk, or else none.
        self._before = (self._times.searchsorted(start, "right") - 1) % (len(self._times) + 1)
        # Each event's place among the times, in order, and its k/d.
        self._at = np.sort(self._place[event > 0])
        self._ties = np.bincount(self._at, minlength=len(self._times))
        earlier = np.arange(len(self._at)) - self._at.searchsorted(self._at)
        self._fraction = earlier / self._ties[self._at]
        self._mean_weight = divide(self._by_time(self._place, weights * event), self._ties)

    def _spells(self, rows: Columns) -> tuple[Array, Array, Array]:
        """Each row's entry and time on the line; and its event, unless it is never at risk."""
        time, first = self._line(rows["time"]), rows.get("stratum", 0) * (self._line.size + 1)
        start = np.minimum(self._line(rows["entry"]), time) if "entry" in rows else 0 * time - 1
        return first + start, first + time, rows["event"] * (start < time)

    def _by_time(self, places: Array, values: Array) -> Array:
        return sum_by(places, len(self._times), values)

    def at(self, slopes: Array) -> Callable[[Columns], Hazard]:
        """Under these slopes: a function of any rows."""
        risk = self._weights * np.exp(slopes @ self._terms)
        sums = np.vstack([risk, risk * self._terms])
        leaving = self._by_time(self._place, sums) - self._by_time(self._before, sums)
        at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
        failing = self._by_time(self._place, sums * self._event)
        met = at_risk[:, self._at] - self._fraction * failing[:, self._at]
        means = met / met[0]
        steps = means * self._mean_weight[self._at] / met[0]
        cumulative = np.pad(self._by_time(self._at, steps).cumsum(axis=1), ((0, 0), (1, 0)))
        # A row with an event is at risk of only part of the events at its own time.
        spared = self._by_time(self._at, steps * self._fraction)
        of_events = divide(self._by_time(self._at, means), self._ties)
        last_mean = np.where(self._ties > 0, of_events, divide(at_risk, at_risk[0]))[1:]

        def hazard(rows: Columns) -> Hazard:
            start, time, event = self._spells(rows)
            place = np.minimum(self._times.searchsorted(time), len(self._times) - 1)
            totals = cumulative[:, place + (self._times[place] <= time)]
            totals -= cumulative[:, self._times.searchsorted(start, "right")]
            totals -= spared[:, place] * (event * (self._times[place] == time))
            return Hazard(totals[0], totals[1:], last_mean[:, place])

        return hazard


class CoxScore(Solution):
    """In one cell."""

    # As in a Poisson model, the few rows with many expected events make up much of the slope.
    is_long_tailed = True

    def __init__(self, complete: CompleteRows, label: Hashable) -> None:
        """``label`` is the event's."""
        assert complete.basis is not None
        self._whiten, self.weights = complete.basis.whiten, complete.weights
        self.rows, self._size = complete.columns, len(complete.basis.terms)
        self.terms, self.time, self.event, *_ = self.rows.values()
        self.risk_sets = RiskSets(self.rows, self.weights, self.terms)
        events, slopes = self.weights @ self.event, np.zeros(len(self.terms))
        if not events or not self._whiten.any():
            cause = "no term varies" if events else f"{label!r} shows no event"
            raise NotEstimableError(
                f"cox has no fit: on the complete rows {cause}.", len(self.time)
            )
        with np.errstate(all="ignore"):
            slopes = newton(self.partial_score, slopes, _ENOUGH * events)
            slope = self.partial_score(slopes)[1]
        self._refuse_endless(label, slopes, slope / events)
        self._hazard_of = self.risk_sets.at(slopes)
        weighted = self._as_in_poisson(slopes, self.terms, self.rows)
        information = cross(weighted * self.weights, weighted)[None]
        noise = np.ones((1, 1))
        super().__init__(complete.variables, slopes[None], slope[None], noise, information)

    def _refuse_endless(self, label: Hashable, slopes: Array, information: Array) -> None:
        """A level without events has no finite slope. Its rows then leave the risk sets."""
        message = (
            f"The model for {label!r} has no finite fit on the complete rows; a level may have no "
            "events, or a term predict their order or be constant within strata. Remove that term, "
            "or merge its rare levels."
        )
        if np.isfinite(information).all():
            sizes, directions = np.linalg.eigh(information)
            if sizes[0] > _FLAT:
                return
            flat = directions[:, sizes <= _FLAT]
            direction = flat[:, 0] if not slopes.any() else flat @ (slopes @ flat)
            moves = direction @ self.terms
            if np.ptp(at_events := moves[self.event > 0]) < 1e-3 * np.ptp(moves):
                raise Separation(message, len(moves), direction, at_events.mean())
        raise NotEstimableError(message, len(self.time))

    def _as_in_poisson(self, slopes: Array, terms: Array, rows: Columns) -> Array:
        """The terms less their risk sets' means, times the root of the expected events."""
        hazard = self._hazard_of(rows)
        centred = terms - divide(hazard.weighted_means, hazard.cumulative)
        return centred * np.sqrt(np.exp(slopes @ terms) * hazard.cumulative.clip(0))

    def weighted_terms(self, terms: Array, rows: Normal) -> Array:
        outcome = self._outcome(rows)[0]
        return self._as_in_poisson(self.theta[0], terms[0] * rows.is_complete, outcome)[None]

    def _outcome(self, rows: Normal) -> tuple[Columns, Array]:
        """Each row's time and event, and any entry and stratum; and whether it has them all."""
        values = np.vstack([rows.given(i) for i in self.variables[self._size :]])
        named = zip(list(self.rows)[1:], np.nan_to_num(values), strict=True)
        return Columns(named), ~np.isnan(values).any(axis=0)

    def partial_score(self, slopes: Array) -> tuple[Array, Array]:
        """The complete rows' mean of ψ, and their information."""
        hazard = self.risk_sets.at(slopes)(self.rows)
        expected = self.terms * hazard.cumulative - hazard.weighted_means
        expected *= self.weights * np.exp(slopes @ self.terms)
        observed = (self.terms - hazard.last_mean) @ (self.weights * self.event)
        return observed - expected.sum(axis=1), cross(expected, self.terms)

    def expected(self, theta: Array, loadings: Array) -> Expected:
        expected = self._expected(theta[0])
        return lambda rows: loadings[0] @ expected(rows)[0]

    def sums(self, theta: Array, rows: Normal, weights: Array) -> tuple[Array, Array]:
        scores, compensator, tilted, events = (
            each[:, :, 0] for each in self._expected(theta[0])(rows)
        )
        information = cross(compensator * weights[:, :, None], tilted).sum(axis=1)
        covariance = rows.summed_covariance(weights * events[:, :, 0], self._size)
        information += cross(self._whiten @ covariance, self._whiten)
        # A row without its outcome has an expected ψ of zero, and an average row's slope.
        if unknown := (weights * ~self._outcome(rows)[1]).sum():
            information += unknown * self.partial_score(theta[0])[1]
        return apply(scores, weights).sum(axis=1), information

    def _expected(self, slopes: Array) -> Callable[[Normal], tuple[Array, ...]]:
        """For normal terms with mean m and covariance C, E[x e^(β′x)] = m̃ e^(β′m + β′Cβ/2).

        Here m̃ = m + Cβ. The function gives E[ψ], its second part, m̃, and the expected events.
        """
        whiten, hazard_of = self._whiten[0], self.risk_sets.at(slopes)
        coefficients, safe = slopes @ whiten, Range.of(slopes @ self.terms).widened()

        def expected(rows: Normal) -> tuple[Array, ...]:
            outcome, size = self._outcome(rows)[0], self._size
            known = rows.by_row(np.asarray(rows.known[..., size:].all(axis=-1, keepdims=True)))
            cumulative, weighted_means, last_mean = hazard_of(outcome)
            tilted = terms = whiten @ rows.mean[..., :size, :]
            if rows.covariance is not None:
                tilt = rows.covariance[..., :size, :size] @ coefficients @ whiten.T
                tilted = terms + rows.by_row(tilt)
            linear = (slopes[None] @ (terms + tilted) / 2).clip(safe.low, safe.high)
            risk = np.exp(linear) * known
            compensator = risk * (tilted * cumulative - weighted_means)
            scores = outcome["event"] * known * (terms - last_mean) - compensator
            return scores, compensator, tilted, risk * cumulative

        return expected


class Cox(Model):
    # As in R's coxph.
    has_factor, counts_events = False, True

    def __init__(self, formula: str, time: Hashable, event: Hashable, entry: Hashable) -> None:
        outcome = [Duration(time, "time"), Event(event, "event")]
        late = [] if entry is None else [Entry(entry, time)]
        super().__init__("cox", Terms(formula, absorbs_intercept=True), *outcome, *late, Strata())
        self.attrs |= {str(each.name): str(each.label) for each in [*outcome, *late]}

    def counts(self, rows: Columns) -> dict[str, Array]:
        return {"n_events": np.array(np.count_nonzero(rows["event"]))}

    def solution(self, complete: CompleteRows) -> Solution:
        return CoxScore(complete, self.columns[1])

    def predictors(self, rows: Columns, weights: Array) -> dict[str, Array]:
        """A missing term is nearly linear in δ and in the Nelson-Aalen estimate of Λ(T).

        This is the result of White and Royston (2009). The event is a feature already.
        """
        sets = RiskSets(rows, weights, np.zeros((0, len(weights))))
        return {"cumulative hazard": sets.at(np.zeros(0))(rows).cumulative}

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        if (
            everyone.options.dependence == ["strata="]
            and everyone.options.weights is None
            and not everyone.layout.with_role("stratum")
        ):
            self.notes.append(
                "strata= says how the rows were sampled. It does not give each stratum a baseline "
                "hazard, as strata() in the formula does."
            )
