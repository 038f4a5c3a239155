"""From influences and a design to a covariance, degrees of freedom, intervals and p-values."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from pandas_cam._core.blocks import Block
from pandas_cam._core.design import Design
from pandas_cam._core.gamma import Gamma
from pandas_cam._core.influence import RowInfluence
from pandas_cam._core.linalg import cross, diagonal, divide, outer
from pandas_cam._core.plan import Plan
from pandas_cam._typing import Array

# The t distribution is normal by here, and SciPy needs a finite number.
_MAX_DF = 1e12


class Spread(NamedTuple):
    """The uncertainty of some outputs: (cell, output, output) and (cell, output)."""

    covariance: Array
    df: Array

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(diagonal(self.covariance), 0.0))

    def scaled(self, factor: Array) -> "Spread":
        return self._replace(covariance=self.covariance * outer(factor, factor))

    def where(self, kept: Array, other: "Spread") -> "Spread":
        """With the other's variances and degrees of freedom, except in the ``kept`` outputs."""
        if kept.all():
            return self
        scaled = self.with_variance(diagonal(other.covariance), ~kept).covariance
        covariance = np.where(outer(~kept, ~kept), other.covariance, scaled)
        return Spread(covariance, np.where(kept, self.df, other.df))

    def with_variance(self, variance: Array | float, where: Array) -> "Spread":
        """With these variances in some outputs, and the same correlations."""
        if not where.any():
            return self
        ratio = divide(np.maximum(variance, 0.0), diagonal(self.covariance))
        return self.scaled(np.where(where, np.sqrt(ratio), 1.0))


def critical_value(df: Array | float, level: float) -> Array:
    return stdtrit(np.clip(df, 1.0, _MAX_DF), 0.5 + level / 2)


def pvalue(estimate: Array, se: Array, df: Array) -> Array:
    """The two-sided t test of zero."""
    return 2 * stdtr(np.clip(df, 1.0, _MAX_DF), -divide(np.abs(estimate), se, fill=np.inf))


def measure(
    plan: Plan, design: Design, influence: RowInfluence, gamma: Gamma
) -> tuple[Spread, Spread]:
    """The spread of the estimate, and that of the baseline."""
    sets = plan.sets
    inflation = np.sqrt(1 + gamma.optimism / np.maximum(sets.n_baseline[:, None], 1))
    cc_df = np.broadcast_to(design.df, gamma.values.shape[:2])
    if not plan.streams:
        near, far, base = influence(plan.whole)
        own = plan.total_influence(near, far) * inflation[..., None]
        base = plan.total_influence(base, np.zeros_like(base))
        return Spread(design.covariance(own), cc_df), Spread(design.covariance(base), cc_df)

    def squares(block: Block) -> tuple[Array, ...]:
        present = block.has_near, block.has_far, block.has_near
        return tuple(
            cross(block.counted(values), values) if there else np.zeros((*cc_df.shape, 1))
            for values, there in zip(influence(block), present, strict=True)
        )

    near, far, base = (plan.condensed if influence.linear else plan).total(squares)
    factor = np.expand_dims(design.factor, -1)
    near = near * factor * outer(inflation, inflation)
    # Satterthwaite, on shares so that no unit of measurement can overflow.
    share = divide(diagonal(near), diagonal(near + far), fill=1.0)
    near_df = np.maximum(design.df - gamma.df_used, 1.0)
    df = 1 / (share**2 / near_df + (1 - share) ** 2 / np.maximum(sets.n_other[:, None] - 1, 1))
    return Spread(near + far, df), Spread(base * factor, cc_df)
