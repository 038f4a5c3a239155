"""The CAM step when Ω and Λ come from bootstrap replicates and not from per-row terms."""

from typing import NamedTuple

import numpy as np

from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import Correction
from pandas_cam._cam.failures import sift
from pandas_cam._cam.gamma import fixed_gamma, shrinkage, solve, toward_the_model
from pandas_cam._cam.mcar_test import centred_pvalue
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import cross, diagonal, divide, drop_constants, inner, rank_of
from pandas_cam._typing import Array
from pandas_cam._variance.design import Design
from pandas_cam._variance.resampling import variance_factor
from pandas_cam._variance.scores import Scores
from pandas_cam._variance.uncertainty import Spread


class Replicated(NamedTuple):
    """A statistic on the real rows and on resamples, with NaN where it failed."""

    # The baseline and then the contrasts, as (term, output); and those of each replicate.
    actual: Array
    replicates: Array
    causes: dict[int, str]
    # The slopes (1, set) of the outcome model, which is the same in every replicate.
    rank: Array


def correct_by_replicates(plan: Plan, design: Design, replicated: Replicated) -> Estimates:
    actual, replicates, causes, _ = replicated
    kept, finite, notes = sift(plan, actual, replicates, causes)
    actual, replicates = (np.where(kept[:, None], each, 0.0) for each in (actual, replicates))
    count = int(finite.sum())
    draws = replicates[finite].T[None]
    centred = draws - draws.mean(axis=-1, keepdims=True)
    joint = drop_constants(cross(centred, centred), 1e-16 * inner(draws, draws)) / (count - 1)
    cc_variance, omega, spread = joint[..., 0, 0], joint[..., 0, 1:], joint[..., 1:, 1:]
    value, contrast = actual[None, 0], actual.T[None, :, 1:]

    fixed, fitted = fixed_gamma(plan), np.zeros(value.shape)
    units = design.df + 1
    if fixed is not None:
        gamma = np.broadcast_to(fixed.sum(axis=2)[:, None], contrast.shape)
    else:
        gamma, root = solve(omega, spread)
        fitted += rank_of(root)
        if plan.options.shrink:
            factor = shrinkage(inner(gamma, omega), cc_variance, fitted, np.minimum(units, count))
            gamma, fitted = gamma * factor[..., None], fitted * factor
        drawn = plan.options.controls is None and not plan.options.classic
        if drawn and plan.response is not None and contrast.size:
            evidence, far = divide(contrast**2, diagonal(spread)), plan.whole.far.sum(axis=-1)
            gamma, _ = toward_the_model(gamma, plan, evidence, far[:, None])

    base = centred[:, :, 0] * (cc_variance > 0)[..., None]
    own = base - (gamma[:, :, None] @ centred[:, :, 1:])[:, :, 0]
    # Mallows' Cp twice over: γ is fitted to these replicates of these rows, and flatters both.
    own *= np.sqrt(1 + 2 * fitted * (1 / count + 1 / units))[..., None]
    estimate = value - inner(gamma, contrast)
    # A failed replicate keeps its place, since groups that share their draws share ids.
    both = np.array([own, base]) * np.sqrt(variance_factor(design) / (count - 1))
    scores = Scores(finite.nonzero()[0], both)
    df, scale = plan.allowance(design)
    df = np.broadcast_to(1 / (1 / np.maximum(df, 1) + 1 / (count - 1)), value.shape)
    own, base = (Spread(se, df, scale + 0 * df) for se in np.sqrt(scores.variance()))
    if plan.options.classic:
        # Hotelling's correction to first order, near the level at which we warn.
        pvalue = centred_pvalue(contrast, spread * (1 + 2 * len(actual) / count))
    else:
        pvalue = centred_pvalue(contrast, spread, count - 1)
    # Pooled patterns share their set's contrast.
    shares = plan.pattern_shares[:, None]
    gamma = gamma[..., None] * shares if fixed is None else fixed[:, None] + 0 * contrast[..., None]
    gamma, contrast = (
        gamma.reshape(*value.shape, shares.size),
        contrast.repeat(shares.shape[-1], axis=2),
    )
    estimates = Correction(
        plan, estimate, own, value, base, pvalue, gamma, contrast, scores.covariance(), scores
    ).estimates()
    estimates.notes += notes
    return estimates
