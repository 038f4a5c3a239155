"""Several statistics of several columns, named as pandas' ``agg`` takes them."""

import json
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.source import Call, Source
from pandas_cam._axes import coordinate
from pandas_cam._contract.statistic import Statistic
from pandas_cam._errors import CamError, listing
from pandas_cam._input.reader import is_label
from pandas_cam._options import parse_options
from pandas_cam._statistics.bootstrap import N_BOOT, Bootstrapped
from pandas_cam._statistics.moments import Mean, StandardDeviation, Variance
from pandas_cam._statistics.quantile import Median
from pandas_cam._statistics.totals import Sum

_STATISTICS: dict[str, Callable[[Hashable], Statistic]] = {
    "mean": Mean, "median": Median, "quantile": Median, "sum": Sum, "var": Variance,
    "std": StandardDeviation,
}  # fmt: skip
_COUNTS = "count", "size"
_SYNONYMS: dict[Any, str] = {np.mean: "mean", np.median: "median", np.sum: "sum", sum: "sum"}


class Entry(NamedTuple):
    column: Hashable
    label: Hashable
    # A name, or else the caller's own function.
    function: Any


def aggregate(
    source: Source, func: Any, named: dict, columns: Any, aux: Any, keywords: Mapping
) -> xr.Dataset:
    """``columns`` are those that were selected, if any were."""
    options = source.options(aux, keywords)
    selected = source.numeric_columns(options) if columns is None else source.labels(columns)
    is_series = columns is not None and is_label(columns, source.reader.frame.columns)
    entries, implied = _entries(func, named, selected, is_series)
    estimated = [entry for entry in entries if entry.function not in _COUNTS]
    variables, labels = (list(dict.fromkeys(each)) for each in [*zip(*entries, strict=True)][:2])
    order = np.zeros((len(variables), len(labels)), np.int32)
    places, functions = order.copy(), np.full(order.shape, "", object)
    counted = {}
    for number, entry in enumerate(entries, 1):
        at = variables.index(entry.column), labels.index(entry.label)
        if order[at]:
            raise CamError(f"agg has {entry.label!r} twice for {entry.column!r}. Name each once.")
        order[at], functions[at] = number, "own" if callable(entry.function) else entry.function
        places[at] = estimated.index(entry) if entry in estimated else 0
        if entry.function in (*_COUNTS, "sum"):
            counted[at] = entry
    if not estimated:
        raise CamError("agg needs something to estimate. For counts alone, use patterns or pandas.")
    flat = source.apply(Call([*map(_statistic, estimated)], aux, options, True, True))
    flat = flat.rename({"statistic": "statistic_"} if "statistic" in flat.dims else {})
    dims = "variable", "statistic"
    result = flat.drop_vars(["variable", "units"], errors="ignore").isel(
        variable=xr.Variable(dims, places)
    )
    is_estimated = xr.Variable(dims, ~np.isin(functions, ["", *_COUNTS]))
    if not is_estimated.all():
        along = [name for name, each in result.items() if "statistic" in each.dims]
        result = result.assign(result[along].where(is_estimated))
    source.reader.notes.clear()
    for at, (column, _, function) in counted.items():
        patterns, here = source.patterns([column]), xr.Variable(dims, order == order[at])
        seen = patterns["observed"].all("column") | (function != "count")
        count = (patterns["n"] * seen).sum("pattern").variable
        # The total of no rows is 0, as in pandas.
        for name in "estimate", "cc_estimate":
            result[name] = result[name].where(~here | ((function == "sum") & (count > 0)), count)
        if function == "sum" and source.reader.series(column).dtype.kind in "iub":
            functions[at] = "sum of integers"
    grouped = result["estimate"].ndim > 2
    across = [*dims] if grouped else ["variable"] * (implied != "statistic")
    layout = {"across": json.dumps(across)} | ({"implied": implied} if implied else {})
    result = result.assign_coords(
        variable=coordinate(variables), statistic=coordinate(labels),
        column_order=(dims, order), function=(dims, functions.astype(str)),
    )  # fmt: skip
    result.attrs.pop("q", None)
    result.attrs |= layout | {"statistic": "agg"}
    return result


def _entries(
    func: Any, named: dict, columns: list[Hashable], is_series: bool
) -> tuple[list[Entry], str]:
    """And the dim that pandas would leave out of the labels, if any."""
    if (func is None) == (not named):
        raise TypeError(
            "agg takes statistics such as ['mean', 'std'], or else name=(column, statistic)."
        )
    if named:
        entries = []
        for label, given in named.items():
            pair = (given.column, given.aggfunc) if isinstance(given, pd.NamedAgg) else given
            pair = (columns[0], given) if is_series else pair
            if not (isinstance(pair, tuple) and len(pair) == 2):
                # It may be a misspelt option, for which this has a hint.
                parse_options({label: given})
            entries.append(Entry(pair[0], label, _function(pair[1])))
        return entries, "variable"
    wanted = func if isinstance(func, Mapping) else dict.fromkeys(columns, func)
    entries, listed = [], False
    for column, given in wanted.items():
        listed |= pd.api.types.is_list_like(given)
        functions = list(given) if pd.api.types.is_list_like(given) else [given]
        names = [f if isinstance(f, str) else getattr(f, "__name__", "function") for f in functions]
        lambdas = iter(range(len(names)))
        for name, function in zip(names, functions, strict=True):
            if name == "<lambda>" and names.count(name) > 1:
                name = f"<lambda_{next(lambdas)}>"
            name, function = function if isinstance(function, tuple) else (name, function)
            entries.append(Entry(column, name, _function(function)))
    if not entries:
        raise CamError("agg needs one or more numeric columns, and a statistic of each.")
    return entries, "statistic" if not listed else "variable" * is_series


def _function(given: Any) -> Any:
    function = _SYNONYMS.get(given, given) if isinstance(given, Hashable) else None
    if function in (*_STATISTICS, *_COUNTS) or (
        callable(function) and function not in (min, max, np.min, np.max)
    ):
        return function
    raise CamError(
        f"agg takes {listing([*_STATISTICS, *_COUNTS])} or a function of a Series, and not "
        f"{given!r}. An extreme has no standard error; take a quantile near it."
    )


def _statistic(entry: Entry) -> Statistic:
    column, _, function = entry
    statistic = (
        Bootstrapped(lambda rows: function(rows.iloc[:, 0]), [column], N_BOOT, True, None)
        if callable(function)
        else _STATISTICS[function](column)
    )
    statistic.in_pandas = function
    return statistic
