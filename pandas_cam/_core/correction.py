"""The CAM step itself, for any statistic that behaves like a mean of per-row terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pandas_cam._core.balance import balance_pvalue
from pandas_cam._core.contrasts import tally
from pandas_cam._core.controls import Controls
from pandas_cam._core.estimates import FIELDS, Estimates, gather
from pandas_cam._core.gamma import choose_gamma
from pandas_cam._core.influence import Baseline, RowInfluence
from pandas_cam._core.linalg import divide, inner
from pandas_cam._core.plan import Plan
from pandas_cam._core.uncertainty import Spread, critical_value, measure
from pandas_cam._typing import Array

Interval = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Correction:
    """The corrected statistic, on the scale on which it is linear."""

    plan: Plan
    estimate: Array
    spread: Spread
    cc_estimate: Array
    cc_spread: Spread
    mcar_pvalue: Array
    gamma: Array
    contrast: Array

    @property
    def critical(self) -> Array:
        return critical_value(self.spread.df, self.plan.options.level)

    def mapped(self, function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Self:
        """Each output on another scale. ``slope`` takes the new values."""
        estimate, cc_estimate = function(self.estimate), function(self.cc_estimate)
        return replace(
            self,
            estimate=estimate,
            spread=self.spread.scaled(slope(estimate)),
            cc_estimate=cc_estimate,
            cc_spread=self.cc_spread.scaled(slope(cc_estimate)),
            contrast=stretched(self.gamma, self.contrast, cc_estimate - estimate),
        )

    def estimates(self, interval: Interval | None = None) -> Estimates:
        """Finish, with ``interval(estimate, margin)`` if the interval is not symmetric."""
        estimate, se = self.estimate, self.spread.se
        ends = (interval or _symmetric)(estimate, self.critical * se)
        values = estimate, se, *ends, self.cc_estimate, self.cc_spread.se, self.mcar_pvalue
        return gather(self.plan, dict(zip(FIELDS, values, strict=True)), self.gamma, self.contrast)


def _symmetric(estimate: Array, margin: Array) -> tuple[Array, Array]:
    return estimate - margin, estimate + margin


def correct(plan: Plan, baseline: Baseline, controls: Controls) -> Correction:
    """Weigh the contrasts, subtract them, and work out the uncertainty."""
    options, design = plan.options, plan.design(baseline.parameters)
    moments = tally(plan, baseline.influence, controls)
    gamma = choose_gamma(plan, moments, controls)
    estimate = baseline.value - inner(gamma.values, moments.contrast)
    if options.gamma is None:
        impossible = (estimate < baseline.bounds[0]) | (estimate > baseline.bounds[1])
        estimate = np.where(impossible, baseline.value, estimate)
        gamma = gamma.without(impossible)

    influence = RowInfluence(plan, baseline, controls, moments, gamma)
    spread, cc_spread = measure(plan, design, influence, gamma)
    used = np.asarray(gamma.values.any(axis=-1))
    if options.classic and plan.streams and options.weights is None:
        spread, cc_spread = (s._replace(df=s.df + np.inf) for s in (spread, cc_spread))
        if gamma.variance is not None and baseline.parameters == 1:
            spread = spread.with_variance(gamma.variance, gamma.variance > 0)
    # A constant has no variance, whatever rounding leaves behind.
    cc_spread = cc_spread.with_variance(0.0, moments.variance <= 0)
    spread = spread.where(used, cc_spread)
    pvalue = balance_pvalue(plan, controls, moments, influence)
    return Correction(
        plan, estimate, spread, baseline.value, cc_spread, pvalue, gamma.values, moments.contrast
    )


def stretched(gamma: Array, contrast: Array, step: Array) -> Array:
    """The contrasts on the scale at which they make this step, so that the CAM identity holds."""
    return contrast * divide(step, inner(gamma, contrast), fill=1.0)[..., None]
