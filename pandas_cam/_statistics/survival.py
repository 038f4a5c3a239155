"""The survival curve S(t) = ∏ (1 − d/R) of Kaplan and Meier (1958), over the times up to t.

R is the weight at risk at a time, and d that of its events. A row with the time T and the event δ
has the influence −S(t) [δ 1(T ≤ t)/(R − d) − Σ d/(R (R − d))], summed over the times up to both T
and t. Without weights, that gives Greenwood's variance.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._axes import Axis
from pandas_cam._contract import (
    Columns,
    Estimate,
    Event,
    Everyone,
    Fit,
    RankedDuration,
    Report,
    Statistic,
    Wilson,
)
from pandas_cam._errors import CamError
from pandas_cam._options import as_numbers

# Times that differ by less than this share of their mean are tied, as in R's survival.
_TIED = 1.5e-8
# A whole curve has at most so many times, and fewer if times × rows would pass this budget.
_MOST_TIMES, _FEWEST_TIMES, _BUDGET = 1000, 50, 2**22


class TimeLine:
    """Numbers the distinct times 1, 3, 5 and so on. Any time between them gets an even number."""

    def __init__(self, times: Array) -> None:
        times = np.unique(times)
        self._slack = _TIED * np.abs(times).sum() / max(len(times), 1)
        self.times = times[np.diff(times, prepend=-np.inf) > self._slack]
        self.size = 2 * len(self.times) + 1

    def __call__(self, times: Array) -> Array:
        before = self.times.searchsorted(times - self._slack)
        return before + self.times.searchsorted(times + self._slack, "right")


class Survival(Statistic):
    counts_events = True

    def __init__(self, time: Hashable, event: Hashable, at: Any) -> None:
        super().__init__("survival", [RankedDuration(time, "time"), Event(event, "event")])
        self._at, self.shaped_by_data = at, at is None
        self.title += " without at=" * self.shaped_by_data

    def prepare(self, everyone: Everyone) -> None:
        layout = everyone.layout
        is_duration = layout.kinds[layout.analysis[0]] == "time"
        meaning = {"long_name": str(self.columns[0])}
        if self._at is None:
            rows = self.own_rows(everyone.table)[1]
            ends = np.append(rows["time"][rows["event"] > 0], np.sort(rows["time"])[-1:])
            times, meaning["role"] = TimeLine(ends).times, "feature"
            most = np.clip(_BUDGET // max(len(rows["time"]), 1), _FEWEST_TIMES, _MOST_TIMES)
            times = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
        else:
            times = np.unique(_as_times(self._at, is_duration))
        self._times = times if len(times) else np.zeros(1)
        labels = pd.to_timedelta(self._times, "s").to_numpy() if is_duration else self._times
        self.axis = Axis.of("time", labels, meaning)

    def fit(self, rows: Columns, weights: Array) -> Fit:
        line = TimeLine(rows["time"])
        at, places = line(self._times)[:, None], line(rows["time"])
        at_risk = np.bincount(places, weights, line.size)[::-1].cumsum()[::-1]
        events = np.bincount(places, weights * rows["event"], line.size)
        left = (at_risk - events) * (at_risk - events > ROUNDING)
        survival = np.cumprod(np.where(events > 0, divide(left, at_risk), 1.0))[at]
        per_event, expected = divide(1.0, left), divide(events, at_risk * left).cumsum()

        def influence(new: Columns) -> Array:
            own = line(new["time"])
            observed = (new["event"] * per_event[own]) * (own <= at)
            return survival * (expected[np.minimum(own, at)] - observed)

        # Past the last row that is followed, the curve is known only if it has reached zero.
        return Fit(survival[:, 0], influence, ((at > places.max()) & (survival > 0))[:, 0])

    def finish(self, estimate: Estimate) -> Report:
        """Each time has its own γ, so the curve is sorted (Chernozhukov and others, 2009)."""
        estimate = estimate.moved_to(np.sort(estimate.value.clip(0, 1))[:, ::-1])
        return replace(estimate, scale=Wilson()).report()

    def counts(self, rows: Columns) -> dict[str, Array]:
        line = TimeLine(rows["time"])
        at, places = line(self._times), line(rows["time"])
        return {
            "n_risk": np.bincount(places, minlength=line.size)[::-1].cumsum()[::-1][at],
            "n_events": np.bincount(places[rows["event"] > 0], minlength=line.size).cumsum()[at],
        }


def _as_times(at: Any, is_duration: bool) -> Array:
    if is_duration and not np.isfinite(as_numbers(pd.Series(at).astype(str).tolist())).any():
        with suppress(TypeError, ValueError):
            return pd.to_timedelta(pd.Series(at)).dt.total_seconds().to_numpy()
    if is_duration or not np.isfinite(times := as_numbers(at)).all():
        kind = "durations, such as '365 days'" if is_duration else "finite numbers"
        raise CamError(f"at must be one or more times, which here are {kind}, not {at!r}.")
    return times
