"""Read every partition of a Dask frame with the same levels, terms, groups and design.

Those come from a few distinct rows, which go through the same checks as a whole frame's would.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._dask.passes import reduce_partitions
from pandas_cam._engine.table import Table
from pandas_cam._errors import UnsupportedError
from pandas_cam._input.encoding import (
    MAX_LEVELS,
    check_levels,
    encode,
    factorize,
    is_calendar,
    restore_dtype,
)
from pandas_cam._input.formula.factors import Factor
from pandas_cam._input.groups import GroupCells, group_cells
from pandas_cam._input.reader import Reader
from pandas_cam._input.sampling import read_sampling
from pandas_cam._run.request import Request
from pandas_cam._statistics.moments import Proportions
from pandas_cam._variance.design import Design
from pandas_cam._variance.survey import Survey

# Distinct values kept for each column: enough to list its levels, or to see too many.
_SAMPLE = 2 * MAX_LEVELS
MAX_FACTOR_LEVELS = 200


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
            # As in compute(), categories keep the order in which the partitions list them.
            categories = left.cat.categories.append(
                right.astype("category").cat.categories
            ).unique()
            same = left.dtype == right.dtype
            joined = joined.astype(object).astype(
                left.dtype if same else pd.CategoricalDtype(categories)
            )
        return _Values(joined)


class PartitionReader:
    """Takes a partition to its table. It holds only a few example rows."""

    def __init__(self, frame: Any, request: Request, reader: Reader) -> None:
        self._request, self.columns = request, request.all_columns(reader)
        meta, factors = reader.frame[self.columns], request.factors
        texts = [label for label in request.variables if meta[label].dtype.kind in "OU"]
        counted = request.columns if isinstance(request.statistic, Proportions) else []
        # Plain columns of numbers mean the same in any partition.
        self._coded = bool(counted) or not all(
            factor.expression.is_column and factor.columns[0] not in texts for factor in factors
        )
        self._levels: dict[Hashable, list[Any]] = {}
        self._dtypes: dict[Hashable, Any] = {}
        self._example = meta
        if texts or self._coded:

            def sample(part: pd.DataFrame) -> tuple[Any, ...]:
                values = (_Values.of(part[label]) for label in texts)
                return Example(part, factors, texts, counted), *values

            rows, *samples = reduce_partitions(frame[self.columns], sample)
            for label, each in zip(texts, samples, strict=True):
                dtype = each.values.dtype
                if dtype.kind in "OU" and not is_calendar(each.values):
                    self._levels[label], notes = check_levels(label, each.values.tolist(), dtype)
                    categorical = isinstance(dtype, pd.CategoricalDtype)
                    self._dtypes[label] = dtype if categorical else object
                    reader.notes += notes
            self._example = _cast(rows.frame, self._dtypes)
        self._largest_weight = 0.0
        self._expected = request.read(example := self.example())
        self.layout = self._expected.layout
        reader.notes += example.notes
        if (weights := request.options.weights) is not None:
            maxima = reduce_partitions(frame[[weights]], lambda part: [_largest(part[weights])])
            self._largest_weight = max(maxima)

    def _reader(self, frame: pd.DataFrame) -> Reader:
        reader = Reader(frame, self._levels)
        reader.largest_weight = self._largest_weight
        return reader

    def example(self) -> Reader:
        """A reader of rows that have every level."""
        return self._reader(self._example)

    def __call__(self, partition: pd.DataFrame) -> Table:
        table = self._read(partition[self.columns])
        if table.covariates is None or table.weights is not None:
            return table
        # Another partition may have rows to leave out, and all must have weights or none.
        return replace(table, weights=np.broadcast_to(1.0, len(table)))

    def _read(self, partition: pd.DataFrame) -> Table:
        expected, size = self._expected, len(self._example)
        if not self._coded:
            return self._request.read(self._reader(partition))
        # With the example rows in front, a formula meets every level in every partition. If the
        # partition changes those rows' terms, the formula is not a function of one row.
        joined = pd.concat([self._example, _cast(partition, self._dtypes)], ignore_index=True)
        table = self._request.read(self._reader(joined))
        if table.layout.variables != expected.layout.variables or not np.allclose(
            table.chunk(slice(size)).values, expected.chunk().values, 1e-6, 0, equal_nan=True
        ):
            raise UnsupportedError(
                "On a Dask frame a formula's terms must depend on one row alone, and some term "
                "here reads other rows. Compute it first, with ddf.assign(...)."
            )
        return table.take(slice(size, None))


def _largest(weights: pd.Series) -> float:
    return float(np.fmax.reduce(encode(weights).values[:], initial=0.0, dtype=float))


def _cast(frame: pd.DataFrame, dtypes: dict[Hashable, Any]) -> pd.DataFrame:
    """With the categories that all the partitions share."""
    frame = frame.copy(deep=False)
    for label, dtype in dtypes.items():
        values = restore_dtype(frame[label])
        if isinstance(dtype, pd.CategoricalDtype):
            values = values.astype("category").cat.set_categories(dtype.categories, dtype.ordered)
        frame[label] = values.astype(dtype)
    return frame


class Example:
    """Rows with each factor's levels and kinds of missing value, and text in each text column.

    They have every value of the ``counted`` columns too, or else too many to count.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        factors: Sequence[Factor],
        texts: Sequence[Hashable],
        counted: Sequence[Hashable],
    ) -> None:
        self._wanted = factors, texts, counted
        if not len(frame):
            self.frame = frame
            return
        reader, rows = Reader(frame), [frame[label].notna().to_numpy().argmax() for label in texts]
        for label in counted:
            codes = pd.Series(factorize(frame[label])[0])
            rows += list(np.flatnonzero(~codes.duplicated())[:MAX_FACTOR_LEVELS])
        evaluated = [factor.values(reader) for factor in factors]
        is_missing = np.sum([values.is_missing for values in evaluated], axis=0)
        for factor, values in zip(factors, evaluated, strict=True):
            evaluation = reader.evaluations[factor.key]
            if evaluation.reads_other_rows():
                raise factor.refusal("a Dask frame", "ddf.assign(...)")
            if evaluation.reads_index():
                raise UnsupportedError(
                    f"On a Dask frame a formula cannot read the index, as {factor.code!r} does. "
                    "Make it a column first, with ddf.reset_index()."
                )
            if len(values.levels or ()) > MAX_FACTOR_LEVELS:
                raise UnsupportedError(
                    f"On a Dask frame a term can have at most {MAX_FACTOR_LEVELS} levels, and "
                    f"{factor.code!r} has more. Merge some, or call .compute()."
                )
            rows += [
                values.is_missing.argmin(),
                (values.is_missing != evaluation.is_missing(factor.columns)).argmax(),
            ]
            if values.levels is not None:
                rows += list(np.flatnonzero(~pd.Series(values.codes).duplicated()))
            if values.unfilled is not None:
                rows.append(np.where(values.unfilled, is_missing, np.inf).argmin())
        self.frame = frame.iloc[sorted(set(rows))].reset_index(drop=True)

    def __add__(self, other: "Example") -> "Example":
        if not len(self.frame) or not len(other.frame):
            return self if len(self.frame) else other
        joined = pd.concat([self.frame, other.frame], ignore_index=True)
        return Example(joined, *self._wanted)


