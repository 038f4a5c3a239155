"""One cell's rows in memory, which are read a chunk at a time."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import INDEPENDENT, Chunk, Layout, Prepare, Rows, Variable
from pandas_cam._progress import count_pass
from pandas_cam._summaries import Summary, Total, add
from pandas_cam._variance.design import Design

# Values in a chunk: enough to hide Python's overhead, few enough to stay in cache. Between
# these limits a chunk is an eighth of the table, so that work arrays stay smaller than it.
MIN_BLOCK_VALUES, BLOCK_VALUES = 65_536, 393_216
MIN_BLOCK_ROWS = 2048


@dataclass
class Table(Rows):
    """Variables are views or lazy encodings, converted a chunk at a time."""

    layout: Layout
    arrays: Sequence[Any]
    weights: Array | None = None
    design: Design = INDEPENDENT
    # What a response model reads: its covariates, or else the known chances.
    covariates: Sequence[Any] | None = None
    # The caller's own values, for the caller's own functions.
    frame: pd.DataFrame | None = None
    # Variables as they were before they were winsorised.
    originals: Mapping[int, Any] = field(default_factory=dict)
    # Which rows lie outside the sample, if any do. A row of weight 0 lies inside.
    padding: Array | None = None
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.arrays[0])

    def chunk(self, span: slice | Array = slice(None)) -> Chunk:
        weights, labels = self.weights, self.design.labels
        return Chunk(
            [np.ascontiguousarray(array[span], float) for array in self.arrays],
            None if weights is None else weights[None, span],
            span,
            design=self.design,
            labels=None if labels is None else labels[span],
            covariates=[np.ascontiguousarray(each[span], float) for each in self.covariates or ()],
            padding=None if self.padding is None else self.padding[None, span],
        )

    def spans(self, beside: Sequence["Table"] = ()) -> Iterator[slice]:
        tables = {id(table): table for table in (self, *beside)}.values()
        width = sum(len(table.arrays) + len(table.covariates or ()) // 2 for table in tables)
        step = min(max(len(self) // 8 + 1, MIN_BLOCK_VALUES // width), BLOCK_VALUES // width)
        step = self.design.chunk_rows(max(step, MIN_BLOCK_ROWS))
        return (slice(start, start + step) for start in range(0, max(len(self), 1), step))

    @property
    def only_chunk(self) -> Chunk | None:
        if "only" not in self.memo:
            self.memo["only"] = self.chunk() if next(self.spans()).stop >= len(self) else None
        return self.memo["only"]

    def total(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        if (only := self.only_chunk) is not None:
            return summarise(only)
        count_pass()
        return reduce(add, (summarise(self.chunk(span)) for span in self.spans()))

    def beside(
        self, others: Sequence["Table"], summarise: Callable[[list[Chunk]], Summary]
    ) -> Summary:
        chunks = ([table.chunk(span) for table in (self, *others)] for span in self.spans(others))
        return reduce(add, map(summarise, chunks))

    def repeatedly(self, prepare: Prepare) -> Total:
        """What is prepared is kept, until it takes as much room as the columns themselves."""
        kept: dict[int | None, list[tuple[Array, ...]]] = {}

        def remembered(chunk: Chunk) -> list[tuple[Array, ...]]:
            if chunk.span.start in kept:
                return kept[chunk.span.start]
            pieces = prepare(chunk)
            used = sum(array.size for each in chain(*kept.values()) for array in each)
            if used < len(self) * len(self.layout.labels):
                kept[chunk.span.start] = pieces
            return pieces

        return super().repeatedly(remembered)

    def derive(self, variables: Sequence[Variable], compute: Callable[[Chunk], Array]) -> "Table":
        """With more variables, whose values each row gets from those that it has."""
        values = np.empty((len(variables), len(self)))
        for span in self.spans():
            values[:, span] = compute(self.only_chunk or self.chunk(span))[0]
        return self.extend(variables, list(values))

    @property
    def sample_size(self) -> int:
        return len(self) - (0 if self.padding is None else int(self.padding.sum()))

    def extend(self, variables: Sequence[Variable], arrays: Sequence[Any]) -> "Table":
        return replace(self, layout=self.layout.extend(variables), arrays=[*self.arrays, *arrays])

    def take(self, rows: Array | slice) -> "Table":
        return Table(
            self.layout,
            [array[rows] for array in self.arrays],
            None if self.weights is None else self.weights[rows],
            self.design.take(rows),
            None if self.covariates is None else [each[rows] for each in self.covariates],
            None if self.frame is None else self.frame.iloc[rows],
            padding=None if self.padding is None else self.padding[rows],
        )

    def decoder(self, position: int) -> Callable[[Array], Any]:
        """What takes a column's numbers or codes to the values that the caller would recognise."""
        if self.layout.kinds[position] in ("number", "boolean"):
            return lambda values: values
        assert self.frame is not None
        codes, rows = np.unique(self.arrays[position][:], return_index=True)
        examples = self.frame.iloc[rows, position].array
        return lambda values: examples.take(codes.searchsorted(values).clip(max=len(codes) - 1))

    def frame_of(self, labels: Sequence[Hashable]) -> pd.DataFrame:
        """These columns, with numbers as floats and anything else as the caller has it."""
        assert self.frame is not None
        positions = [self.layout.labels.index(label) for label in dict.fromkeys(labels)]
        frame = self.frame.iloc[:, positions].reset_index(drop=True)
        for column, position in enumerate(positions):
            if self.layout.kinds[position] in ("number", "boolean"):
                frame.isetitem(column, np.array(self.arrays[position][:], float))
        return frame.copy()

    def batch(self, rows: Array) -> Chunk:
        """Many cells at once. ``rows`` has shape (cell, row), with -1 as padding."""
        values = np.array([array[rows.ravel()] for array in self.arrays], float)
        values[:, np.flatnonzero(rows < 0)] = np.nan
        values = values.reshape(-1, *rows.shape).swapaxes(0, 1)
        weights = None if self.weights is None else self.weights[rows] * (rows >= 0)
        # Cells are batched only if they have one design.
        design = self.design.take(rows[0])
        return Chunk(values, weights, design=design, labels=design.labels, padding=rows < 0)

    def blank(self, rows: Array) -> "Table":
        """The table with these rows observing nothing, so that they count nowhere."""
        if not rows.any():
            return self
        arrays = [_Blanked(array, rows) for array in self.arrays]
        weights = self.weights
        if self.covariates is not None:
            # A response model takes in rows that observe nothing, unless they weigh nothing.
            weights = ~rows * (1.0 if weights is None else weights)
        return replace(self, arrays=arrays, weights=weights)

    def clipped(self, low: Array, high: Array, keep: bool = False) -> "Table":
        """With each value within bounds (1, variable), and if ``keep``, the originals too."""
        arrays, originals = list(self.arrays), {}
        for i in np.flatnonzero(np.isfinite(low[0])).tolist():
            originals[i], arrays[i] = arrays[i], _Clipped(arrays[i], low[0, i], high[0, i])
        return replace(self, arrays=arrays, originals=originals if keep else {})

    def unclipped(self) -> "Table":
        return replace(self, arrays=[self.originals.get(i, a) for i, a in enumerate(self.arrays)])


@dataclass(frozen=True)
class _View:
    """A variable that is changed a piece at a time, so that no full copy is made."""

    values: Any

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True)
class _Clipped(_View):
    low: float
    high: float

    def __getitem__(self, rows: Any) -> Array:
        return np.asarray(self.values[rows], float).clip(self.low, self.high)


@dataclass(frozen=True)
class _Blanked(_View):
    blank: Array

    def __getitem__(self, rows: Any) -> Array:
        return np.where(self.blank[rows], np.nan, self.values[rows])
