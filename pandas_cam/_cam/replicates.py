"""The CAM step when Ω and Λ come from bootstrap replicates and not from per-row terms."""

from typing import NamedTuple

import numpy as np

from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import Correction, implied
from pandas_cam._cam.failures import sift
from pandas_cam._cam.gamma import fixed_gamma, shrinkage, solve
from pandas_cam._cam.mcar_test import centred_pvalue
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import cross, diagonal, drop_constants, inner, rank_of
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
    # What fitting φ_m afresh would add to each replicate's contrasts.
    refits: Array
    # Under the joint model (1 + replicate, output), the real rows first. Empty if it is not used.
    modelled: Array
    causes: dict[int, str]


def correct_by_replicates(plan: Plan, design: Design, replicated: Replicated) -> Estimates:
    actual, replicates, refits, modelled, causes = replicated
    if len(modelled):
        replicates[:, 0] = np.where(np.isnan(modelled[1:]), np.nan, replicates[:, 0])
    kept, finite, notes = sift(plan, actual, replicates, causes)
    actual, replicates = (np.where(kept[:, None], each, 0.0) for each in (actual, replicates))
    count = int(finite.sum())
    draws, refits = replicates[finite].T[None], (refits * kept[1:, None])[finite].T[None]
    centred = draws - draws.mean(axis=-1, keepdims=True)
    joint = drop_constants(cross(centred, centred), 1e-16 * inner(draws, draws)) / (count - 1)
    cc_variance, omega, spread = joint[..., 0, 0], joint[..., 0, 1:], joint[..., 1:, 1:]
    value, contrast = actual[None, 0], actual.T[None, :, 1:]

    fixed, fitted = fixed_gamma(plan), np.zeros(value.shape)
    units = design.df + 1
    if fixed is not None:
        gamma = np.broadcast_to(fixed[:, None], contrast.shape)
    elif plan.doubly_robust:
        gamma = (diagonal(spread) > 0).astype(float)
    else:
        gamma, root = solve(omega, spread)
        fitted += rank_of(root)
        if plan.options.shrink:
            factor = shrinkage(inner(gamma, omega), cc_variance, fitted, np.minimum(units, count))
            gamma, fitted = gamma * factor[..., None], fitted * factor

    base = centred[:, :, 0] * (cc_variance > 0)[..., None]
    own = base - (gamma[:, :, None] @ centred[:, :, 1:])[:, :, 0]
    # Any weight above 1 only rescales a weak φ_m, and would undo a change in its scale.
    own -= (np.clip(gamma, -1, 1)[:, :, None] @ refits)[:, :, 0]
    # Mallows' Cp twice over: γ is fitted to these replicates of these rows, and flatters both.
    own *= np.sqrt(1 + 2 * fitted * (1 / count + 1 / units))[..., None]
    estimate, shown = value - inner(gamma, contrast), contrast
    if len(modelled):
        estimate, moved = modelled[:1], modelled[1:][finite].T[None]
        own = moved - moved.mean(axis=-1, keepdims=True)
        gamma, shown = implied(gamma, contrast, value - estimate, plan.sets.active[0].argmax())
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
    estimates = Correction(
        plan, estimate, own, value, base, pvalue, gamma, shown, scores.covariance(), scores
    ).estimates()
    estimates.notes += notes
    return estimates
