"""The test that the contrasts have mean zero, as they do under MCAR or under the right weights.

Its statistic is c′Λ⁺c, against χ², or against Hotelling's T² if Λ has few degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from pandas_cam._arrays import Array, apply, diagonal, divide, inverse_root, positive_part, rank_of
from pandas_cam._cam.baseline import Controls, linear_controls
from pandas_cam._cam.contrasts import Moments, tally
from pandas_cam._cam.influence import ThroughWeights, through_weights
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.design import Design, Scores

# Balancing leaves a contrast almost no variance. An imbalance that is small beside this share of
# its variance before that cannot move the estimate, so it must not fail the test.
_HARMLESS = 0.1


@dataclass
class _Sums:
    """The rows' influences on the contrasts, added up as the design needs them."""

    design: Design
    controls: Controls
    refitted: Callable[[Block], Array]
    moments: Moments
    live: Array
    # Whether both sides are centred on their common mean, as under the hypothesis.
    common_mean: bool
    weights: ThroughWeights | None = None

    def __call__(self, block: Block) -> Any:
        total = np.add(*self._sides(block))
        labels = None if self.design.independent else block.labels
        return self.design.gather(self.weights(block, total) if self.weights else total, labels)

    def by_weight(self, block: Block) -> tuple[Array, Array, Array]:
        """See ``through_weights``."""
        centred = block.kept(self.controls.by_pattern) - self.moments.pooled_mean[..., None, None]
        terms = block.split(centred) * self._per_complete[..., None]
        return *self._sides(block), terms.reshape(len(terms), self.live[0].size, *terms.shape[-2:])

    @property
    def _per_complete(self) -> Array:
        return divide(self.live, self.moments.complete_side.weight[..., 1:])[..., None]

    def _sides(self, block: Block) -> tuple[Array, Array]:
        """Each side's influences on the contrasts, as (cell, output × set, row)."""
        moments, live, centre = self.moments, self.live, self.moments.pooled_mean[..., None]
        complete = incomplete = np.broadcast_to(0.0, (*live.shape, block.baseline.shape[1]))
        if block.has_complete:
            complete = (
                (self.refitted(block) - centre) * self._per_complete * block.complete_side[:, None]
            )
        if block.has_incomplete:
            centre = centre if self.common_mean else moments.incomplete_side.mean[..., None]
            per_incomplete = divide(live, moments.incomplete_side.weight)[..., None]
            incomplete = (
                (centre - self.controls.incomplete_side(block))
                * per_incomplete
                * block.incomplete_side[:, None]
            )
        flat = len(live), live[0].size, block.baseline.shape[1]
        return complete.reshape(flat), incomplete.reshape(flat)


class BalanceTest:
    """With a design or a response model it needs a pass over the rows, which others may share."""

    def __init__(
        self,
        plan: Plan,
        controls: Controls,
        moments: Moments,
        refitted: Callable[[Block], Array] | None = None,
    ) -> None:
        """``refitted`` adds each complete row's pull on the outcome model to its controls."""
        self._plan, self._moments = plan, moments
        self._empirical, self._permutation = moments.null_lambdas()
        self._live = diagonal(self._empirical) > 0
        # Weights that the caller did not ask for count as fixed, which errs toward a large p-value.
        self._plain = plan.data.rows.design.independent and plan.response is None
        self._plain |= plan.complete_cases is not None
        self._pvalue: Array | None = None
        # What it has yet to add up over the blocks, which ``measure`` does with its own sums.
        self.pending: _Sums | None = None
        self.gathered: Any = None
        if not self._plain and self._live.any():
            design, self._df = plan.design().for_test()
            moving = plan.options.gamma is None and plan.response is None
            refitted = refitted or controls.complete_side
            self.pending = _Sums(design, controls, refitted, moments, self._live, moving)

    @property
    def pvalue(self) -> Array:
        """By (cell, output)."""
        if self._pvalue is None:
            self._pvalue = self._test()
        return self._pvalue

    def _test(self) -> Array:
        """Λ comes from the moments if the rows are independent and unweighted, and else from
        influences.
        """
        moments, empirical, live = self._moments, self._empirical, self._live
        if not live.any():
            return np.full(live.shape[:2], np.nan)
        if self._plain:
            # The larger of two estimates of Λ, direction by direction. The empirical one is too
            # small for skewed controls on a small side, and the permutation one is unreliable
            # where sets nearly coincide. Either fault would raise false alarms.
            excess = positive_part(self._permutation - empirical, diagonal(empirical))
            return centred_pvalue(moments.contrast, empirical + excess)
        sums = self.pending
        assert sums is not None
        if self.gathered is None:
            (sums.weights,) = through_weights(self._plan, [sums.by_weight])
            self.gathered = self._plan.total(sums)
        ids, values = sums.design.scores_from(self.gathered)
        covariance = Scores(ids, values.reshape(*live.shape, -1)).covariance()
        if sums.weights is not None:
            gradient = sums.weights.gradient.reshape(*live.shape, -1)
            covariance += sums.weights.response.slack(gradient) * (covariance != 0)
            covariance += empirical * _HARMLESS * sums.weights.response.augmented
        return centred_pvalue(moments.contrast, covariance, self._df)


def predictions_pvalue(plan: Plan) -> Array:
    """The test (cell) that linear predictions of the analysis variables are alike on both sides."""
    layout = plan.data.layout.with_roles(plan.data.layout.with_role("input"), "feature")
    targets = [i for column in dict.fromkeys(layout.analysis) for i in layout.encoding(column)]
    plan, model = fit_outcome_model(plan.with_data(layout=layout, cross_fitted=True), targets)
    controls = linear_controls(model)
    return bonferroni(BalanceTest(plan, controls, tally(plan, controls)).pvalue)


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
