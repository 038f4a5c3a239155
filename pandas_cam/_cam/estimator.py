"""The CAM estimator θ̂ = θ̂₀ − γ′c, for any statistic that behaves like a mean of per-row terms.

θ̂₀ is the statistic of the complete rows, weighted by the response model if there is one. Contrast
c_m is the mean of the control φ_m on the complete rows, weighted to stand for pattern m's rows,
less its mean on those rows. It has mean zero whenever the response model holds, whatever φ_m is.
With γ_m the pattern's share of the rows, this is augmented inverse-probability weighting (AIPW).

The estimator is that of Cannings and Fan, "The correlation-assisted missing data estimator".
"""

from dataclasses import replace

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.contrasts import Contrasts, corrected
from pandas_cam._cam.estimate import Estimate, Transform
from pandas_cam._cam.gamma import choose_gamma
from pandas_cam._cam.measure import measure
from pandas_cam._errors import listing
from pandas_cam._plan.plan import Plan


def correct(
    plan: Plan, baseline: Baseline, controls: Controls, transform: Transform | None = None
) -> Estimate:
    """Weigh the contrasts, subtract them, and work out the uncertainty.

    A ``transform`` takes the corrected outputs to those that the caller wants.
    """
    contrasts = Contrasts.of(plan, baseline, controls)
    gamma = choose_gamma(plan, contrasts.moments, contrasts.controls)
    start = baseline.start(contrasts.moments.complete_side.mean[..., 0])
    estimate = corrected(start, gamma.values, contrasts.moments.contrast)

    # An estimate stays uncorrected if it would leave its range, such as a negative variance.
    impossible = (estimate < baseline.scale.low) | (estimate > baseline.scale.high)
    impossible &= plan.options.gamma is None
    gamma = gamma.without(impossible)
    result = measure(plan, baseline, contrasts, gamma, transform)
    if (harmful := _is_harmful(result) & gamma.values.any(axis=(1, 2))).any():
        gamma = gamma.without(np.broadcast_to(harmful[:, None], start.shape))
        result = measure(plan, baseline, contrasts, gamma, transform)
    return replace(result, notes=(_out_of_range(plan),)) if impossible.any() else result


def _is_harmful(result: Estimate) -> Array:
    """The cells in which the correction doubles most variances, and adds more than its own square.

    That happens when one far-out row decides the outcome model. No bias that it could have removed
    would be worth it. One coefficient of many may do so by luck, and a design's few units would
    blur the comparison.
    """
    options, before = result.plan.options, result.cc_spread.se**2
    added, step = result.spread.se**2 - before, result.value - result.cc_value
    harmed = added > np.maximum(before, step**2)
    applies = options.guarded and options.gamma is None and result.plan.rows_are_units
    return (2 * harmed.sum(axis=1) >= harmed.shape[1]) & applies


def _out_of_range(plan: Plan) -> str:
    return (
        f"The correction would take an estimate for {listing(plan.data.layout.analysis_labels)} "
        "beyond its possible values, so that estimate is the baseline, with gamma 0. Use fewer "
        "auxiliary variables, or more data."
    )
