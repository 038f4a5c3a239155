"""Differences between the estimates along one dim.

Where intervals are lopsided, as those of rare shares are, a standard error says too little: that of
0 in 10 is zero. So each end of the difference's interval combines the two arms a and b that point
its way, as √(a² + b² − 2ρab). This is Newcombe's (1998) interval for shares, which Zou and Donner
(2008) extended to any estimates.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._errors import CamError, listing, warn
from pandas_cam._results.joint import Flat, arm_lengths, is_lopsided
from pandas_cam._results.transform import derive
from pandas_cam._results.wald import with_pairs
from pandas_cam._variance.spread import Arms, Spread

MAX_COMPARISONS = 1_000_000
_QUANTILES = "quantile", "median"


def compare(
    result: xr.Dataset | xr.DataArray, dim: Hashable, reference: Any, adjust: str | None
) -> xr.Dataset:
    from scipy.sparse import csr_array

    source = Flat(result, "compare")
    estimate, dim = source.estimate, _find_dim(source.estimate, dim)
    labels = estimate.get_index(dim)
    size, others = len(labels), estimate.size // max(len(labels), 1)
    if size < 2:
        raise CamError(
            f"compare() needs two or more estimates along {dim!r}, and there are {size}."
        )
    if reference is not None:
        first = _position(estimate, dim, reference)
        earlier, later = np.full(size - 1, first), np.delete(np.arange(size), first)
    elif size * (size - 1) // 2 * others > MAX_COMPARISONS:
        raise CamError(
            f"{dim!r} has {size:,} labels, too many to pair. Give compare() a reference=."
        )
    else:
        earlier, later = np.triu_indices(size, 1)

    # Coordinates along the dim describe single estimates, and not their differences.
    along = [name for name, coord in estimate.coords.items() if dim in coord.dims]
    places = estimate.copy(data=np.arange(estimate.size).reshape(estimate.shape)).drop_vars(along)
    name = "comparison"
    while name in places.coords or name in places.dims:
        name += "_"
    plus, minus = (places.isel({dim: side}).rename({dim: name}) for side in (later, earlier))
    text = (
        labels.astype(str)
        if type(labels) not in (pd.MultiIndex, xr.CFTimeIndex)
        else map(str, labels)
    )
    text = [f"({label})" if " - " in label else label for label in text]
    like = plus.assign_coords(
        {name: [f"{text[b]} - {text[a]}" for a, b in zip(earlier, later, strict=True)]}
    )

    pairs = np.column_stack([plus.values.ravel(), minus.values.ravel()])
    entries = np.tile([1.0, -1.0], len(pairs)), pairs.flatten(), 2 * np.arange(len(pairs) + 1)
    jacobian = csr_array(entries, (len(pairs), estimate.size))
    values = np.array([jacobian @ source.field(name) for name in ("estimate", "cc_estimate")])
    differences = derive(source, like, values, [jacobian, jacobian], dim)
    spread = Spread(*(differences[name].values for name in ("se", "ci_df", "ci_scale")))
    # Two estimates that are equal without fail show no difference.
    pvalue = np.where(
        (spread.se == 0) & (differences["estimate"] == 0),
        1.0,
        spread.pvalue(differences["estimate"].values),
    )
    differences["pvalue"] = like.dims, pvalue
    differences = with_arms(source, pairs, differences)
    source.check_precision()
    if "estimate_cov" not in differences and len(later) > 1:
        differences = with_pairs(differences, pairs, source.covariances(dim)[0])
    differences.attrs.pop("null", None)
    if adjust is not None:
        differences["pvalue"] = (
            like.dims,
            _adjusted(differences["pvalue"].values, adjust, source.level),
        )
        differences.attrs["adjust"] = adjust
    differences.attrs["derived"] = f"difference in {differences.attrs.get('derived', '')}".strip()
    for field in ("estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se"):
        differences[field].attrs = dict(estimate.attrs)
    return differences


def _adjusted(pvalues: Array, method: str, level: float) -> Array:
    """All the comparisons that have a p-value make up the family."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise CamError(
            f"adjust must be one of statsmodels' methods, such as 'holm', 'bonferroni' or "
            f"'fdr_bh', not {method!r}."
        )
    adjusted, known = pvalues.copy(), ~np.isnan(pvalues)
    if known.any():
        with np.errstate(all="ignore"):
            adjusted[known] = multipletests(pvalues[known], 1 - level, method)[1]
    return adjusted


def _find_dim(estimate: xr.DataArray, dim: Hashable) -> Hashable:
    """The dim with this name, or that of the column with this label."""
    if dim is None and estimate.ndim == 1:
        return estimate.dims[0]
    for names in (estimate.dims, [estimate[d].attrs.get("long_name") for d in estimate.dims]):
        if dim is not None and str(dim) in map(str, names):
            return estimate.dims[[*map(str, names)].index(str(dim))]
    if not estimate.dims:
        raise CamError("compare() needs several estimates. Use groupby, or a list of columns.")
    raise CamError(f"compare() needs one of the dims {listing(estimate.dims)}, not {dim!r}.")


def _position(estimate: xr.DataArray, dim: Hashable, label: Any) -> int:
    labels = estimate.get_index(dim)
    # A label that netCDF cannot hold, such as an interval, is kept as text.
    for key in (label, str(label)):
        try:
            (position,) = np.ravel(np.arange(len(labels))[labels.get_loc(key)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            continue
        return int(position)
    raise CamError(
        f"reference={label!r} must be one label of {dim!r}, which has {listing(labels.tolist())}."
    )


def with_arms(source: Flat, pairs: Array, differences: xr.Dataset) -> xr.Dataset:
    """The ``differences`` of these pairs (pair, plus or minus), with intervals from the arms."""
    lengths, critical = arm_lengths(source)
    kinds = source.field("function", source.result.attrs.get("statistic", ""))
    tied = (lengths == 0).any(axis=0) & np.isin(kinds, _QUANTILES)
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
