"""Differences between estimates whose intervals are lopsided, as those of rare shares are.

A standard error says too little there: that of 0 in 10 is zero. So each end of the difference's
interval combines the two arms a and b that point its way, as √(a² + b² − 2ρab). This is Newcombe's
(1998) interval for shares, which Zou and Donner (2008) extended to any estimates.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._errors import warn
from pandas_cam._results.joint import Flat
from pandas_cam._variance.spread import Arms, Spread

# An arm that differs from the symmetric one by less than this share of it is that arm, rounded.
_SAME = 1e-5
_QUANTILES = "quantile", "median"


def arm_lengths(source: Flat) -> tuple[Array, Array]:
    """Each estimate's lower and upper arm (2, estimate), and the critical value behind them."""
    spread = Spread(*map(source.field, ("se", "ci_df", "ci_scale"), (np.nan, np.inf, 1.0)))
    critical = spread.critical(source.level)
    lengths = np.abs(
        np.array([source.field("ci_low"), source.field("ci_high")]) - source.field("estimate")
    )
    return np.where(np.isfinite(lengths), lengths, critical * spread.se), critical


def is_lopsided(source: Flat, by: float = _SAME) -> Array:
    """Which estimates have an arm that differs from critical value × se ``by`` this share."""
    lengths, critical = arm_lengths(source)
    symmetric = critical * source.field("se")
    rounding = source.resolution * (2 + critical)
    return np.asarray((np.abs(lengths - symmetric) > by * symmetric + rounding).any(axis=0))


def with_arms(source: Flat, pairs: Array, differences: xr.Dataset) -> xr.Dataset:
    """The ``differences`` of these pairs (pair, plus or minus), with intervals from the arms."""
    lengths, critical = arm_lengths(source)
    tied = (lengths == 0).any(axis=0) & (source.result.attrs.get("statistic") in _QUANTILES)
    if not len(chosen := np.flatnonzero((is_lopsided(source) | tied)[pairs].any(axis=1))):
        _check_arms_were_kept(source)
        return differences
    result, sides = Flat(differences, "compare"), pairs[chosen].T
    estimate, *rest = (
        result.field(name)[chosen] for name in ("estimate", "se", "ci_df", "ci_scale")
    )
    spread, tied = Spread(*rest), tied[sides].any(axis=0)
    lengths, se = lengths[:, sides], source.field("se")[sides]
    arms = Arms.of(lengths, se, critical[sides])
    rho = divide((se**2).sum(axis=0) - spread.se**2, 2 * se.prod(axis=0)).clip(-1, 1)

    # Among ties an end jumps from value to value, so it is known at the result's own level alone.
    rho, level = np.where(tied, np.minimum(rho, 0), rho), spread.critical(source.level)

    def margins(z: Array) -> Array:
        stepped = lengths * np.maximum(z / level, 1.0)
        lower, upper = np.where(tied, stepped, arms.at(z, skewed=True))
        a, b = np.array([lower[0], upper[0]]), np.array([upper[1], lower[1]])
        return np.sqrt(np.maximum(a**2 + b**2 - 2 * rho * a * b, 0.0))

    z = _reaching(lambda z: np.choose(estimate < 0, margins(z)), np.abs(estimate))
    pvalue = spread._replace(se=np.ones(len(z))).pvalue(z)
    if (tied & (pvalue < 1 - source.level)).any():
        warn(
            f"Some of these quantiles are tied, so a p-value below {1 - source.level:.2g} says "
            "only that it lies below. For another threshold estimate again with level=, or compare "
            "the shares at or below a value."
        )
    below, above = margins(level)
    changed = {"ci_low": estimate - below, "ci_high": estimate + above, "pvalue": pvalue}
    for name, values in changed.items():
        field = result.field(name).copy()
        field[chosen] = np.where(np.isnan(spread.se + level), np.nan, values)
        differences[name] = result.estimate.dims, field.reshape(result.estimate.shape)
    return differences


def _reaching(margin: Callable[[Array], Array], distance: Array) -> Array:
    """The z at which a margin reaches the distance, by bisection of its logarithm."""
    logarithm = np.zeros(len(distance))
    for step in 16 * 0.5 ** np.arange(48):
        logarithm += np.where(margin(np.exp(logarithm)) < distance * (1 - ROUNDING), step, -step)
    return np.exp(logarithm)


def _check_arms_were_kept(source: Flat) -> None:
    """Warn if the intervals were dropped from what may be rare shares, or tied quantiles."""
    estimate, statistic = source.field("estimate"), source.result.attrs.get("statistic")
    if ("ci_low" in source.result and "ci_high" in source.result) or np.isnan(estimate).all():
        return
    shares = statistic in ("mean", "proportions") and not ((estimate < 0) | (estimate > 1)).any()
    near_bound = (np.minimum(estimate, 1 - estimate) <= 3 * source.field("se")).any()
    if (shares and near_bound) or statistic in _QUANTILES:
        warn(
            "Without ci_low and ci_high, a difference of rare shares or of tied quantiles gets too "
            "short an interval. Compare first, and select the fields afterwards."
        )
