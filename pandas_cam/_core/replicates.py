"""The CAM step when Ω and Λ come from bootstrap replicates and not from per-row terms."""

import numpy as np

from pandas_cam._core.contrasts import shrinkage, solve
from pandas_cam._core.correction import Correction
from pandas_cam._core.estimates import Estimates, critical_value
from pandas_cam._core.linalg import cross, diagonal, drop_constants, rank_of
from pandas_cam._core.plan import Plan, fixed_gamma
from pandas_cam._core.variance import Units, centred_pvalue
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array

MAX_FAILED_SHARE = 0.1


def correct_by_replicates(plan: Plan, actual: Array, replicates: Array) -> Estimates:
    """``actual`` holds the baseline and then the contrasts, as (slot, output)."""
    finite = np.asarray(np.isfinite(replicates).all(axis=(1, 2)))
    failed, count = int((~finite).sum()), int(finite.sum())
    if failed > MAX_FAILED_SHARE * len(finite):
        raise NotEstimableError(
            f"The statistic is NaN or infinite on {failed} of {len(finite)} bootstrap resamples. "
            "It needs more rows, or fewer rare categories.",
            plan.sets.n_baseline[0],
        )
    draws = replicates[finite].T[None]
    centred = draws - draws.mean(axis=-1, keepdims=True)
    covariance = drop_constants(cross(centred, centred), 1e-16 * (draws**2).sum(axis=-1)) / (
        count - 1
    )
    cc_variance, omega, spread = (
        covariance[..., 0, 0],
        covariance[..., 0, 1:],
        covariance[..., 1:, 1:],
    )
    value, contrast = actual[None, 0], actual.T[None, :, 1:]

    units, fixed = Units(plan), fixed_gamma(plan)
    if fixed is not None:
        gamma, fitted = np.broadcast_to(fixed[:, None], contrast.shape), np.zeros(value.shape)
    elif plan.options.doubly_robust and plan.propensity is not None:
        gamma, fitted = (diagonal(spread) > 0).astype(float), np.zeros(value.shape)
    else:
        gamma, root = solve(omega, spread)
        fitted = rank_of(root).astype(float)
        if plan.options.shrink:
            explained = (gamma * omega).sum(axis=-1)
            factor = shrinkage(explained, cc_variance, fitted, np.minimum(units.near, count))
            gamma, fitted = gamma * factor[..., None], fitted * factor

    residual = centred[:, :, 0] - (gamma[:, :, None] @ centred[:, :, 1:])[:, :, 0]
    # γ is fitted to these replicates of these rows, and flatters both.
    optimism = 1 + 2 * fitted * (1 / count + 1 / units.near)
    variance = np.where(gamma.any(axis=-1), (residual**2).sum(axis=-1) / (count - 1), cc_variance)
    df = np.broadcast_to(1 / (1 / np.maximum(units.df, 1) + 1 / (count - 1)), value.shape)
    critical = critical_value(df, plan.options.level)
    estimates = Correction(
        plan=plan,
        estimate=value - (gamma * contrast).sum(axis=-1),
        se=np.sqrt(variance * optimism * units.factor),
        critical=critical,
        cc_estimate=value,
        cc_se=np.sqrt(cc_variance * units.factor),
        cc_critical=critical,
        df=df,
        mcar_pvalue=centred_pvalue(contrast, spread * (1 + 2 * len(actual) / count)),
        gamma=gamma,
        contrast=contrast,
    ).estimates()
    if failed:
        estimates.notes.append(
            "The statistic is NaN or infinite on a few bootstrap resamples. They are left out, "
            "so the interval may be a little short."
        )
    return estimates
