"""The weights γ on the contrasts, and what fitting them does to the variance."""

from typing import NamedTuple

import numpy as np

from pandas_cam._cam.contrasts import Moments
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import (
    apply,
    diagonal,
    divide,
    inner,
    inverse_root,
    outer,
    positive_part,
    rank_of,
)
from pandas_cam._errors import CamError, listing
from pandas_cam._typing import Array

# Chance rarely takes a light-tailed control's variance this far above the baseline's.
_MAX_VARIANCE_RATIO = 3


class GammaFit(NamedTuple):
    """What a row's influence through γ needs."""

    # Which (cell, output) have a γ that was fitted to the controls, and so undoes their scale.
    free: Array
    # The root of Λ⁺, Λ⁺c, and the slopes (slot, slot) of the equations Ω - Λγ = 0.
    root: Array
    solved: Array
    slopes: Array


class Gamma(NamedTuple):
    values: Array
    # Degrees of freedom that φ_m and γ took from the baseline rows.
    df_used: Array
    # Rows' worth of variance that the baseline's residuals lack, and no leverage restores.
    optimism: Array | float = 0.0
    # How much of each slot's fit counts in the influences.
    fit_share: Array | float = 1.0
    fit: GammaFit | None = None
    # The paper's ψ - Ω'Λ⁻¹Ω.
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


def solve(omega: Array, covariance: Array, ridge: Array | float = 0.0) -> tuple[Array, Array]:
    """γ = Λ⁺Ω, and the root of Λ⁺."""
    root = inverse_root(covariance, ridge)
    return apply(root.swapaxes(-1, -2), apply(root, omega)), root


def shrinkage(explained: Array, total: Array, parameters: Array, rows: Array) -> Array:
    """James and Stein's (1 - 1/F)+, for a regression that explains this much of a total."""
    noise = np.maximum(total - explained, 0.0) / np.maximum(rows - 1 - parameters, 1.0)
    return np.maximum(1 - divide(noise * parameters, explained, fill=1.0), 0.0)


def choose_gamma(plan: Plan, moments: Moments, controls: Controls) -> Gamma:
    given = fixed_gamma(plan)
    if given is not None:
        given = np.broadcast_to(given[:, None], moments.contrast.shape)
    elif plan.doubly_robust and np.all(controls.regression):
        given = (diagonal(moments.near_lambda) > 0).astype(float)
    if given is not None:
        gamma = Gamma(given, inner(np.minimum(np.abs(given), 1.0), controls.rank[:, None]))
    else:
        classic = plan.options.classic
        gamma = _classic(plan, moments) if classic else _pooled(plan, moments, controls)
    if not plan.options.classic:
        return gamma
    if controls.linear:
        # Several weights already rescale each φ_m, which is one of its directions.
        several = plan.sets.active.sum(axis=1, keepdims=True) > 1
        return gamma._replace(fit_share=np.where(several, 1 - divide(1.0, controls.rank), 1.0))
    # The paper takes φ_m as known. Under a fixed γ, Mallows' Cp charges two rows for a slope.
    return gamma._replace(fit_share=0.0, optimism=0.0 if given is None else 2 * gamma.df_used)


def _classic(plan: Plan, moments: Moments) -> Gamma:
    """The paper's γ̂: Ω from the complete rows, each control's variance from both sides."""
    sets = plan.sets
    unbiased = divide(sets.n_baseline, sets.n_baseline - 1)[:, None]
    both = (sets.n_near + sets.n_far)[:, None]
    pooled = moments.permutation_lambda() * np.sqrt(outer(*[divide(both, both - 1)] * 2))
    shared = moments.far.pairs > 0
    covariance = np.where(shared, pooled, moments.near_lambda * unbiased[..., None, None])
    omega = moments.omega * unbiased[..., None]
    gamma, root = solve(omega, covariance)
    variance = moments.variance * unbiased - inner(gamma, omega)
    return Gamma(gamma, rank_of(root).astype(float), variance=variance)


