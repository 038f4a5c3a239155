"""The CAM step itself, for any statistic that behaves like a mean of per-row terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.contrasts import (
    Moments,
    Terms,
    Weights,
    classic_weights,
    given_weights,
    pooled_weights,
    robust_weights,
    tally,
    without_noise,
)
from pandas_cam._core.estimates import Estimates, critical_value, gather
from pandas_cam._core.plan import Plan, fixed_gamma
from pandas_cam._core.variance import Units, centred_pvalue, pooled_covariance, spread
from pandas_cam._typing import Array

# The controls on the near and the far side, each (cell, output, slot, row).
ControlValues = Callable[[Block], tuple[Array, Array]]
Interval = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Baseline:
    """The complete-case statistic (cell, output) and its influence (cell, output, row)."""

    value: Array
    influence: Callable[[Block], Array]
    parameters: int = 1
    bounds: tuple[float, float] | tuple[Array, Array] = (-np.inf, np.inf)
    # Each row's leverage (cell, 1, row), for a fit in which a few rows can have most of it.
    leverage: Callable[[Block], Array] | None = None


@dataclass(frozen=True)
class Controls:
    values: ControlValues
    # Slopes fitted for each (cell, slot).
    rank: Array
    # Whether the control is a least-squares prediction of the influence, on its own scale.
    regression: bool = False
    # Whether a single far row can outweigh all the near ones, as under a log link.
    long_tailed: bool = False
    # For a regression that is linear in the features: near values in which no baseline row
    # gets credit for fitting itself, for the standard error; and the plain predictions.
    held_out: ControlValues | None = None
    # Whether those are so near to linear in the rows that stand-in rows give the variance.
    linear_variance: bool = False

    def repeated(self, outputs: int) -> "Controls":
        """The same controls for each of several outputs."""

        def values(block: Block) -> tuple[Array, Array]:
            near, far = self.values(block)
            return near.repeat(outputs, axis=1), far.repeat(outputs, axis=1)

        return Controls(values, self.rank)


@dataclass(frozen=True)
class Correction:
    """The corrected statistic, on the scale on which it is linear."""

    plan: Plan
    estimate: Array
    se: Array
    critical: Array
    cc_estimate: Array
    cc_se: Array
    cc_critical: Array
    df: Array
    mcar_pvalue: Array
    gamma: Array
    contrast: Array

    def estimates(self, interval: Interval | None = None, needed: int = 2) -> Estimates:
        """Finish, with ``interval(estimate, margin)`` if the interval is not symmetric."""
        margin = self.critical * self.se
        symmetric = self.estimate - margin, self.estimate + margin
        return gather(
            self.plan,
            estimate=self.estimate,
            se=self.se,
            interval=symmetric if interval is None else interval(self.estimate, margin),
            cc_estimate=self.cc_estimate,
            cc_se=self.cc_se,
            mcar_pvalue=self.mcar_pvalue,
            gamma=self.gamma,
            contrast=self.contrast,
            needed=needed,
        )


def correct(plan: Plan, baseline: Baseline, controls: Controls) -> Correction:
    """Weigh the contrasts, subtract them, and work out the uncertainty."""
    influence, values, options = baseline.influence, controls.values, plan.options
    held_out, leverage = controls.held_out, baseline.leverage

    def terms(block: Block) -> Terms:
        return Terms(influence(block), *values(block))

    def honest_terms(block: Block) -> Terms:
        near, far = (held_out or values)(block)
        own = None if leverage is None else leverage(block)
        return Terms(influence(block), near, far, own, None if held_out is None else far)

    units = Units(plan, baseline.parameters)
    source = plan if held_out is None else plan.condensed
    tallies = source.total(lambda block: tally(block, terms(block)))
    # The caller's controls may be in any units, so their size proves nothing.
    moments = Moments.of(*(without_noise(*tallies) if options.controls is None else tallies))
    weights = _weights(plan, moments, controls)
    estimate = baseline.value - (weights.gamma * moments.contrast).sum(axis=-1)
    impossible = (estimate < baseline.bounds[0]) | (estimate > baseline.bounds[1])
    if options.gamma is None and impossible.any():
        estimate = np.where(impossible, baseline.value, estimate)
        weights = weights._replace(gamma=weights.gamma * ~impossible[..., None])

    # Without held-out values, each slope fitted on the baseline hides two rows' variance.
    hidden = 2 * weights.slopes if held_out is None else weights.hidden
    optimism = 1 + hidden / np.maximum(plan.sets.n_baseline[:, None], 1)
    found, cc_variance = spread(
        plan.condensed if controls.linear_variance else plan,
        honest_terms,
        moments,
        weights,
        units,
        optimism,
    )
    variance, df, cc_df = found.variance, found.df, np.maximum(units.df, 1.0)
    if options.classic and plan.independent and options.weights is None:
        df = cc_df = np.full_like(variance, np.inf)
        if weights.variance is not None and baseline.parameters == 1:
            variance = np.where(weights.variance > 0, weights.variance, variance)
    unused = ~weights.gamma.any(axis=-1)
    # A constant has no variance, whatever rounding leaves behind.
    cc_variance = np.where(moments.variance > 0, cc_variance, 0.0)
    df = np.where(unused, cc_df, df)
    return Correction(
        plan=plan,
        estimate=estimate,
        se=np.sqrt(np.where(unused, cc_variance, variance)),
        critical=critical_value(df, options.level),
        cc_estimate=baseline.value,
        cc_se=np.sqrt(cc_variance),
        cc_critical=critical_value(cc_df, options.level),
        df=df,
        mcar_pvalue=centred_pvalue(moments.contrast, found.contrasts),
        gamma=weights.gamma,
        contrast=moments.contrast,
    )


def balance(plan: Plan, values: Callable[[Block], Array]) -> tuple[Moments, Array]:
    """The sides' overlaps, and a p-value for the contrasts in each of these linear values."""

    def terms(block: Block) -> Terms:
        controls = values(block)
        return Terms(np.zeros((*controls.shape[:2], 1)), controls, controls)

    moments = Moments.of(*plan.condensed.total(lambda block: tally(block, terms(block))))
    if plan.independent:
        return moments, centred_pvalue(moments.contrast, pooled_covariance(moments))
    nothing = Weights(np.zeros_like(moments.contrast), np.zeros_like(moments.variance))
    found = spread(plan, terms, moments, nothing, Units(plan), 1.0)[0]
    return moments, centred_pvalue(moments.contrast, found.contrasts)


def _weights(plan: Plan, moments: Moments, controls: Controls) -> Weights:
    fixed = fixed_gamma(plan)
    if fixed is not None:
        return given_weights(np.broadcast_to(fixed[:, None], moments.contrast.shape), controls.rank)
    regression = controls.regression
    if plan.options.doubly_robust and plan.propensity is not None:
        return robust_weights(moments, controls.rank, regression)
    if plan.options.classic:
        return classic_weights(moments, plan)
    return pooled_weights(moments, plan, controls.rank, regression, controls.long_tailed)


def rescale(found: Correction, estimate: Array, cc_estimate: Array) -> Correction:
    """Move to another scale, stretching the contrasts so that the CAM identity still holds."""
    step = (found.gamma * found.contrast).sum(axis=-1)
    stretch = np.where(step != 0, (cc_estimate - estimate) / np.where(step != 0, step, 1.0), 1.0)
    contrast = found.contrast * stretch[..., None]
    return replace(found, estimate=estimate, cc_estimate=cc_estimate, contrast=contrast)
