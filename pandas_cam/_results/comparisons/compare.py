"""Differences between the estimates along one dim."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, listing
from pandas_cam._results.comparisons.lopsided import with_arms
from pandas_cam._results.comparisons.wald import with_pairs
from pandas_cam._results.joint import Flat
from pandas_cam._results.transform import derive
from pandas_cam._variance.spread import Spread

MAX_COMPARISONS = 1_000_000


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