def _pooled(plan: Plan, moments: Moments, controls: Controls) -> Gamma:
    """γ from the baseline rows' covariances."""
    near_lambda, rows = moments.near_lambda, plan.sets.n_baseline[:, None]
    live = (diagonal(near_lambda) > 0).sum(axis=-1)
    shrink = plan.options.shrink and not plan.doubly_robust
    # When the far side is every row, γ is the plain slope of the influence on the control.
    far_ratio = divide(*moments.overlaps[::-1]) * (not plan.doubly_robust)
    far_lambda = positive_part(near_lambda * far_ratio, diagonal(near_lambda * far_ratio))
    if controls.long_tailed:
        # The baseline may not have met such a row. Other controls go without this guard: it
        # drops corrections on one side only, which biases a variance downward.
        actual = _far_variance(moments)
        stretch = outer(*[np.sqrt(np.maximum(divide(actual, diagonal(far_lambda)), 1.0))] * 2)
        far_lambda, far_ratio = far_lambda * stretch, far_ratio * stretch
    # Nested sets make Λ nearly singular; a ridge of order 1/n keeps their weights apart.
    ridge = np.maximum(live - 1, 0) / np.maximum(rows, 1) * shrink
    gamma, root = solve(moments.omega, near_lambda + far_lambda, ridge)

    use = np.minimum(np.abs(gamma) * divide(rows, plan.sets.n_near)[:, None], 1.0)
    df_used = inner(use, np.maximum(controls.rank - 1, 0)[:, None])
    df_used += ((root @ near_lambda) * root).sum(axis=(-1, -2))
    slopes = (1 + far_ratio) * gamma[..., None, :]
    optimism: Array | float = 0.0
    if shrink:
        gain = inner(gamma, moments.omega)
        slope = divide(gain, inner(gamma, apply(near_lambda, gamma)))
        factor = shrinkage(gain * slope, moments.variance, df_used * slope, rows)
        gamma, df_used = gamma * factor[..., None], df_used * factor
        root = root * np.sqrt(factor)[..., None, None]
        # Stein's degrees of freedom for a shrunk fit, less what leverage restores.
        optimism = (1 - factor) * (df_used + 4 * np.minimum(divide(1.0, slope), 1.0) * (factor > 0))
        if controls.quadratic:
            gamma = _restrained(gamma, moments)
    # A lone regression has slope 1 by construction, so its γ fits nothing that φ_m has not.
    free = live > (controls.regression & (controls.linear or live.shape[1] == 1))
    if not free.any():
        return Gamma(gamma, df_used, optimism)
    root = root * free[..., None, None]
    solved = apply(root.swapaxes(-1, -2), apply(root, moments.contrast))
    return Gamma(gamma, df_used, optimism, fit=GammaFit(free, root, solved, slopes))


def _restrained(gamma: Array, moments: Moments) -> Array:
    """For controls that are products, whose tails are far longer than the helpers' own.

    They are on the influence's scale, so a γ above 1 comes from a few large baseline rows. And
    a control that varies far more on the other side is one that those rows have hardly met.
    """
    expected = diagonal(moments.near_lambda * divide(*moments.overlaps[::-1]))
    trust = np.sqrt(divide(_MAX_VARIANCE_RATIO * expected, _far_variance(moments), fill=1.0))
    return (gamma * np.minimum(trust, 1.0)).clip(-1, 1)


def _far_variance(moments: Moments) -> Array:
    return diagonal(moments.far.scatter(moments.far.mean) * moments.far.scale)


def fixed_gamma(plan: Plan) -> Array | None:
    """The caller's weights by (cell, slot), if there are any."""
    gamma, sets = plan.options.gamma, plan.sets
    if gamma is None:
        return None
    by_pattern = np.zeros(len(sets.patterns))
    if isinstance(gamma, dict):
        by_pattern[:] = [gamma.get(label, 0.0) for label in plan.pattern_labels]
    elif isinstance(gamma, list):
        used = np.unique(sets.index[sets.active])
        if len(used) not in (0, len(gamma)):
            raise CamError(
                f"gamma has {len(gamma)} values for {len(used)} patterns "
                f"({listing(plan.pattern_labels[i] for i in used)}). Give one for each."
            )
        by_pattern[used] = gamma[: len(used)]
    else:
        by_pattern[:] = gamma
    return by_pattern[sets.index] * sets.active
