"""The test that the contrasts have mean zero, as they do when gaps are completely at random."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from pandas_cam._core.contrasts import Moments
from pandas_cam._core.controls import FAR, NEAR, Controls
from pandas_cam._core.influence import RowInfluence
from pandas_cam._core.linalg import apply, diagonal, divide, inverse_root, positive_part, rank_of
from pandas_cam._core.plan import Plan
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

    block = plan.whole
    predicted = controls.predict(block)
    near, far = (controls.values(block, predicted, side) for side in (NEAR, FAR))
    # Centred on the common mean, as under the hypothesis.
    centre = moments.near.mean[..., 1:] if plan.doubly_robust else moments.pooled_mean
    moving = plan.options.gamma is None and plan.reweighting is None
    far_centre = moments.pooled_mean if moving else moments.far.mean
    near = (near - centre[..., None]) * block.near[:, None]
    near = divide(near, moments.near.weight[..., 1:, None])
    far = divide((far_centre[..., None] - far) * block.far[:, None], moments.far.weight[..., None])
    if influence is not None:
        near += influence.through_models(block, predicted)
    total = plan.total_influence(near, far) * (diagonal(empirical)[..., None] > 0)
    design, df = plan.design().for_test()
    covariance = design.scores(total).covariance()
    if plan.reweighting is not None:
        covariance += plan.reweighting.slack(near, far) * (covariance != 0)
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
