"""Standard errors as sums of squared influences, and the test that contrasts are centred."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pandas_cam._core.blocks import Block
from pandas_cam._core.contrasts import Moments, Terms, Weights
from pandas_cam._core.linalg import (
    apply,
    cross,
    diagonal,
    divide,
    inverse_root,
    positive_part,
    rank_of,
)
from pandas_cam._core.plan import Plan
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array

_MAX_LEVERAGE = 0.8
# With this many rows for each fitted number, leverage moves a standard error by under 0.05%.
NEGLIGIBLE_LEVERAGE = 1000


class Spread(NamedTuple):
    variance: Array
    df: Array
    # The covariance of the contrasts, for the test.
    contrasts: Array


class Units:
    """The independent units behind a variance: rows, or clusters."""

    def __init__(self, plan: Plan, parameters: int = 1) -> None:
        self._propensity, self._clusters = plan.propensity, plan.clusters
        rows = plan.sets.n_baseline[:, None].astype(float)
        self.near, self.far = rows, plan.sets.n_other[:, None].astype(float)
        self.df = rows - parameters
        if self._clusters is not None:
            block = plan.whole
            sides = block.base[0] > 0, plan.real_rows
            self.near, self.far = (np.array([[len(np.unique(self._clusters[s]))]]) for s in sides)
            self.df = self.near - 1.0
            if self.near < 2:
                raise NotEstimableError(
                    f"The complete rows all have one value of cluster={plan.options.cluster!r}. "
                    "A standard error needs at least two clusters.",
                    plan.sets.n_baseline[0],
                )
        # The usual small-sample factor: n/(n - k), times G/(G - 1) for clusters.
        self.factor = divide(self.near, self.near - 1) * divide(rows - 1, rows - parameters)

    def combine(self, near: Array, far: Array) -> Array:
        """Per-row influences from both sides, as one influence per unit."""
        total = near + far if self._propensity is None else self._propensity.adjust(near, far)
        if self._clusters is None:
            return total
        from scipy.sparse import csr_array

        rows = len(self._clusters)
        members = csr_array((np.ones(rows), (self._clusters, np.arange(rows))))
        sums = (members @ total.reshape(-1, rows).T).T
        return sums.reshape(*total.shape[:-1], members.shape[0])


def spread(
    plan: Plan,
    terms: Callable[[Block], Terms],
    moments: Moments,
    weights: Weights,
    units: Units,
    optimism: Array | float,
) -> tuple[Spread, Array]:
    """The variance of the estimate, and that of the baseline."""
    near_mean, gamma, root = moments.near.mean[..., None], weights.gamma, weights.root
    per_near, per_far = (divide(1.0, side.weight) for side in (moments.near, moments.far))
    # An estimated γ moves with the sides' sizes. That matters when a contrast is not zero,
    # and amounts to centring both sides on their common mean.
    moving = plan.options.gamma is None and plan.propensity is None
    gap = moments.contrast * moving
    far_centre = (moments.far.mean + gap * moments.near_share)[..., None]
    near_lift = gamma * gap * moments.near_share * per_near[..., 1:]

    if plan.sets.n_baseline.min() > 2 * NEGLIGIBLE_LEVERAGE * gamma.shape[-1]:
        root = None

    def on_near(block: Block, values: Terms) -> tuple[Array, Array, Array]:
        """The estimate's influences, the baseline's, and the centred controls."""
        base = (values.influence - near_mean[:, :, 0]) * block.base[:, None]
        base *= per_near[..., :1]
        near = values.near - near_mean[:, :, 1:]
        near *= block.near[:, None]
        own = base - _weighted(gamma * per_near[..., 1:], near)
        if root is not None:
            fitted = near
            if values.fitted is not None:
                fitted = (values.fitted - near_mean[:, :, 1:]) * block.near[:, None]
            whitened = (root * per_near[..., None, 1:]) @ fitted
            leverage = np.einsum("gqkn,gqkn->gqn", whitened, whitened)
            own /= 1 - np.minimum(leverage, _MAX_LEVERAGE)
        own += _weighted(near_lift, block.near[:, None])
        if values.leverage is not None:
            left = 1 - np.minimum(values.leverage, _MAX_LEVERAGE)
            own, base = own / left, base / left
        return own, base, near

    def on_far(block: Block, values: Terms) -> tuple[Array, Array]:
        far = values.far - far_centre
        far *= block.far[:, None]
        return _weighted(gamma * per_far, far), far

    if plan.independent:

        def squares(block: Block) -> tuple[Array, ...]:
            values, nothing = terms(block), np.zeros((*gamma.shape[:2], 1))
            near = on_near(block, values)[:2] if block.has_near else (nothing, nothing)
            far = on_far(block, values)[0] if block.has_far else nothing
            return tuple(
                np.einsum("gqn,gqn->gq", block.counted(side), side) for side in (*near, far)
            )

        near_part, baseline, far_part = plan.total(squares)
        near_part = near_part * units.factor * optimism
        variance = near_part + far_part
        near_df = np.maximum(units.df - weights.spent, 1.0)
        # Satterthwaite, on shares so that no unit of measurement can overflow.
        share = divide(near_part, variance, fill=1.0)
        df = 1 / (share**2 / near_df + (1 - share) ** 2 / np.maximum(units.far - 1, 1))
        return Spread(variance, df, pooled_covariance(moments)), baseline * units.factor

    values = terms(plan.whole)
    (own, base, near), (other, far) = on_near(plan.whole, values), on_far(plan.whole, values)
    variance = (units.combine(own, other) ** 2).sum(axis=-1) * units.factor * optimism
    baseline = (units.combine(base, np.zeros_like(base)) ** 2).sum(axis=-1) * units.factor
    # Centred on the common mean, as under the hypothesis.
    common = moments.contrast * (1 - moments.near_share) * (not plan.options.doubly_robust)
    near = (near + common[..., None] * plan.whole.near[:, None]) * per_near[..., 1:, None]
    contrasts = units.combine(near, -far * per_far[..., None])
    contrasts *= diagonal(moments.empirical_lambda())[..., None] > 0
    df = np.broadcast_to(np.maximum(units.df, 1.0), variance.shape)
    return Spread(variance, df, cross(contrasts, contrasts)), baseline


def _weighted(weights: Array, controls: Array) -> Array:
    if weights.shape[-1] == 1:
        return weights * controls[:, :, 0]
    return (weights[:, :, None] @ controls)[:, :, 0]


def pooled_covariance(moments: Moments) -> Array:
    """The larger of two estimates of Λ, direction by direction.

    The empirical one is too small for skewed controls on a small side, and the permutation
    one is unreliable where sets nearly coincide. Either fault would raise false alarms.
    """
    empirical = moments.empirical_lambda()
    return empirical + positive_part(moments.permutation_lambda() - empirical, diagonal(empirical))


def centred_pvalue(contrast: Array, covariance: Array) -> Array:
    """The χ² test that the contrasts have mean zero. NaN where there are none."""
    root = inverse_root(covariance)
    df = rank_of(root)
    statistic = (apply(root, contrast) ** 2).sum(axis=-1)
    return np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan)
