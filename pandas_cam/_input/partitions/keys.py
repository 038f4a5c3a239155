"""The groups and the design of a Dask frame, from the distinct values of their columns.

Those few rows go through the same checks and codes as a whole frame's would.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._engine.table import Table
from pandas_cam._input.cells.cells import GroupCells
from pandas_cam._input.cells.groups import group_cells
from pandas_cam._input.columns.encoding import factorize
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.partitions.passes import reduce_partitions
from pandas_cam._input.partitions.reader import PartitionReader
from pandas_cam._input.request import Request
from pandas_cam._input.sampling import read_sampling
from pandas_cam._variance.design import Design
from pandas_cam._variance.survey import Survey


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
