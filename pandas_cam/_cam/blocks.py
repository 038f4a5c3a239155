"""Chunks made ready for arithmetic: centred, with zeros for gaps and weights for the sides.

Every contrast has two sides. *Near* rows are the baseline rows that observe its set of
columns; *far* rows are the other rows that do.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pandas_cam._cam.patterns import Sets
from pandas_cam._engine.rows import Chunk
from pandas_cam._engine.sorting import Alike
from pandas_cam._engine.table import BLOCK_VALUES
from pandas_cam._typing import Array

Kept = TypeVar("Kept")

_ONES = np.ones((1, BLOCK_VALUES // 2))
_ONES.flags.writeable = False


class Block(NamedTuple):
    values: Array
    # Each row's weight in the baseline (cell, row) and on either side (cell, slot, row).
    base: Array
    near: Array
    far: Array
    # The chunk that it came from, and its rows there; for several cells, in the flattened chunk.
    chunk: Chunk
    rows: Array | None = None
    repeats: Array | None = None
    # False promises that a side's weights are all zero, so that its work can be skipped.
    has_near: bool = True
    has_far: bool = True
    # Where the values are real, with one row if all share a pattern; and every row's weight.
    seen: Array = np.ones((1, 1, 1), bool)
    weights: Array = np.ones((1, 1))
    # The design's label for each row, if it has any.
    labels: Array = np.zeros(0, np.intp)
    memo: dict[Any, Any] | None = None

    def kept(self, compute: Callable[["Block"], Kept]) -> Kept:
        """``compute(block)``, worked out once. The result must not be changed."""
        assert self.memo is not None
        if compute not in self.memo:
            self.memo[compute] = compute(self)
        return self.memo[compute]

    @property
    def span(self) -> slice | Array:
        """Its rows' positions in the table, for one cell."""
        return self.chunk.span if self.rows is None else self.rows + (self.chunk.span.start or 0)

    def pick(self, values: Array) -> Array:
        """Its part of an array (cell, row) for the chunk."""
        if self.rows is None:
            return values
        return values.take(self.rows, axis=-1 if self.rows.ndim == 1 else None, mode="wrap")

    def among_all(self, values: Array) -> Array:
        """Its part of an array (cell, row) for all the rows in memory."""
        return self.pick(values[:, self.chunk.span])

    def given(self, variable: int) -> Array:
        """One variable (cell, row) as it is: not centred, and with its gaps."""
        return self.pick(self.chunk.variable(variable))

    def counted(self, array: Array) -> Array:
        """``array`` ready for a sum over the real rows."""
        return array if self.repeats is None else array * self.repeats


def without_gaps(values: Array, overwrite: bool = False) -> tuple[Array, Array]:
    """Zeros in place of NaN, and where there was none."""
    seen = values == values
    # Multiplying the bits by 0 or 1 has no branch, so it is far faster than np.where.
    bits = values.view(np.int64)
    return np.multiply(bits, seen, out=bits if overwrite else None).view(np.float64), seen


def row_weights(chunk: Chunk, complete: Array) -> tuple[Array, Array]:
    """Each row's weight in the baseline and among the others."""
    if chunk.sides is not None:
        return chunk.sides
    if chunk.weights is None:
        return complete.astype(float), (~complete).astype(float)
    return complete * chunk.weights, ~complete * chunk.weights


def complete_rows(chunk: Chunk, required: Iterable[int]) -> Array:
    return ~reduce(np.logical_or, (np.isnan(chunk.variable(i)) for i in required))


def baseline_weights(chunk: Chunk, required: Iterable[int]) -> Array:
    if chunk.sides is not None:
        return chunk.sides[0]
    complete = complete_rows(chunk, required)
    return complete.astype(float) if chunk.weights is None else complete * chunk.weights


def _ones(rows: int) -> Array:
    return _ONES[:, :rows] if rows <= _ONES.size else np.ones((1, rows))


