"""Rows as the core sees them: blocks of floats whose summaries add up.

Arrays have the shape (cell, variable, row). A cell is one group or grid cell, so a
single frame has one. Cells are padded to equal length with rows that observe nothing.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from pandas_cam._core.design import Design
from pandas_cam._core.sorting import Alike, sort_by_pattern
from pandas_cam._typing import Array

Summary = TypeVar("Summary")

# Values in a block: enough to hide Python's overhead, few enough to stay in cache. Between
# these limits a block is an eighth of the table, so that work arrays stay smaller than it.
MIN_BLOCK_VALUES, BLOCK_VALUES = 65_536, 262_144
MIN_BLOCK_ROWS = 2048
FEATURE_ROLES = ("feature", "term", "response", "offset", "trials")
INDEPENDENT = Design()


class Variable(NamedTuple):
    """A column, or numbers derived from columns: a dummy, a formula term, a prediction."""

    name: str
    needs: tuple[int, ...]
    # "feature": enters every φ_m that observes its needs. "tied": only the φ_m with exactly
    # those columns. "input": goes to a learner or the flexible model. "term", "response",
    # "offset" and "trials": features that also make up the caller's regression. "level": an
    # indicator to be counted.
    role: str = ""


@dataclass(frozen=True)
class Layout:
    """What the variables mean. The first ones are the columns, in the frame's order."""

    labels: tuple[Hashable, ...]
    kinds: tuple[str, ...]
    own: list[int]
    variables: tuple[Variable, ...]
    # The other columns, in the order that the caller named them.
    helpers: tuple[int, ...] = ()

    def mask(self, positions: Sequence[int]) -> Array:
        mask = np.zeros(len(self.labels), bool)
        mask[list(positions)] = True
        return mask

    def with_role(self, *roles: str) -> list[int]:
        return [i for i, variable in enumerate(self.variables) if variable.role in roles]

    def needs(self) -> Array:
        return np.array([self.mask(variable.needs) for variable in self.variables])

    def available(self, columns: Array) -> Array:
        """Which variables (..., variable) need only these columns (..., column)."""
        return ~(~columns @ self.needs().T)

    def from_helpers(self) -> Array:
        """Which variables need some column besides the statistic's own."""
        own = set(self.own)
        return np.array([not own.issuperset(variable.needs) for variable in self.variables])

    def measured(self) -> Array:
        """Which variables need a column of numbers or times, and so have no bounds of their own."""
        columns = {i for i, kind in enumerate(self.kinds) if kind in ("number", "time")}
        return np.array([not columns.isdisjoint(variable.needs) for variable in self.variables])

    def extend(self, variables: Sequence[Variable]) -> "Layout":
        return replace(self, variables=(*self.variables, *variables))


@dataclass
class Chunk:
    """Some rows, with NaN for gaps."""

    # An array, or one cell's variables in a list. Those may be views of the caller's data.
    source: Array | list[Array]
    weights: Array | None = None
    span: slice = field(default_factory=lambda: slice(None))
    # How many real rows each one stands for, after condensing.
    repeats: Array | None = None
    design: Design = INDEPENDENT

    @property
    def values(self) -> Array:
        if isinstance(self.source, list):
            self.source = np.array([self.source])
        return self.source

    def by_pattern(self, columns: int) -> list[Alike] | None:
        """The first cell's rows, sorted. This needs no copy into ``values``."""
        variables = self.source if isinstance(self.source, list) else list(self.source[0])
        return sort_by_pattern(variables, columns)

    @property
    def memo(self) -> dict[str, Any]:
        return {}

    def total(self, summarise: Callable[["Chunk"], Summary]) -> Summary:
        return summarise(self)

    def clipped(self, low: Array, high: Array) -> "Chunk":
        return replace(self, source=self.values.clip(low[..., None], high[..., None]))


class Rows(Protocol):
    """Anything that can add up a summary over its chunks: memory, a batch of cells, Dask."""

    @property
    def memo(self) -> dict[str, Any]:
        """Room for results that several steps need, so that they cost one pass."""

    @property
    def design(self) -> Design: ...

    def total(self, summarise: Callable[[Chunk], Summary]) -> Summary: ...

    def clipped(self, low: Array, high: Array) -> "Rows":
        """The rows with each value kept within bounds (cell, variable)."""


