"""The test that the contrasts have mean zero, as they do when gaps are completely at random."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from pandas_cam._core.blocks import Block
from pandas_cam._core.contrasts import Moments
from pandas_cam._core.controls import FAR, NEAR, Controls
from pandas_cam._core.gathering import Gathered, Gatherer
from pandas_cam._core.influence import RowInfluence
from pandas_cam._core.linalg import apply, diagonal, divide, inverse_root, positive_part, rank_of
from pandas_cam._core.plan import Plan
from pandas_cam._core.scores import Scores
from pandas_cam._typing import Array


def balance_pvalue(
    plan: Plan, controls: Controls, moments: Moments, influence: RowInfluence | None = None
) -> Array:
    empirical = moments.empirical_lambda()
    if plan.streams:
        # The larger of two estimates of Λ, direction by direction. The empirical one is too
        # small for skewed controls on a small side, and the permutation one is unreliable where
        # sets nearly coincide. Either fault would raise false alarms.
        excess = positive_part(moments.permutation_lambda() - empirical, diagonal(empirical))
        return centred_pvalue(moments.contrast, empirical + excess)

    # Centred on the common mean, as under the hypothesis.
    centre = moments.near.mean[..., 1:] if plan.doubly_robust else moments.pooled_mean
    moving = plan.options.gamma is None and plan.reweighting is None
    far_centre = moments.pooled_mean if moving else moments.far.mean
    live = diagonal(empirical) > 0
    per_near, per_far = divide(live, moments.near.weight[..., 1:]), divide(live, moments.far.weight)
    design, df = plan.design().for_test()
    gatherer = Gatherer(design, plan.reweighting)

    def summarise(block: Block) -> Gathered:
        predicted = controls.predict(block)
        near = far = np.broadcast_to(0.0, (*live.shape, block.base.shape[1]))
        if block.has_near:
            near = (controls.values(block, predicted, NEAR) - centre[..., None]) * per_near[
                ..., None
            ]
            near *= block.near[:, None]
            if influence is not None:
                near += influence.through_models(block, predicted) * live[..., None]
        if block.has_far:
            far = (far_centre[..., None] - controls.values(block, predicted, FAR)) * per_far[
                ..., None
            ]
            far *= block.far[:, None]
        flat = len(live), live[0].size, block.base.shape[1]
        return gatherer(block, near.reshape(flat), far.reshape(flat))

    if not live.any():
        return np.full(live.shape[:2], np.nan)
    gathered = plan.total(summarise)
    ids, values = gatherer.scores(gathered)
    covariance = Scores(ids, values.reshape(*live.shape, -1)).covariance()
    if plan.reweighting is not None and gathered.gradient is not None:
        gradient = gathered.gradient.reshape(*live.shape, -1)
        covariance += plan.reweighting.slack(gradient) * (covariance != 0)
    return centred_pvalue(moments.contrast, covariance, df)


def centred_pvalue(contrast: Array, covariance: Array, df: float = np.inf) -> Array:
    """χ², or Hotelling's T² for a covariance with ``df`` degrees of freedom. NaN if it is zero."""
    root = inverse_root(covariance)
    rank, statistic = rank_of(root), (apply(root, contrast) ** 2).sum(axis=-1)
    return np.where(rank > 0, wald_pvalue(statistic, np.maximum(rank, 1), df), np.nan)


def wald_pvalue(statistic: Array, rank: Array, df: float) -> Array:
    if np.isinf(df):
        return chdtrc(rank, statistic)
    left = df - rank + 1
    return np.where(
        left > 0, fdtrc(rank, np.maximum(left, 1e-9), statistic * left / (df * rank)), np.nan
    )