class Blocker:
    """Makes blocks. It holds no rows, so it is cheap to send to Dask workers."""

    def __init__(self, sets: Sets, centre: Array) -> None:
        self._required, self._centre = sets.required, centre[..., None]
        self._columns, self._unused = (
            mask[..., None] * np.uint8(255) for mask in (sets.observed, ~sets.active)
        )
        self._size = sets.observed.sum(axis=2, keepdims=True)
        self._exact = sets.exact[..., None] if sets.exact.any() else None

    def _members(self, seen: Array) -> tuple[Array, Array]:
        """Which slots each row would count in, as a baseline row and as another row."""
        observed = seen[:, : len(self._required)]
        # Eight rows to a byte.
        gaps = self._columns & ~np.packbits(observed, axis=-1)[:, None]
        lacking = np.bitwise_or.reduce(gaps, axis=2) | self._unused
        near = np.unpackbits(~lacking, axis=-1, count=observed.shape[-1]).view(bool)
        if self._exact is None:
            return near, near
        return near, near & (~self._exact | (observed.sum(axis=1)[:, None] == self._size))

    def _complete(self, seen: Array) -> Array:
        return np.asarray(seen[:, self._required.nonzero()[0]].all(axis=1))

    def sides(self, chunk: Chunk) -> tuple[Array, Array]:
        """A whole block's ``near`` and ``far``, without its values."""
        seen = np.stack([~np.isnan(chunk.variable(i)) for i in range(len(self._required))], axis=1)
        (base, other), (near, far) = row_weights(chunk, self._complete(seen)), self._members(seen)
        return near * base[:, None], far * other[:, None]

    def whole(self, chunk: Chunk) -> Block:
        values, seen = without_gaps(chunk.values - self._centre, overwrite=True)
        base, other = row_weights(chunk, self._complete(seen))
        near, far = self._members(seen)
        weights = np.broadcast_to(1.0 if chunk.weights is None else chunk.weights, base.shape)
        sides = near * base[:, None], far * other[:, None]
        block = Block(values, base, *sides, chunk, None, chunk.repeats, seen=seen, weights=weights)
        return _finished(block)

    def pieces(self, chunk: Chunk) -> Iterator[Block]:
        """The same rows, sorted into blocks that each lie on one side, which halves the work."""
        if chunk.sides is not None or (chunk.cells > 1 and chunk.labels is not None):
            yield self.whole(chunk)
        elif chunk.cells > 1:
            yield from self._of_cells(chunk)
        elif groups := chunk.by_pattern(len(self._required)):
            yield from (self._of_pattern(chunk, group) for group in groups)
        elif not chunk.variable(0).size:
            yield self.whole(chunk)
        else:
            complete = complete_rows(chunk, self._required.nonzero()[0])[0]
            sides = np.flatnonzero(complete), np.flatnonzero(~complete)
            yield from (self._of_side(chunk, rows) for rows in sides if len(rows))

    def _of_cells(self, chunk: Chunk) -> Iterator[Block]:
        """Each cell's complete rows, and its others. Both are padded with rows of no weight."""
        complete = complete_rows(chunk, self._required.nonzero()[0])
        (cells, width, size), counts = chunk.values.shape, np.count_nonzero(complete, axis=1)
        if 2 * np.ptp(counts) > size or not np.any(counts) or np.all(counts == size):
            yield self.whole(chunk)
            return
        for near, inside, own in (True, complete, counts), (False, ~complete, size - counts):
            real = np.arange(np.max(own)) < np.reshape(own, (-1, 1))
            rows = np.zeros(real.shape, np.intp) + size * np.arange(cells)[:, None]
            rows[real] = np.flatnonzero(inside)
            values = np.empty((width, *rows.shape))
            for variable, out in enumerate(values):
                chunk.variable(variable).take(rows, out=out, mode="wrap")
            values = values.swapaxes(0, 1)
            values -= self._centre
            values, seen = without_gaps(values, overwrite=True)
            weights = real * 1.0 if chunk.weights is None else real * chunk.weights.take(rows)
            side = self._members(seen)[not near] * weights[:, None]
            yield _one_sided(near, values, side, chunk, rows, seen, weights)

    def _of_pattern(self, chunk: Chunk, group: Alike) -> Block:
        values = np.empty((1, len(group.seen), len(group.rows)))
        for variable, out in enumerate(values[0]):
            if group.seen[variable]:
                group.fill(variable, out)
                out -= self._centre[0, variable, 0]
            else:
                out.fill(0.0)
        return self._piece(chunk, group.rows, values, group.seen[None, :, None])

    def _of_side(self, chunk: Chunk, rows: Array) -> Block:
        values = np.empty((1, self._centre.shape[1], len(rows)))
        for variable, out in enumerate(values[0]):
            chunk.variable(variable)[0].take(rows, out=out, mode="wrap")
        values -= self._centre
        return self._piece(chunk, rows, *without_gaps(values, overwrite=True))

    def _piece(self, chunk: Chunk, rows: Array, values: Array, seen: Array) -> Block:
        """A block on one side. ``seen`` has one row if all share a pattern."""
        uniform = seen.shape[2] == 1
        complete = bool(seen[0, self._required.nonzero()[0], 0].all())
        members = self._members(seen)[not complete]
        weights = _ones(len(rows)) if chunk.weights is None else chunk.weights.take(rows, axis=1)
        if uniform and members.shape[1] == 1 and members.all():
            side = weights[None]
        else:
            side = members.astype(float)
            side = side * weights if uniform or chunk.weights is not None else side
        return _one_sided(complete, values, side, chunk, rows, seen, weights)


def _one_sided(
    near: bool, values: Array, side: Array, chunk: Chunk, rows: Array, seen: Array, weights: Array
) -> Block:
    nothing = np.broadcast_to(0.0, side.shape)
    parts = (
        (weights, side, nothing) if near else (np.broadcast_to(0.0, weights.shape), nothing, side)
    )
    return _finished(Block(values, *parts, chunk, rows, None, near, not near, seen, weights))


def _finished(block: Block) -> Block:
    labels = block.labels if block.chunk.labels is None else block.pick(block.chunk.labels)
    return block._replace(labels=labels, memo={})
