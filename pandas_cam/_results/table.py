"""A result as a wide DataFrame, shaped and indexed as pandas' own would be.

The attribute ``across`` lists the dims that make the columns, and ``implied`` one that pandas would
not show. The coordinates ``row_order`` and ``column_order`` are 0 for an entry that it would omit.
"""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import ROUNDING, Array
from pandas_cam._axes import pandas_index
from pandas_cam._errors import CamError, listing
from pandas_cam._results.summary import as_dataset, is_balance, is_patterns, is_test, summarise

# The dims whose labels have no name in pandas.
_UNNAMED = "variable", "other", "statistic", "quantile"
_WHOLE = "count", "size", "sum of integers"


def tabulate(result: xr.Dataset | xr.DataArray, template: str | None) -> pd.DataFrame:
    if isinstance(result, xr.Dataset) and is_test(result):
        fields = ["statistic", "df", "pvalue"]
    else:
        result = as_dataset(result, "table() works")
        fields = ["before", "after"] if is_balance(result) else ["estimate"]
        fields = ["n"] if is_patterns(result) else fields
    if template is not None:
        return _pivot(result, _formatted(result, result[fields[0]], template))
    if fields != ["estimate"]:
        return pd.concat([_pivot(result, result[name]) for name in fields], axis=1)
    return _pivot(result, result["estimate"])


def _formatted(result: xr.Dataset, like: xr.DataArray, template: str) -> xr.DataArray:
    fields = {
        str(name): each.set_dims(like.sizes).values.ravel()
        for name, each in result.variables.items()
        if set(each.dims) <= set(like.dims)
    }
    texts = np.full(like.size, "", object)
    try:
        for place in np.flatnonzero(like.notnull()):
            texts[place] = template.format(**{name: each[place] for name, each in fields.items()})
    except (LookupError, ValueError, AttributeError) as error:
        shown = [name for name in summarise(result) if name in fields]
        raise CamError(
            f"table() cannot fill the template {template!r} ({type(error).__name__}: {error}). "
            f"Write it as '{{estimate:.1f}} ({{se:.1f}})', with any of {listing(shown, 20)}."
        ) from None
    return like.copy(data=texts.reshape(like.shape))


def _pivot(result: xr.Dataset, values: xr.DataArray) -> pd.DataFrame:
    attrs, dims = result.attrs, list(map(str, values.dims))
    usual = ["other"] if "other" in dims else ["variable"] * (len(dims) > 1)
    across = json.loads(attrs["across"]) if "across" in attrs else usual
    across = [dim for dim in across if dim in dims]
    down = [dim for dim in dims if dim not in across]
    sizes = {dim: values.sizes[dim] for dim in down + across}
    shape = [math.prod(map(sizes.__getitem__, side)) for side in (down, across)]

    def matrix(name: str, default: Any) -> Array:
        variable = values.coords.variables.get(name, xr.Variable((), default))
        return variable.set_dims(sizes).values.reshape(shape)

    # A lone row or column is named after the one column that was estimated, if there is such.
    lone = values.name == "estimate" and "formula" not in attrs
    lone &= not {"variable", "category"} & {*dims}
    name = str(attrs.get("columns", "estimate")) if lone else values.name
    index = _index(values, down) if down else pd.Index([attrs.get("tested", name)])
    columns = _index(values, across) if across else pd.Index([name if down else values.name])
    table = pd.DataFrame(values.transpose(*down, *across).values.reshape(shape), index, columns)
    whole = np.isin(matrix("function", ""), _WHOLE).all(axis=0) & (values.dtype.kind == "f")
    for place in np.flatnonzero(whole):
        if np.allclose(column := table.iloc[:, place], column.round(), ROUNDING, 0):
            table.isetitem(place, column.round().astype(np.int64))
    row_order, column_order = matrix("row_order", 1), matrix("column_order", 1)
    order = row_order + column_order / (column_order.max() + 1)
    order = np.where(row_order * column_order > 0, order, np.inf)
    for axis in 0, 1:
        first = order.min(axis=1 - axis)
        table = table.take(np.argsort(first, kind="stable")[: np.isfinite(first).sum()], axis)
        labels, listed = table.axes[axis], (down, across)[axis]
        if len(listed) > 1 and (implied := attrs.get("implied", "")) in listed:
            shorter = labels.droplevel(listed.index(implied))
            table = table.set_axis(shorter if shorter.is_unique else labels, axis=axis)
    return table


def _index(values: xr.DataArray, dims: list[str]) -> pd.Index:
    levels = [
        pandas_index(index.rename(None if dim in _UNNAMED else dim), values[dim].attrs)
        for dim, index in ((dim, values.get_index(dim).to_flat_index()) for dim in dims)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
