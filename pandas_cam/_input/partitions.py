"""A Dask DataFrame as rows: every pass is a tree of per-partition summaries."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any, cast

import dask
import numpy as np
import pandas as pd

from pandas_cam._core.rows import INDEPENDENT, Chunk, Summary, Table, add
from pandas_cam._core.uncertainty import Influences, streamed_products
from pandas_cam._errors import UnsupportedError
from pandas_cam._input.columns import MAX_LEVELS, check_levels, factorize, restore_dtype
from pandas_cam._input.example import Example
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._input.times import is_calendar
from pandas_cam._typing import Array

_FAN_IN = 8
# Distinct values kept for each column: enough to list its levels, or to see too many.
_SAMPLE = 2 * MAX_LEVELS


def reduce_partitions(frame: Any, summarise: Callable[[pd.DataFrame], Summary]) -> Summary:
    """One pass. Summaries merge in a fixed order, so a rerun gives the same digits."""
    function = dask.delayed(summarise)
    parts = [function(partition) for partition in frame.to_delayed()]
    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_add_all)(*group) for group in groups]
    return parts[0].compute()


def _add_all(*summaries: Any) -> Any:
    return reduce(add, summaries)


class _Values:
    """Some distinct values of a column, and its category order while partitions agree on it."""

    def __init__(self, values: pd.Series) -> None:
        self.values = values

    @classmethod
    def of(cls, series: pd.Series) -> "_Values":
        series = restore_dtype(series)
        # A measured column fills the sample in its first rows, and hashing the rest is slow.
        distinct = factorize(series.iloc[: 20 * _SAMPLE])[1]
        if len(distinct) < _SAMPLE:
            distinct = factorize(series)[1]
        return cls(pd.Series(distinct[:_SAMPLE], name=series.name))

    def __add__(self, other: "_Values") -> "_Values":
        left, right = self.values, other.values
        if left.empty or right.empty:
            return other if left.empty else self
        joined = pd.concat([left, right], ignore_index=True).drop_duplicates().iloc[:_SAMPLE]
        if isinstance(left.dtype, pd.CategoricalDtype):
            joined = joined.astype("category")
        return _Values(joined)


class Partitions:
    design = INDEPENDENT

    def __init__(self, frame: Any, request: Request, reader: Reader) -> None:
        columns = request.all_columns(reader)
        self._frame = frame[columns]
        self.memo: dict[str, Any] = {}
        meta = reader.frame[columns]
        texts = [label for label in columns if meta[label].dtype.kind in "OU"]
        factors = request.factors
        # Plain columns of numbers mean the same in any partition.
        coded = not all(f.expression.is_column and f.columns[0] not in texts for f in factors)
        levels: dict[Hashable, list[Any]] = {}
        example, dtypes = meta, {}
        if texts or coded:

            def sample(part: pd.DataFrame) -> tuple[Any, ...]:
                return Example(part, factors, texts), *(_Values.of(part[label]) for label in texts)

            rows, *found = reduce_partitions(self._frame, sample)
            for label, each in zip(texts, found, strict=True):
                dtype = each.values.dtype
                if dtype.kind in "OU" and not is_calendar(each.values):
                    levels[label], notes = check_levels(label, each.values.tolist(), dtype)
                    dtypes[label] = dtype if isinstance(dtype, pd.CategoricalDtype) else object
                    reader.notes += notes
            example = _cast(rows.frame, dtypes)
        self.example = Reader(example, levels)
        table = request.read(self.example)
        self.layout = table.layout
        reader.notes += self.example.notes
        self._read: Callable[[pd.DataFrame], Table] = partial(
            _read, request, levels, (example, dtypes, table) if coded else None
        )

    @staticmethod
    def products(frame: Any, parts: Sequence[Influences]) -> Array:
        """One pass for the covariance of several statistics, each of its own columns."""
        rows = cast(list[Partitions], [part.rows for part in parts])
        readers = [(list(each._frame.columns), each._read) for each in rows]
        functions = [part.of for part in parts]

        def summarise(partition: pd.DataFrame) -> Array:
            return streamed_products([read(partition[own]) for own, read in readers], functions)

        used = list(dict.fromkeys(label for own, _ in readers for label in own))
        return reduce_partitions(frame[used], summarise)

    def total(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        read = self._read
        return reduce_partitions(self._frame, lambda part: read(part).total(summarise))

    def clipped(self, low: Array, high: Array) -> "Partitions":
        found, read = copy.copy(self), self._read
        found.memo, found._read = {}, lambda part: read(part).clipped(low, high)
        return found


def _cast(frame: pd.DataFrame, dtypes: dict[Hashable, Any]) -> pd.DataFrame:
    """With the categories that all the partitions share."""
    frame = frame.copy(deep=False)
    for label, dtype in dtypes.items():
        values = restore_dtype(frame[label])
        if isinstance(dtype, pd.CategoricalDtype):
            values = values.astype("category").cat.set_categories(dtype.categories, dtype.ordered)
        frame[label] = values.astype(dtype)
    return frame


def _read(
    request: Request,
    levels: dict[Hashable, list[Any]],
    example: tuple[pd.DataFrame, dict[Hashable, Any], Table] | None,
    partition: pd.DataFrame,
) -> Table:
    if example is None:
        return request.read(Reader(partition, levels))
    # With the example rows in front, a formula meets every level in every partition. If the
    # partition changes those rows' terms, the formula is not a function of one row.
    frame, dtypes, expected = example
    if partition.empty:
        return expected.take(np.arange(0))
    joined = pd.concat([frame, _cast(partition, dtypes)], ignore_index=True)
    table = request.read(Reader(joined, levels))
    if table.layout.variables != expected.layout.variables or not np.allclose(
        table.chunk(slice(len(frame))).values, expected.chunk().values, 1e-6, 0, equal_nan=True
    ):
        raise UnsupportedError(
            "On a Dask frame a formula's terms must depend on one row alone, and some term here "
            "reads other rows. Compute it first, with ddf.assign(...)."
        )
    return table.take(slice(len(frame), None))
