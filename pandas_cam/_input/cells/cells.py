"""Rows split into cells: the groups of a frame, or the grid cells of a Dataset."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis
from pandas_cam._engine.table import Table
from pandas_cam._variance.design import Design

# Rows in a batch, padding included, times the variables. Between these limits a batch is a
# sixteenth of all the cells, so that work arrays stay smaller than the data.
MIN_BATCH_VALUES, BATCH_VALUES = 131_072, 400_000


class Cells(ABC):
    # Whether a cell with rows but no complete one deserves a warning.
    report_empty: bool
    # Whether the cells are domains of one sample. If not, each is a sample of the same units.
    domains: bool
    # Whether all cells have the same times.
    aligned = False

    def __init__(self, axis: Axis, sizes: Array, keys: list[Hashable]) -> None:
        self.axis, self.count, self.sizes, self.keys = axis, axis.size, sizes, keys

    @property
    @abstractmethod
    def codes(self) -> Array:
        """Each row's cell, or -1."""

    @abstractmethod
    def rows(self, cells: Array) -> Array:
        """The rows of some cells, as (cell, row) with -1 for padding."""

    def units(self, rows: Array) -> Array:
        """Names for these rows, which are the same in cells that share a unit."""
        return rows

    def shared_design(self, table: Table, dependent: bool) -> Design:
        """The design from which a cell takes its rows."""
        return table.design

    def table(self, table: Table, cell: int, rows: Array, dependent: bool) -> Table:
        """One cell's rows. ``dependent`` says that the design has strata, clusters or times."""
        return table.take(rows)

    def name(self, cell: int) -> Any:
        """The key values of a cell, for messages."""
        sizes, coords, values = self.axis.sizes, self.axis.coords, []
        for dim, i in zip(sizes, np.unravel_index(cell, [*sizes.values()]), strict=True):
            value = np.asarray(coords[dim][1])[i] if dim in coords else i
            plain = isinstance(value, np.number | np.str_ | np.bool_)
            values.append(value.item() if plain else str(value))
        return values[0] if len(values) == 1 else tuple(values)


class GroupCells(Cells):
    report_empty = domains = True

    def __init__(self, codes: Array, axis: Axis, keys: list[Hashable]) -> None:
        # Small integers get NumPy's radix sort.
        self._codes = codes.astype(np.int16) if axis.size < 2**15 - 1 else codes
        sizes = np.bincount(self._codes + 1, minlength=axis.size + 1)
        super().__init__(axis, sizes[1:], keys)
        self._order, self._starts = np.argsort(self._codes, kind="stable"), sizes.cumsum()[:-1]

    @property
    def codes(self) -> Array:
        return self._codes.astype(np.intp)

    def rows(self, cells: Array) -> Array:
        steps = np.arange(self.sizes[cells].max())
        rows = self._order.take(self._starts[cells, None] + steps, mode="clip")
        rows[steps >= self.sizes[cells, None]] = -1
        return rows

    def shared_design(self, table: Table, dependent: bool) -> Design:
        return table.design.for_domains(table.sample_size)


class GridCells(Cells):
    """Cells of a flattened array, where a position is a cell's start plus a row's step."""

    # Empty cells are natural here, such as the sea in a field of land measurements.
    report_empty = domains = False
    aligned = True

    def __init__(self, starts: Array, steps: Array, axis: Axis) -> None:
        super().__init__(axis, np.full(len(starts), len(steps)), [])
        self._starts, self._steps = starts, steps

    @property
    def codes(self) -> Array:
        codes, cells = np.empty(self.sizes.sum(), np.intp), np.arange(self.count)
        codes[self.rows(cells)] = cells[:, None]
        return codes

    def rows(self, cells: Array) -> Array:
        return self._starts[cells, None] + self._steps

    def units(self, rows: Array) -> Array:
        return np.broadcast_to(np.arange(rows.shape[1]), rows.shape)


class GroupedGridCells(GroupCells):
    """The groups within each cell of a grid, which are domains of that cell's sample."""

    report_empty = domains = False

    def __init__(self, grid: GridCells, groups: Array, axis: Axis) -> None:
        """``groups`` has each row's place along ``axis``, or -1."""
        both = Axis(grid.axis.sizes | axis.sizes, grid.axis.coords | axis.coords)
        super().__init__(np.where(groups < 0, -1, grid.codes * axis.size + groups), both, [])
        self._grid, self._groups = grid, axis.size
        rows = grid.rows(np.arange(grid.count))
        self._places = np.full(len(groups) + 1, -1)
        self._places[rows] = grid.units(rows)

    def units(self, rows: Array) -> Array:
        return self._places[rows]

    def shared_design(self, table: Table, dependent: bool) -> Design:
        return table.design if dependent else table.design.for_domains(int(self._grid.sizes[0]))

    def table(self, table: Table, cell: int, rows: Array, dependent: bool) -> Table:
        if not dependent:
            return table.take(rows)
        sample = table.take(self._grid.rows(np.array([cell // self._groups]))[0])
        design = sample.design.for_domains(sample.sample_size)
        return replace(sample, design=design).take(self.units(rows))


def batches(
    cells: Array, sizes: Array, variables: int, most_rows: float, work: int = 1
) -> Iterator[Array]:
    """Some ``cells``, given the sizes of all. One with over ``most_rows`` goes alone."""
    cells, start = cells[np.argsort(-sizes[cells], kind="stable")], 0
    room = np.clip(sizes.sum() * variables // 16, MIN_BATCH_VALUES, BATCH_VALUES) // work
    while start < len(cells):
        # Each cell also holds square matrices, which outweigh a handful of rows.
        length = max(sizes[cells[start]], 8 * variables)
        count = max(room // (length * variables), 1) if sizes[cells[start]] <= most_rows else 1
        yield cells[start : start + count]
        start += count
