"""Quantiles, by correcting the distribution function and inverting it.

The estimating function is ψ = 1(y ≤ θ) − q. The interval is Woodruff's (1952): that of the share
below θ, taken through the quantile function.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._arrays import Array, divide, inner
from pandas_cam._axes import Axis
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.estimates import Estimates, gather, stretched
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.uncertainty.row_influences import Influences
from pandas_cam._errors import CamError
from pandas_cam._numerics.ranks import MAX_EXACT_ROWS
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import Statistic, as_numbers
from pandas_cam._statistics.custom.user_controls import user_controls
from pandas_cam._statistics.quantile.copula import Copula
from pandas_cam._statistics.quantile.sample import Sample, baseline_sample

# Few rows lie complete one quantile, so γ and the variance are averaged over its neighbours,
# this incomplete away in normal scores.
_NEIGHBOURS = np.array([0.0, -0.3, 0.3])
# Two ways to interpolate may differ by so many rows without a warning.
_FEW_ROWS = 5


class _GivenControls:
    """The caller's controls, which are the same at every level. ``Copula`` explains the methods."""

    def __init__(self, plan: Plan) -> None:
        block, self._controls = plan.whole, user_controls(plan, order=1, outputs=len(_NEIGHBOURS))
        complete, incomplete = (
            divide(inner(values(block)[:, 0], weights), weights.sum(axis=-1))
            for values, weights in [
                (self._controls.complete_side, block.complete_side),
                (self._controls.incomplete_side, block.incomplete_side),
            ]
        )
        self._contrast = complete - incomplete

    def __call__(self, levels: Array) -> Controls:
        return self._controls

    def contrast(self, levels: Array) -> Array:
        return self._contrast

    def invert(self, gamma: Array, targets: Array) -> Array:
        return np.clip(targets + inner(gamma, self._contrast)[:, None], 0, 1)


class Quantile(Statistic):
    batch_rows, streams = MAX_EXACT_ROWS, True

    def __init__(self, column: Hashable, q: Any) -> None:
        super().__init__("quantile", [column])
        levels = as_numbers(q)
        if not ((levels > 0) & (levels < 1)).all():
            raise CamError(f"q must be one or more numbers strictly between 0 and 1, not {q!r}.")
        self._levels = np.atleast_1d(levels)
        if levels.ndim:
            self.axis = Axis.of("quantile", levels)
        else:
            self.attrs["q"] = float(levels)

    def unit(self, units: list[str]) -> str:
        return units[0]

    def estimate(self, plan: Plan) -> Estimates:
        sample, classes, counts = baseline_sample(plan)
        controls: Copula | _GivenControls
        if plan.options.controls is not None:
            controls = _GivenControls(plan)
        else:
            plan, fits = fit_regressions(plan, plan.data.layout.analysis)
            controls = Copula.fitted(plan, fits, classes, counts)
        parts = plan.data.rows.each(partial(_one_level, plan, sample, controls), self._levels)
        notes = [note for part in parts for note in part.pop("notes")]
        influences = Influences.stacked([part.pop("influences") for part in parts])
        by_set = [np.stack([part.pop(name) for part in parts], 1) for name in ("gamma", "contrast")]
        fields = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        estimates = gather(plan, fields, *by_set)
        estimates.influences = influences
        estimates.notes += notes + self._weights_note(plan, sample, estimates)
        unbounded = fields["unbounded"] & ~np.isnan(estimates.fields["estimate"])
        if len(levels := self._levels[unbounded.any(axis=0)]):
            estimates.notes.append(
                f"Too few complete rows of {self.columns[0]!r} lie beyond q={levels.tolist()} "
                "to bound it: the interval stops at the most extreme value and is too short. "
                "Choose a less extreme q."
            )
        return estimates

    def _weights_note(self, plan: Plan, sample: Sample, estimates: Estimates) -> list[str]:
        if sample.as_copies or not plan.weighted:
            return []
        levels = self._levels[None]
        sample = replace(sample.exact_at(levels), as_copies=True).exact_at(levels)
        copied, classic = sample.at(levels), estimates.fields["cc_estimate"]
        rows_apart = np.abs(sample.rows_below(copied) - sample.rows_below(classic))
        matters = np.abs(copied - classic) > estimates.fields["cc_se"] / 4
        if not ((rows_apart > _FEW_ROWS) & matters).any():
            return []
        return [
            f"A few rows of {self.columns[0]!r} have much of the weight, and the classic "
            "quantile interpolates between their middles. Use method='pooled', which "
            "agrees with repeating the rows."
        ]


class Median(Quantile):
    def __init__(self, column: Hashable) -> None:
        super().__init__(column, 0.5)
        self.name = "median"


def _error(level: float, errors: Array, shares: Array) -> Array:
    """The standard error of a share at this level, from those of the neighbouring shares."""
    per_bernoulli = divide(errors**2, shares * (1 - shares)).mean(axis=1, keepdims=True)
    return np.sqrt(level * (1 - level) * per_bernoulli)


def _one_level(
    plan: Plan, sample: Sample, controls: Copula | _GivenControls, level: float
) -> dict[str, Any]:
    """The fields (cell, 1), with γ and the contrasts (cell, set).

    The share below the complete rows' quantile is corrected, and so are those of its neighbours.
    """
    (column,), wanted = plan.data.layout.analysis, np.full((plan.data.rows.cells, 1), level)
    neighbours = ndtr(ndtri(wanted) + _NEIGHBOURS)
    sample = sample.exact_at(neighbours)
    cuts, shares = sample.up_to(neighbours)
    baseline = Baseline(
        shares, lambda block: (block.given(column)[:, None] <= cuts[..., None]) - shares[..., None]
    )
    result = correct(plan, baseline, controls(shares))
    se, cc_se = (
        _error(level, spread.se, shares) for spread in (result.spread, result.uncertainty.cc_spread)
    )
    gamma, confidence = result.gamma.mean(axis=1), plan.options.level

    margin = result.critical[:, :1] * se
    cc_margin = result.uncertainty.cc_spread.critical(confidence)[:, :1] * cc_se
    targets = np.nan_to_num(level + margin * [0, -1, 1], nan=level)
    middle, lower, upper = np.hsplit(controls.invert(gamma, targets), 3)
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    start, stop = np.clip([level - cc_margin, level + cc_margin], 0, 1)
    start, stop = np.minimum(lower, start), np.maximum(upper, stop)
    ends = sample.outward(np.hstack([lower, upper, start, stop]))
    sample = sample.exact_at(np.hstack([middle, wanted, ends]))

    estimate, cc_estimate = sample.at(middle), sample.at(wanted)
    low = np.minimum(sample.bound(lower, upper=False), estimate)
    high = np.maximum(sample.bound(upper, upper=True), estimate)
    step = np.nan_to_num(cc_estimate - estimate)[:, 0]
    contrasts = stretched(gamma, controls.contrast(middle), step)
    # One slope of the quantile function, across both intervals, serves both standard errors.
    slope = sample.slope(start, stop)
    return {
        "estimate": estimate,
        "se": slope * se,
        "ci_low": low,
        "ci_high": high,
        "cc_estimate": cc_estimate,
        "cc_se": slope * cc_se,
        "mcar_pvalue": result.uncertainty.mcar_pvalue[:, :1],
        "ci_df": result.spread.df[:, :1],
        "ci_scale": result.spread.scale[:, :1],
        # The more rows lie below a value, the lower the quantile.
        "influences": result.first(-1.0).uncertainty.influences,
        "gamma": gamma,
        "contrast": contrasts,
        "unbounded": ~(margin < min(level, 1 - level)),
        "notes": result.notes,
    }