def add(left: Any, right: Any) -> Any:
    """Merge two summaries: tuples item by item, arrays by sum, lists end to end."""
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


@dataclass(frozen=True)
class Table:
    """Rows in memory. Variables are views or lazy encodings, converted a block at a time."""

    layout: Layout
    arrays: Sequence[Any]
    weights: Array | None = None
    design: Design = INDEPENDENT
    # What a response model reads (row, variable): its covariates, or else the known chances.
    covariates: Array | None = None
    # The caller's own values, for the caller's own functions.
    frame: pd.DataFrame | None = None
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.arrays[0])

    def chunk(self, span: slice = slice(None)) -> Chunk:
        """Rows stacked a variable at a time, so that a whole table is never held twice."""
        values = np.empty((1, len(self.arrays), len(range(len(self))[span])))
        for row, array in zip(values[0], self.arrays, strict=True):
            row[:] = array[span]
        return Chunk(values, self._weights_in(span), span)

    def _unstacked(self, span: slice) -> Chunk:
        variables = [np.ascontiguousarray(array[span], float) for array in self.arrays]
        return Chunk(variables, self._weights_in(span), span)

    def _weights_in(self, span: slice) -> Array | None:
        return None if self.weights is None else self.weights[None, span]

    def spans(self) -> Iterator[slice]:
        fewest, most = (values // len(self.arrays) for values in (MIN_BLOCK_VALUES, BLOCK_VALUES))
        step = max(MIN_BLOCK_ROWS, min(max(len(self) // 8 + 1, fewest), most))
        return (slice(start, start + step) for start in range(0, max(len(self), 1), step))

    def total(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        return reduce(add, (summarise(self._unstacked(span)) for span in self.spans()))

    def take(self, rows: Array | slice) -> "Table":
        weights, covariates = (a if a is None else a[rows] for a in (self.weights, self.covariates))
        frame = None if self.frame is None else self.frame.iloc[rows]
        arrays = [array[rows] for array in self.arrays]
        return Table(self.layout, arrays, weights, self.design.take(rows), covariates, frame)

    def batch(self, rows: Array) -> Chunk:
        """Many cells at once. ``rows`` has shape (cell, row), with -1 as padding."""
        values = np.empty((len(rows), len(self.arrays), rows.shape[1]))
        padding = np.where(rows < 0, np.nan, 0.0)
        for position, array in enumerate(self.arrays):
            np.add(array[rows.ravel()].reshape(rows.shape), padding, out=values[:, position])
        weights = None if self.weights is None else self.weights[rows]
        # Cells are batched only if they have one design.
        return Chunk(values, weights, design=self.design.take(rows[0]))

    def blank(self, rows: Array) -> "Table":
        """The table with these rows observing nothing, so that they count nowhere."""
        if not rows.any():
            return self
        arrays = [np.where(rows, np.nan, array[:]) for array in self.arrays]
        weights = self.weights
        if self.covariates is not None:
            # A response model takes in rows that observe nothing, unless they weigh nothing.
            weights = ~rows * (1.0 if weights is None else weights)
        return replace(self, arrays=arrays, weights=weights)

    def clipped(self, low: Array, high: Array) -> "Table":
        arrays = list(self.arrays)
        covariates = None if self.covariates is None else self.covariates.copy()
        for i in np.flatnonzero(np.isfinite(low[0])):
            values = np.asarray(arrays[i][:], float)
            arrays[i] = values.clip(low[0, i], high[0, i])
            # A response model must see the same column as φ_m does.
            for covariate in () if covariates is None else covariates.T:
                if np.array_equal(covariate, values, equal_nan=True):
                    covariate[:] = arrays[i]
        return replace(self, arrays=arrays, covariates=covariates)

    def extend(self, variables: Sequence[Variable], arrays: Sequence[Any]) -> "Table":
        return replace(self, layout=self.layout.extend(variables), arrays=[*self.arrays, *arrays])


def is_one_block(rows: Rows) -> bool:
    if isinstance(rows, Table):
        return next(rows.spans()).stop >= len(rows)
    return isinstance(rows, Chunk)


def canonical_order(keys: Array) -> Array:
    """An order of rows that depends on their values alone, for draws that ignore row order."""
    return np.lexsort(keys[::-1])
