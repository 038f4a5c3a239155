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
# A contrast this many squared standard errors from zero is no chance.
_EVIDENT = 9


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
        given = np.broadcast_to(by_set(given)[:, None], moments.contrast.shape)
        gamma = Gamma(given, inner(np.minimum(np.abs(given), 1.0), controls.rank[:, None]))
    else:
        classic = plan.options.classic
        gamma = _classic(plan, moments) if classic else _pooled(plan, moments, controls)
    if not plan.options.classic:
        return gamma
    if controls.degree == 1:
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
    if plan.response is not None:
        # Kish's effective number of rows.
        rows = divide(moments.near.weight[..., 0] ** 2, moments.near.pairs[..., 0, 0])
    live = (diagonal(near_lambda) > 0).sum(axis=-1)
    shrink, far_ratio = plan.options.shrink, divide(*moments.overlaps[::-1])
    far_lambda = near_lambda * far_ratio if moments.far_lambda is None else moments.far_lambda
    expected = diagonal(far_lambda) if moments.far_variance is None else moments.far_variance
    far_lambda = positive_part(far_lambda, diagonal(far_lambda))
    if controls.long_tailed or moments.far_variance is not None:
        # With long tails the baseline may not have met the far side's rows. Other controls go
        # without this guard: it drops corrections on one side only, which biases a variance.
        wanted = np.maximum(expected, _far_variance(moments) * controls.long_tailed)
        stretch = outer(*[np.sqrt(divide(wanted, diagonal(far_lambda)))] * 2)
        far_lambda, far_ratio = far_lambda * stretch, far_ratio * stretch
    # Nested sets make Λ nearly singular; a ridge of order 1/n keeps their weights apart.
    ridge = np.maximum(live - 1, 0) / np.maximum(rows, 1) * shrink
    gamma, root = solve(moments.omega, near_lambda + far_lambda, ridge)

    use = np.minimum(
        np.abs(gamma) * divide(plan.sets.n_baseline[:, None], plan.sets.n_near)[:, None], 1.0
    )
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
        if controls.products or plan.response is not None:
            gamma = _restrained(gamma, moments, expected, controls)
    predicts = controls.fits is not None or controls.drawn
    if predicts and live.any() and plan.response is not None:
        evidence = divide(moments.contrast**2, diagonal(near_lambda) + _far_variance(moments))
        gamma, trust = toward_the_model(gamma, plan, evidence, moments.far.weight)
        root = root * np.sqrt(1 - trust)[..., None, None]
    # A lone regression has slope 1 by construction, so its γ fits nothing that φ_m has not.
    lone = controls.regression & (controls.degree == 1 or live.shape[1] == 1)
    free = live > (lone & (controls.complete_share == 1) & (plan.response is None))
    if not free.any():
        return Gamma(gamma, df_used, optimism)
    root = root * free[..., None, None]
    solved = apply(root.swapaxes(-1, -2), apply(root, moments.contrast))
    return Gamma(gamma, df_used, optimism, fit=GammaFit(free, root, solved, slopes))


def toward_the_model(
    gamma: Array, plan: Plan, evidence: Array, far_weight: Array
) -> tuple[Array, Array]:
    """Where a contrast is evidently not zero, the weights have failed, and only the model is left.

    The γ of least variance would then leave a bias. So it moves toward that of AIPW on the set that
    shows this most: the incomplete rows' share. Also gives how far (cell, output) it has moved.
    The ``evidence`` is each contrast's χ², and ``far_weight`` the weight of its incomplete rows.
    """
    strongest = evidence.max(axis=-1, keepdims=True)
    trust = np.maximum(1 - divide(_EVIDENT, strongest, fill=1.0) ** 2, 0.0)
    incomplete = far_weight.max(axis=-1, keepdims=True)
    share = divide(incomplete, incomplete + plan.complete_weight[:, None, None])
    chosen = evidence >= strongest * (1 - 1e-9)
    of_model = share * chosen / np.maximum(chosen.sum(axis=-1, keepdims=True), 1)
    return gamma + trust * (of_model - gamma), trust[..., 0]


def _restrained(gamma: Array, moments: Moments, expected: Array, controls: Controls) -> Array:
    """For controls that are products or are weighted, and so have far longer tails than a column.

    One that varies far more on the other side is one that the complete rows have hardly met. And
    a product is on the influence's scale, so a γ above 1 comes from a few large complete rows.
    """
    trust = np.sqrt(divide(_MAX_VARIANCE_RATIO * expected, _far_variance(moments), fill=1.0))
    if not controls.products:
        return gamma * np.minimum(trust, 1.0)
    # Where most incomplete rows lack little, the best γ does pass 1.
    most = np.expand_dims(2 - controls.complete_share, -1)
    return (gamma * np.minimum(trust, 1.0)).clip(-most, most)


def _far_variance(moments: Moments) -> Array:
    return diagonal(moments.far.scatter(moments.far.mean) * moments.far.scale)


def fixed_gamma(plan: Plan) -> Array | None:
    """The caller's weights by (cell, set, pattern), if there are any."""
    gamma, sets = plan.options.gamma, plan.sets
    if gamma is None:
        return None
    labels = plan.pattern_labels
    by_label = np.zeros(max(len(labels), 1))
    if isinstance(gamma, dict):
        by_label[: len(labels)] = [gamma.get(label, 0.0) for label in labels]
    elif isinstance(gamma, list):
        if len(labels) not in (0, len(gamma)):
            raise CamError(
                f"gamma has {len(gamma)} values for {len(labels)} patterns ({listing(labels)}). "
                "Give one for each."
            )
        by_label[: len(labels)] = gamma[: len(labels)]
    else:
        by_label[:] = gamma
    return (by_label[sets.shown.place] * (sets.shown.n > 0)).reshape(plan.pattern_shares.shape)


def by_set(given: Array) -> Array:
    """One weight for each (cell, set), where the caller's may differ by pooled pattern."""
    return given[..., 0] if given.shape[-1] == 1 else np.abs(given).sum(axis=-1)