def _distinct(frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The distinct rows in the order in which they appear, and each row's place among them."""
    codes, size = np.zeros(len(frame), np.int64), 1
    for position in range(frame.shape[1]):
        column_codes, levels = factorize(frame.iloc[:, position])
        if size * (len(levels) + 1) >= 2**62:
            codes, size = pd.factorize(codes)[0], len(frame)
        codes, size = codes * (len(levels) + 1) + column_codes + 1, size * (len(levels) + 1)
    codes, kinds = pd.factorize(codes, size_hint=1024)
    first = np.empty(len(kinds), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return frame.iloc[first].reset_index(drop=True), codes


@dataclass(frozen=True)
class _Keys:
    """Distinct rows of some columns. They add up."""

    frame: pd.DataFrame
    # How many rows each stands for, and the most that any one partition has.
    counts: Array
    most: Array

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "_Keys":
        frame, places = _distinct(frame)
        return cls(frame, *[np.bincount(places, minlength=len(frame))] * 2)

    def __add__(self, other: "_Keys") -> "_Keys":
        frame, places = _distinct(pd.concat([self.frame, other.frame], ignore_index=True))
        most = np.zeros(len(frame), int)
        np.maximum.at(most, places, np.append(self.most, other.most))
        counts = np.bincount(places, np.append(self.counts, other.counts)).astype(int)
        return _Keys(frame, counts, most)

    def places(self, frame: pd.DataFrame) -> Array:
        """Those of a partition's rows."""
        frame, local_places = _distinct(frame)
        places = _distinct(pd.concat([self.frame, frame], ignore_index=True))[1]
        return places[len(self.frame) :][local_places]


class PartitionGroups:
    """Takes a partition to its rows in each group."""

    def __init__(
        self, frame: Any, keys: dict[Hashable, Hashable], reader: Reader, **options: bool
    ) -> None:
        """``keys`` has the name of each key's column, and ``options`` are those of groupby."""
        self.columns = list(keys)
        self._keys: _Keys = reduce_partitions(frame[self.columns], _Keys.of)
        of_keys, distinct = Reader(self._keys.frame), self._keys.frame
        by = [distinct[label].rename(name) for label, name in keys.items()]
        self.cells = group_cells(of_keys, by, None, repeats=self._keys.counts, **options)
        self._codes = codes = self.cells.codes
        self.cells.keys = [label for label, name in keys.items() if label == name]
        self.cells.sizes, self.most_rows = (
            np.bincount(codes + 1, counts, self.cells.count + 1)[1:].astype(int)
            for counts in (self._keys.counts, self._keys.most)
        )
        reader.notes += of_keys.notes

    def __call__(self, partition: pd.DataFrame) -> GroupCells:
        codes = self._codes[self._keys.places(partition[self.columns])]
        return GroupCells(codes, self.cells.axis, [])


@dataclass(frozen=True, kw_only=True)
class _Labelled(Design):
    """What a partition's rows need of the design: their labels in their own cells."""

    codes: Array
    width: int = 0

    @property
    def labels(self) -> Array:
        return self.codes

    @property
    def label_count(self) -> int:
        return self.width

    def take(self, rows: Array | slice) -> Self:
        return replace(self, codes=self.codes[rows])


class PartitionDesign:
    """Each cell's design, which has the distinct units in place of the rows."""

    def __init__(
        self,
        frame: Any,
        request: Request,
        read: PartitionReader,
        groups: PartitionGroups | None,
        reader: Reader,
    ) -> None:
        of_design = [request.sampling.get(option, []) for option in ("strata", "cluster", "fpc")]
        self._columns = list(dict.fromkeys(label for labels in of_design for label in labels))

        def summarise(partition: pd.DataFrame) -> _Keys:
            cells = groups(partition) if groups else None
            return _Keys.of(self._keys_of(partition, read(partition), cells))

        used = dict.fromkeys([*read.columns, *(groups.columns if groups else ())])
        self._keys: _Keys = reduce_partitions(frame[list(used)], summarise)
        *_, inside, cells = (values.to_numpy() for _, values in self._keys.frame.items())
        of_keys = Reader(self._keys.frame.iloc[:, :-2].set_axis(self._columns, axis=1))
        unweighted = replace(request.options, weights=None, probability=None)
        design = read_sampling(of_keys, unweighted, inside).design
        reader.notes += of_keys.notes
        if isinstance(design, Survey):
            units = np.where(inside, design.units, -1)
            weighted = request.options.weights is not None
            design = replace(design, units=units, repeats=self._keys.counts, weighted=weighted)
        if groups is not None:
            design = design.for_domains(int(self._keys.counts @ inside))
        # A frame without rows has no cell.
        self.designs = {} if len(cells) else {0: design}
        self._labels = np.zeros(len(cells), np.intp)
        for cell, rows in pd.Series(cells).groupby(cells).indices.items():
            self.designs[cell] = design.take(rows)
            if (labels := self.designs[cell].labels) is not None:
                self._labels[rows] = labels

    def _keys_of(
        self, partition: pd.DataFrame, table: Table, cells: GroupCells | None
    ) -> pd.DataFrame:
        """The design's columns, whether each row is in the sample, and its cell."""
        inside = np.ones(len(table), bool) if table.padding is None else ~table.padding
        columns = [partition[label].array for label in self._columns]
        cell = 0 if cells is None else cells.codes
        return pd.DataFrame(dict(enumerate([*columns, inside, cell])))

    def labelled(self, partition: pd.DataFrame, table: Table, cells: GroupCells | None) -> Table:
        if not self._columns:
            return table
        labels = self._labels[self._keys.places(self._keys_of(partition, table, cells))]
        return replace(table, design=_Labelled(codes=labels))

    def in_cell(self, table: Table, cell: int) -> Table:
        """A labelled table that has been cut down to one cell."""
        if not isinstance(table.design, _Labelled):
            return table
        return replace(table, design=replace(table.design, width=self.designs[cell].label_count))
