"""Names and coordinates that xarray and netCDF both accept."""

import json
import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._engine.census import column_names
from pandas_cam._errors import MAX_TERMS

RESERVED = frozenset(
    {"estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se", "n_complete", "efficiency",
     "mcar_pvalue", "pvalue", "n", "gamma", "contrast", "observed", "pattern", "column",
     "variable", "quantile", "term", "point", "density", "regress", "n_missing", "ci_df",
     "ci_scale", "estimate_cov", "cc_estimate_cov", "cov_row", "cov_column", "cov_id", "n_rows",
     "model_share", "row_order"}
)  # fmt: skip
# On the coordinate of a group key or a category: how pandas had it.
PANDAS = "pandas"


class Axis(NamedTuple):
    """Dims of a result, and the coordinates along them as {name: (dims, values, attrs)}."""

    sizes: dict[str, int]
    coords: dict[str, tuple[Any, ...]]

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def times(self, other: "Axis") -> "Axis":
        """These dims, and then the other's."""
        return Axis(self.sizes | other.sizes, self.coords | other.coords)

    def without_name(self, name: str) -> "Axis":
        """With an underscore after the dim of that name, if there is one."""
        new = {name: dimension_names([name], self.sizes)[0]}
        coords = {
            new.get(key, key): (tuple(new.get(dim, dim) for dim in dims), *rest)
            for key, (dims, *rest) in self.coords.items()
        }
        return Axis({new.get(dim, dim): size for dim, size in self.sizes.items()}, coords)

    @classmethod
    def of(cls, name: str, values: Any, attrs: dict[str, Any] | None = None) -> "Axis":
        return cls({name: len(values)}, {name: ((name,), values, attrs or {})})


def dimension_names(labels: Sequence[Hashable], taken: Collection[str] = ()) -> list[str]:
    """Each label as it is, unless netCDF forbids it or the result already uses that name."""
    names: list[str] = []
    for text in column_names(labels):
        name = re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $", "_", text) or "_"
        while name in RESERVED or name in taken or name in names:
            name += "_"
        names.append(name)
    return names


def is_calendar_date(value: Any) -> bool:
    """Whether it is one of cftime's dates, which climate models use."""
    return type(value).__module__.startswith("cftime")


def coordinate(labels: Any) -> Array:
    """Numbers, booleans and times as they are; anything else as text."""
    return zoned_coordinate(labels)[0]


def zoned_coordinate(labels: Any) -> tuple[Array, dict[str, str]]:
    """The same, with an attribute for the time zone, which netCDF's dates cannot carry."""
    values = list(labels)
    if values and all(map(is_calendar_date, values)):
        return np.array(values, object), {}
    if values and all(isinstance(value, datetime) and value.tzinfo for value in values):
        local = pd.DatetimeIndex([value.replace(tzinfo=None) for value in values])
        universal = pd.to_datetime(values, utc=True).tz_localize(None)
        # Local times repeat when the clocks go back.
        if local.nunique() < universal.nunique():
            return universal.to_numpy(), {"timezone": "UTC"}
        zones = {str(value.tzinfo) for value in values}
        return local.to_numpy(), {"timezone": zones.pop() if len(zones) == 1 else "local"}
    if not all(isinstance(value, str) for value in values):
        index = pd.Index(values, tupleize_cols=False)
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return index.tz_localize(None).to_numpy(), {"timezone": str(index.tz)}
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
            return index.to_numpy(), {}
    return np.array(column_names(values), dtype=str), {}


def pandas_attrs(name: Hashable, levels: pd.Index, dtype: Any) -> dict[str, str]:
    """What ``pandas_index`` needs to undo ``zoned_coordinate``, as text that netCDF can hold."""
    about: dict[str, Any] = {"name": name, "freq": getattr(levels, "freqstr", None)}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories if len(dtype.categories) <= MAX_TERMS else None
        about["categories"] = None if categories is None else categories.tolist()
        about["ordered"], dtype = dtype.ordered, dtype.categories.dtype
    if isinstance(levels, pd.DatetimeIndex) and levels.tz is not None:
        local = levels.tz_localize(None)
        first = local.tz_localize(levels.tz, ambiguous=np.ones(len(local), bool))
        about["second_time"] = local[(first != levels) & levels.notna()].tolist()
    about |= {"dtype": dtype, "missing": list(map(str, levels[levels.isna()]))}
    return {PANDAS: json.dumps(about, default=str)}


def pandas_index(labels: pd.Index, attrs: Mapping[Any, Any]) -> pd.Index:
    """A coordinate's labels in their first dtype, and under their first name."""
    if PANDAS not in attrs:
        return labels
    about = json.loads(attrs[PANDAS])
    seen = labels.notna() & ~labels.astype(object).isin(about["missing"])
    # A dtype that pandas cannot read back leaves the labels as they are.
    with suppress(TypeError, ValueError):
        values = labels[seen]
        if "timezone" in attrs:
            first = ~values.isin(pd.to_datetime(about.get("second_time", [])))
            values = values.tz_localize(attrs["timezone"], ambiguous=first)
        values = _typed(values, about["dtype"])
        if "ordered" in about:
            categories = about["categories"] and _typed(pd.Index(about["categories"]), values.dtype)
            values = pd.CategoricalIndex(values, categories, about["ordered"])
        labels = pd.Index(pd.Series(values, np.flatnonzero(seen)).reindex(range(len(seen))))
        if about["freq"] and labels.dtype.kind in "mM":
            labels.freq = about["freq"]
    return labels.rename(tuple(name) if isinstance(name := about["name"], list) else name)


def _typed(labels: pd.Index, dtype: Any) -> pd.Index:
    if not isinstance(dtype := pd.api.types.pandas_dtype(dtype), pd.IntervalDtype):
        return labels if dtype == np.dtype(object) else labels.astype(dtype)
    ends = zip(*(label[1:-1].split(", ") for label in labels), strict=True)
    left, right = (pd.Index(each).astype(dtype.subtype) for each in ends)
    return pd.IntervalIndex.from_arrays(left, right, dtype.closed)
