"""The weights γ on the contrasts: the caller's own, the paper's Λ⁻¹Ω, or the default's."""

from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import (
    Array,
    apply,
    diagonal,
    divide,
    inner,
    inverse_root,
    outer,
    positive_part,
    rank_of,
)
from pandas_cam._cam.baseline import Controls
from pandas_cam._cam.contrasts import Moments, given_gamma, one_per_set
from pandas_cam._plan.patterns import Patterns
from pandas_cam._plan.plan import Plan

# Chance rarely takes a light-tailed control's variance this far above that on the complete rows.
_MAX_VARIANCE_RATIO = 3
# By chance, one contrast in a thousand is so many squared standard errors from zero.
_EVIDENT = 11


class GammaFit(NamedTuple):
    """What a row's influence by way of γ needs."""

    # Which (cell, output) have a γ that was fitted to the controls, and so undoes their scale.
    free: Array
    # The root of Λ⁺; Λ⁺c; and the slopes (set, set) of the equations Ω − Λγ = 0.
    root: Array
    solved: Array
    slopes: Array


class Gamma(NamedTuple):
    # By (cell, output, set).
    values: Array
    # The degrees of freedom (cell, output) that φ_m and γ took from the complete rows.
    df_used: Array
    # The residuals are too small for having been fitted. Beyond what their leverage restores, their
    # variance is multiplied by 1 + optimism/n.
    optimism: Array | float = 0.0
    # How much of each set's outcome model counts in the influences.
    fit_share: Array | float = 1.0
    fit: GammaFit | None = None
    # The paper's formula for the variance, Var(θ̂₀) − Ω′Λ⁻¹Ω.
    variance: Array | None = None

    def without(self, outputs: Array) -> "Gamma":
        """With no correction, and so nothing fitted, for these (cell, output)."""
        if not outputs.any():
            return self
        kept, fit = ~outputs[..., None], self.fit
        if fit is not None:
            fit = fit._replace(root=fit.root * kept[..., None], solved=fit.solved * kept)
        df_used, optimism = self.df_used * ~outputs, self.optimism * ~outputs
        return Gamma(self.values * kept, df_used, optimism, self.fit_share, fit, self.variance)


def least_variance(
    omega: Array, covariance: Array, ridge: Array | float = 0.0
) -> tuple[Array, Array]:
    """γ = Λ⁺Ω, and the root of the pseudo-inverse Λ⁺."""
    root = inverse_root(covariance, ridge)
    return apply(root.swapaxes(-1, -2), apply(root, omega)), root


def choose_gamma(plan: Plan, moments: Moments, controls: Controls) -> Gamma:
    fixed = None
    if (given := given_gamma(plan)) is not None:
        values = np.broadcast_to(one_per_set(given)[:, None], moments.contrast.shape)
        fixed = Gamma(values, inner(np.minimum(np.abs(values), 1.0), controls.rank[:, None]))
    if plan.options.method.steady_gamma:
        return fixed or _shrunk(plan, moments, controls)
    gamma = fixed or _as_in_paper(plan.patterns, moments)
    if controls.is_linear:
        # Several weights already rescale each φ_m, which is one of its directions.
        several = plan.patterns.active.sum(axis=1, keepdims=True) > 1
        return gamma._replace(fit_share=np.where(several, 1 - divide(1.0, controls.rank), 1.0))
    # The paper takes φ_m as known. Under a fixed γ, Mallows' Cp charges two rows for a slope.
    return gamma._replace(fit_share=0.0, optimism=2 * gamma.df_used if fixed else 0.0)


def _as_in_paper(patterns: Patterns, moments: Moments) -> Gamma:
    """Ω comes from the complete rows, and each control's variance from both of its sides."""
    unbiased = divide(patterns.n_complete, patterns.n_complete - 1)[:, None]
    rows = (patterns.n_complete_side + patterns.n_incomplete_side)[:, None]
    factors = np.sqrt(divide(rows, rows - 1))
    from_both = moments.null_lambdas()[1] * outer(factors, factors)
    from_complete = moments.complete_lambda * unbiased[..., None, None]
    omega = moments.omega * unbiased[..., None]
    share_rows = moments.incomplete_side.pairs > 0
    gamma, root = least_variance(omega, np.where(share_rows, from_both, from_complete))
    variance = moments.variance * unbiased - inner(gamma, omega)
    return Gamma(gamma, rank_of(root).astype(float), variance=variance)


