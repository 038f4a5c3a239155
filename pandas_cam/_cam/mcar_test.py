"""The test that the contrasts have mean zero, as they do under MCAR or under the right weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.contrasts import Moments, tally
from pandas_cam._cam.controls import Controls, linear_controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import apply, diagonal, divide, inverse_root, positive_part, rank_of
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._typing import Array
from pandas_cam._variance.scores import Scores
from pandas_cam._variance.through_weights import through_weights

# Balancing leaves a contrast almost no variance. An imbalance that is small beside this share of
# its variance before that cannot move the estimate, so it must not fail the test.
_HARMLESS = 0.1


class BalanceTest:
    """With a design or a response model it needs a pass over the rows, which others may share."""

    def __init__(
        self,
        plan: Plan,
        controls: Controls,
        moments: Moments,
        refitted: Callable[[Block], Array] | None = None,
    ) -> None:
        """``refitted`` gives the near controls, with each row's pull on the outcome model."""
        self._plan, self._moments, self._empirical = plan, moments, moments.empirical_lambda()
        # Weights that the caller did not ask for are not tested. The rows are, without them.
        self._live = (diagonal(self._empirical) > 0) & (plan.complete_cases is None)
        self._plain = plan.rows.design.independent and plan.response is None
        self._pvalue: Array | None = None
        # What it has yet to add up over the blocks; whoever does so hands it to ``take``.
        self.pending: Callable[[Block], Any] | None = None
        if not self._plain and self._live.any():
            self._design, self._df = plan.design().for_test()
            self.pending = self._by_block(controls, refitted or controls.near)

    def _by_block(self, controls: Controls, near_controls: Callable[[Block], Array]) -> Callable:
        plan, moments, live, design = self._plan, self._moments, self._live, self._design
        # Centred on the common mean, as under the hypothesis.
        centre = moments.pooled_mean[..., None]
        moving = plan.options.gamma is None and plan.response is None
        far_centre = centre if moving else moments.far.mean[..., None]
        per_near = divide(live, moments.near.weight[..., 1:])[..., None]
        per_far = divide(live, moments.far.weight)[..., None]

        def sides(block: Block) -> tuple[Array, Array]:
            near = far = np.broadcast_to(0.0, (*live.shape, block.base.shape[1]))
            if block.has_near:
                near = (near_controls(block) - centre) * per_near * block.near[:, None]
            if block.has_far:
                far = (far_centre - controls.far(block)) * per_far * block.far[:, None]
            flat = len(live), live[0].size, block.base.shape[1]
            return near.reshape(flat), far.reshape(flat)

        def parts(block: Block) -> tuple[Array, Array, Array]:
            terms = block.split(block.kept(controls.by_pattern) - centre[..., None])
            terms = terms * per_near[..., None]
            return *block.kept(sides), terms.reshape(len(live), live[0].size, *terms.shape[-2:])

        self._weights = weights = through_weights(plan, parts)

        def summarise(block: Block) -> Any:
            total = np.add(*block.kept(sides))
            labels = None if design.independent else block.labels
            return design.gather(weights(block, total) if weights else total, labels)

        return summarise

    def take(self, gathered: Any) -> None:
        self._gathered, self.pending = gathered, None

    @property
    def pvalue(self) -> Array:
        """By (cell, output)."""
        if self._pvalue is None:
            self._pvalue = self._test()
        return self._pvalue

    def _test(self) -> Array:
        moments, empirical, live = self._moments, self._empirical, self._live
        if not live.any():
            return np.full(live.shape[:2], np.nan)
        if self._plain:
            # The larger of two estimates of Λ, direction by direction. The empirical one is too
            # small for skewed controls on a small side, and the permutation one is unreliable
            # where sets nearly coincide. Either fault would raise false alarms.
            excess = positive_part(moments.permutation_lambda() - empirical, diagonal(empirical))
            return centred_pvalue(moments.contrast, empirical + excess)
        if self.pending is not None:
            self.take(self._plan.total(self.pending))
        ids, values = self._design.scores_from(self._gathered)
        covariance = Scores(ids, values.reshape(*live.shape, -1)).covariance()
        if self._weights is not None:
            gradient = self._weights.gradient.reshape(*live.shape, -1)
            covariance += self._weights.response.slack(gradient) * (covariance != 0)
            covariance += empirical * (0.0 if self._plan.options.classic else _HARMLESS)
        return centred_pvalue(moments.contrast, covariance, self._df)


def predictions_pvalue(plan: Plan) -> Array:
    """The test (cell) that linear predictions of the analysis variables are alike on both sides."""
    layout = plan.layout.with_roles(plan.layout.with_role("input"), "feature")
    targets = [i for column in dict.fromkeys(layout.own) for i in layout.encoding(column)]
    plan, model = fit_outcome_model(replace(plan, layout=layout, cross_fitted=True), targets)
    controls, shape = linear_controls(model), (plan.rows.cells, len(targets), 1)
    moments = tally(plan, lambda block: np.zeros(shape), controls)
    return bonferroni(BalanceTest(plan, controls, moments).pvalue)


def bonferroni(pvalues: Array) -> Array:
    """One p-value for all along the last axis; NaN if none was tested."""
    least = np.fmin.reduce(pvalues, axis=-1, initial=np.nan)
    return np.minimum(least * (~np.isnan(pvalues)).sum(axis=-1), 1.0)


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
