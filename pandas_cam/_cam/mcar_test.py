"""The test that the contrasts have mean zero, as they do when gaps are completely at random."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, fdtrc

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.contrasts import Moments
from pandas_cam._cam.controls import FAR, NEAR, Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import apply, diagonal, divide, inverse_root, positive_part, rank_of
from pandas_cam._typing import Array
from pandas_cam._variance.gathering import Gathered, Gatherer
from pandas_cam._variance.influence import RowInfluence
from pandas_cam._variance.scores import Scores


class BalanceTest:
    """With a design or a response model it needs a pass over the rows, which others may share."""

    def __init__(
        self,
        plan: Plan,
        controls: Controls,
        moments: Moments,
        influence: RowInfluence | None = None,
    ) -> None:
        self._plan, self._moments, self._empirical = plan, moments, moments.empirical_lambda()
        self._live = diagonal(self._empirical) > 0
        self._pvalue: Array | None = None
        # What it has yet to add up over the blocks; whoever does so hands it to ``take``.
        self.pending: Callable[[Block], Gathered] | None = None
        if not plan.rows_are_units and self._live.any():
            design, self._df = plan.design().for_test()
            self._gatherer = Gatherer(design, plan.reweighting)
            self.pending = self._by_block(controls, influence)

    def _by_block(
        self, controls: Controls, influence: RowInfluence | None
    ) -> Callable[[Block], Gathered]:
        plan, moments, live, gatherer = self._plan, self._moments, self._live, self._gatherer
        # Centred on the common mean, as under the hypothesis.
        centre = (moments.near.mean[..., 1:] if plan.doubly_robust else moments.pooled_mean)[
            ..., None
        ]
        moving = plan.options.gamma is None and plan.reweighting is None
        far_centre = (moments.pooled_mean if moving else moments.far.mean)[..., None]
        per_near = divide(live, moments.near.weight[..., 1:])[..., None]
        per_far = divide(live, moments.far.weight)[..., None]

        def summarise(block: Block) -> Gathered:
            predicted = controls.predict(block)
            flat = (len(live), live[0].size, block.base.shape[1])
            near = far = np.broadcast_to(0.0, (*live.shape, flat[-1]))
            if block.has_near:
                near = (controls.values(block, predicted, NEAR) - centre) * per_near
                near *= block.near[:, None]
                if influence is not None and influence.fits_count:
                    near += influence.through_models(block) * live[..., None]
            if block.has_far:
                far = (far_centre - controls.values(block, predicted, FAR)) * per_far
                far *= block.far[:, None]
            return gatherer(block, near.reshape(flat), far.reshape(flat))

        return summarise

    def take(self, gathered: Gathered) -> None:
        self._gathered, self.pending = gathered, None

    @property
    def pvalue(self) -> Array:
        """By (cell, output)."""
        if self._pvalue is None:
            self._pvalue = self._test()
        return self._pvalue

    def _test(self) -> Array:
        moments, empirical, live = self._moments, self._empirical, self._live
        if self._plan.rows_are_units or not live.any():
            # The larger of two estimates of Λ, direction by direction. The empirical one is too
            # small for skewed controls on a small side, and the permutation one is unreliable
            # where sets nearly coincide. Either fault would raise false alarms.
            excess = positive_part(moments.permutation_lambda() - empirical, diagonal(empirical))
            return centred_pvalue(
                moments.contrast, (empirical + excess) * self._plan.rows_are_units
            )
        if self.pending is not None:
            self.take(self._plan.total(self.pending))
        ids, values = self._gatherer.scores(self._gathered)
        covariance = Scores(ids, values.reshape(*live.shape, -1)).covariance()
        if self._plan.reweighting is not None and self._gathered.gradient is not None:
            gradient = self._gathered.gradient.reshape(*live.shape, -1)
            covariance += self._plan.reweighting.slack(gradient) * (covariance != 0)
        return centred_pvalue(moments.contrast, covariance, self._df)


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