def _shrunk(plan: Plan, moments: Moments, controls: Controls) -> Gamma:
    """γ = (1 − 1/F)₊ Λ⁺Ω by (cell, output, set), for the F statistic of the controls."""
    patterns, weighted, shrink = plan.patterns, plan.response is not None, plan.options.shrink
    rows = moments.effective_rows if weighted else patterns.n_complete[:, None]
    complete = moments.complete_lambda
    incomplete, ratio, expected_variance = _incomplete_lambda(moments, controls)
    # Nested sets make Λ nearly singular. A ridge of order 1/n keeps their weights apart.
    sets = (diagonal(complete) > 0).sum(axis=-1)
    ridge = np.maximum(sets - 1, 0) / np.maximum(rows, 1) * shrink
    gamma, root = least_variance(moments.omega, complete + incomplete, ridge)

    # Each φ_m's slopes count as far as it is used, and γ itself counts with tr(Λ⁺ Λ_complete).
    reach = divide(patterns.n_complete[:, None], patterns.n_complete_side)[:, None]
    use = np.minimum(np.abs(gamma) * reach, 1.0)
    df_used = inner(use, np.maximum(controls.rank - 1, 0)[:, None])
    df_used += ((root @ complete) * root).sum(axis=(-1, -2))
    slopes = (1 + ratio) * gamma[..., None, :]

    optimism: Array | float = 0.0
    if shrink:
        # Regress the influence on γ′φ, and shrink that one slope.
        gain = inner(gamma, moments.omega)
        slope = divide(gain, inner(gamma, apply(complete, gamma)))
        factor = shrinkage(gain * slope, moments.variance, df_used * slope, rows)
        gamma, df_used = gamma * factor[..., None], df_used * factor
        root = root * np.sqrt(factor)[..., None, None]
        # Stein's degrees of freedom for a shrunk fit, less what leverage restores.
        optimism = (1 - factor) * (df_used + 4 * np.minimum(divide(1.0, slope), 1.0) * (factor > 0))
        if controls.products or weighted:
            gamma = _restrained(gamma, moments, expected_variance, controls)
    has_model = controls.fits is not None or controls.drawn
    if has_model and sets.any() and not plan.options.assumes_mcar:
        noise = diagonal(moments.incomplete_side.covariance)
        if weighted and not controls.products:
            # A tail that the weights cannot reach is part of the evidence, and not of its noise.
            noise = np.minimum(noise, expected_variance)
        # For t² on ν degrees of freedom, ν log(1 + t²/ν) is about χ².
        df = np.minimum(patterns.n_complete_side - controls.rank, patterns.n_incomplete_side) - 1
        df = df.clip(1)[:, None]
        evidence = df * np.log1p(divide(moments.contrast**2, diagonal(complete) + noise) / df)
        gamma, trust = toward_the_model(gamma, plan, evidence, moments.incomplete_side.weight)
        root = root * np.sqrt(1 - trust)[..., None, None]

    # The best slope on one least-squares prediction of the influence is 1 by construction, so its γ
    # fits nothing new. That needs the regression to have had these very rows and weights.
    predicts_influence = controls.regression & (controls.is_linear or sets.shape[1] == 1)
    same_rows = (controls.complete_share == 1) & (not weighted)
    free = sets > np.where(predicts_influence & same_rows, 1, 0)
    if not free.any():
        return Gamma(gamma, df_used, optimism)
    root = root * free[..., None, None]
    solved = apply(root.swapaxes(-1, -2), apply(root, moments.contrast))
    return Gamma(gamma, df_used, optimism, fit=GammaFit(free, root, solved, slopes))


def shrinkage(explained: Array, total: Array, parameters: Array, rows: Array) -> Array:
    """James and Stein's (1 − 1/F)₊, for a regression that explains this much of a total."""
    noise = np.maximum(total - explained, 0.0) / np.maximum(rows - 1 - parameters, 1.0)
    return np.maximum(1 - divide(noise * parameters, explained, fill=1.0), 0.0)


def toward_the_model(
    gamma: Array, plan: Plan, evidence: Array, incomplete_weight: Array
) -> tuple[Array, Array]:
    """Where a contrast is evidently not zero, the weights have failed, and only the model is left.

    The γ of least variance would then leave a bias. So it moves toward that of AIPW on the set that
    shows this most, which is the incomplete rows' share. The ``evidence`` is each contrast's χ².
    Also gives how far (cell, output) it has moved.
    """
    strongest = evidence.max(axis=-1, keepdims=True)
    # The largest of k is larger by about 2 log k.
    bound = _EVIDENT + 2 * np.log(np.count_nonzero(evidence, axis=-1, keepdims=True).clip(1))
    trust = np.maximum(1 - divide(bound, strongest, fill=1.0) ** 2, 0.0)
    incomplete = incomplete_weight.max(axis=-1, keepdims=True)
    share = divide(incomplete, incomplete + plan.data.complete_weight[:, None, None])
    chosen = evidence >= strongest * (1 - 1e-9)
    of_model = share * chosen / np.maximum(chosen.sum(axis=-1, keepdims=True), 1)
    return gamma + trust * (of_model - gamma), trust[..., 0]


def _incomplete_lambda(moments: Moments, controls: Controls) -> tuple[Array, Array, Array]:
    """The incomplete side's part of Λ, as the complete rows predict it.

    Also its ratio to their own part, and the variances that they predict for the incomplete means.
    """
    complete_overlap, incomplete_overlap = moments.overlaps
    ratio = divide(incomplete_overlap, complete_overlap)
    predicted, expected = moments.incomplete_lambda, moments.incomplete_variance
    if predicted is None or expected is None:
        predicted = moments.complete_lambda * ratio
        expected = diagonal(predicted)
    predicted = positive_part(predicted, diagonal(predicted))
    if not controls.long_tailed and moments.incomplete_variance is None:
        return predicted, ratio, expected
    # With long tails the complete rows may not have met the others' values. Other controls go
    # without this guard: it drops corrections on one side only, which biases a variance.
    observed = diagonal(moments.incomplete_side.covariance) * controls.long_tailed
    stretch = np.sqrt(divide(np.maximum(expected, observed), diagonal(predicted)))
    return predicted * outer(stretch, stretch), ratio * outer(stretch, stretch), expected


def _restrained(gamma: Array, moments: Moments, expected: Array, controls: Controls) -> Array:
    """For controls that are products or are weighted, and so have far longer tails than a column.

    One that varies far more on the incomplete side is one that the complete rows have hardly met.
    And a product is on the influence's scale, so a γ above 1 comes from a few large complete rows.
    """
    observed = diagonal(moments.incomplete_side.covariance)
    gamma = gamma * np.minimum(np.sqrt(divide(_MAX_VARIANCE_RATIO * expected, observed, 1.0)), 1.0)
    if not controls.products:
        return gamma
    # Where most incomplete rows lack little, the best γ does pass 1.
    most = np.expand_dims(2 - controls.complete_share, -1)
    return gamma.clip(-most, most)
