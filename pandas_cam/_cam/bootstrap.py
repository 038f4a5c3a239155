"""The CAM estimator when Ω and Λ come from bootstrap replicates, and not from per-row terms."""

from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, cross, diagonal, divide, drop_constants, inner, rank_of
from pandas_cam._cam.contrasts import corrected, given_gamma
from pandas_cam._cam.estimate import Estimate
from pandas_cam._cam.gamma import least_variance, shrinkage, toward_the_model
from pandas_cam._cam.mcar_test import centred_pvalue
from pandas_cam._cam.measure import degrees_of_freedom
from pandas_cam._cam.report import Report
from pandas_cam._engine.census import pattern_labels
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.design import Design, Scores
from pandas_cam._variance.replicates import Replicates, deviations, variance_factor
from pandas_cam._variance.spread import Spread

# The resamples that fail are the extreme ones, so beyond this share the rest would mislead.
MAX_FAILED_SHARE = 0.25


class Replicated(NamedTuple):
    """A statistic on the real rows and on resamples, with NaN where it failed."""

    # The baseline and then the contrasts, as (term, output); and as (replicate, term, output).
    actual: Array
    replicates: Array
    # Why each term first failed.
    causes: dict[int, str]
    # Whether the controls are the statistic on rows that were drawn from the outcome model.
    drawn: bool


def correct_by_replicates(plan: Plan, design: Design, replicated: Replicated) -> Report:
    """Ω and Λ are the replicates' covariances, and the variance is that of their θ̂₀ − γ′c."""
    kept, usable, notes = _sift(plan, replicated)
    actual, replicates = (np.where(kept[:, None], each, 0.0) for each in replicated[:2])
    value, contrast = actual[None, 0], actual.T[None, :, 1:]
    # As (1, output, term, replicate).
    draws, count, units = replicates[usable].T[None], int(usable.sum()), design.df + 1
    centred = deviations(design, actual.T[None], replicates.T[None], usable)
    joint = drop_constants(cross(centred, centred), 1e-16 * inner(draws, draws)) / (count - 1)
    variance, omega, covariance = joint[..., 0, 0], joint[..., 0, 1:], joint[..., 1:, 1:]

    given, df_used = given_gamma(plan), np.zeros(value.shape)
    if given is not None:
        gamma = np.broadcast_to(given.sum(axis=2)[:, None], contrast.shape)
    else:
        gamma, root = least_variance(omega, covariance)
        df_used += rank_of(root)
        if plan.options.shrink:
            factor = shrinkage(inner(gamma, omega), variance, df_used, np.minimum(units, count))
            gamma, df_used = gamma * factor[..., None], df_used * factor
        if replicated.drawn and plan.response is not None and contrast.size:
            evidence = divide(contrast**2, diagonal(covariance))
            weights = plan.whole.incomplete_side.sum(axis=-1)[:, None]
            gamma, _ = toward_the_model(gamma, plan, evidence, weights)

    cc_errors = centred[:, :, 0] * (variance > 0)[..., None]
    errors = corrected(cc_errors, gamma[:, :, None], centred[:, :, 1:].swapaxes(2, 3))
    # Mallows' Cp twice over: γ is fitted to these replicates of these rows, and flatters both.
    errors *= np.sqrt(1 + 2 * df_used * (1 / count + 1 / units))[..., None]
    # A failed replicate keeps its place, since groups that share their draws share ids.
    both = np.array([errors, cc_errors]) * np.sqrt(variance_factor(design) / (count - 1))
    scores = Scores(usable.nonzero()[0], both)
    df, scale = degrees_of_freedom(plan, plan.design())
    # A bootstrap adds noise of its own, which the df of replicate weights already count.
    noise = 0 if isinstance(design, Replicates) else 1 / (count - 1)
    df = np.broadcast_to(1 / (1 / np.maximum(df, 1) + noise), value.shape)
    spread, cc_spread = (Spread(se, df, scale + 0 * df) for se in np.sqrt(scores.variance()))
    if plan.options.method.small_sample:
        pvalue = centred_pvalue(contrast, covariance, count - 1)
    else:
        # Hotelling's correction to first order, near the level at which we warn.
        pvalue = centred_pvalue(contrast, covariance * (1 + 2 * len(actual) / count))

    # Pooled patterns share their set's contrast.
    estimate, shares = corrected(value, gamma, contrast), plan.patterns.shares[:, None]
    gamma = gamma[..., None] * shares if given is None else given[:, None] + 0 * contrast[..., None]
    return Estimate(
        plan, estimate, value, gamma.reshape(*value.shape, shares.size),
        contrast.repeat(shares.shape[-1], axis=2), spread, cc_spread, pvalue,
        scores.covariance(), scores, notes=tuple(notes),
    ).report()  # fmt: skip


def _sift(plan: Plan, replicated: Replicated) -> tuple[Array, Array, list[str]]:
    """The terms and the replicates to keep, and what to say of the others."""
    actual, replicates, causes, _ = replicated
    failed, total = np.asarray(~np.isfinite(replicates).all(axis=2)), len(replicates)
    failed |= ~np.isfinite(actual).all(axis=1)
    counts, layout = failed.sum(axis=0), plan.data.layout
    if counts[0] > MAX_FAILED_SHARE * total:
        raise NotEstimableError(
            f"The statistic of {listing(layout.analysis_labels)} failed on {counts[0]} of {total} "
            f"bootstrap resamples: {causes[0]}. Resamples repeat some rows and lack others, so it "
            "needs more rows, or fewer rare categories.",
            plan.patterns.n_complete[0],
        )
    kept, notes = np.ones(len(actual), bool), []
    while failed[:, kept].any(axis=1).mean() > MAX_FAILED_SHARE:
        kept[1 + np.argmax(counts[1:] * kept[1:])] = False
    if len(dropped := np.flatnonzero(~kept)):
        observed, *entries = plan.patterns.shown
        place, n = (each.reshape(len(kept) - 1, -1)[dropped - 1] for each in entries)
        labels = pattern_labels(observed[place[n > 0]], layout.labels)
        notes.append(
            f"The control for the pattern {listing(labels)} "
            f"is left out, since it failed on {counts[dropped].min()} or more of {total} bootstrap "
            f"resamples: {causes[dropped[0]]}. Give your own with controls=, or use a built-in "
            "estimator."
        )
    usable = np.asarray(~failed[:, kept].any(axis=1))
    if not usable.all():
        notes.append(
            f"The statistic{' or a control' * bool((counts * kept)[1:].any())} failed on "
            f"{(~usable).sum()} of {total} bootstrap resamples: "
            f"{causes[np.argmax(counts * kept).item()]}. They are left out, so the interval may be "
            "a little short."
        )
    return kept, usable, notes
