"""Chunks made ready for arithmetic: centred, with zeros for gaps and weights for the sides.

Every contrast has two sides. *Near* rows are the baseline rows that observe its set of
columns; *far* rows are the other rows that do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pandas_cam._core.linalg import count_shared
from pandas_cam._core.reweighting import Reweighting
from pandas_cam._core.rows import BLOCK_VALUES, Chunk
from pandas_cam._core.sets import Sets
from pandas_cam._core.sorting import Alike
from pandas_cam._typing import Array

_ONES = np.ones((1, BLOCK_VALUES // 2))
_ONES.flags.writeable = False


class Block(NamedTuple):
    values: Array
    # Each row's weight in the baseline (cell, row) and on either side (cell, slot, row).
    base: Array
    near: Array
    far: Array
    # Its rows' positions in the table.
    span: slice | Array
    repeats: Array | None = None
    # False promises that a side's weights are all zero, so that its work can be skipped.
    has_near: bool = True
    has_far: bool = True
    # Where the values are real, with one row if all share a pattern; and every row's weight.
    seen: Array = np.ones((1, 1, 1), bool)
    weights: Array = np.ones((1, 1))

    def counted(self, array: Array) -> Array:
        """``array`` ready for a sum over the real rows."""
        return array if self.repeats is None else array * self.repeats


def without_gaps(values: Array, overwrite: bool = False) -> tuple[Array, Array]:
    """Zeros in place of NaN, and where there was none."""
    seen = values == values
    # Multiplying the bits by 0 or 1 has no branch, so it is far faster than np.where.
    bits = values.view(np.int64)
    return np.multiply(bits, seen, out=bits if overwrite else None).view(np.float64), seen


def row_weights(
    chunk: Chunk, required: Array, reweighting: Reweighting | None
) -> tuple[Array, Array]:
    """Each row's weight in the baseline and among the others, from its required columns."""
    if reweighting is not None:
        return reweighting.near[None, chunk.span], reweighting.far[None, chunk.span]
    complete = np.asarray(required.all(axis=1))
    if chunk.weights is None:
        return complete.astype(float), (~complete).astype(float)
    return complete * chunk.weights, ~complete * chunk.weights


def _ones(rows: int) -> Array:
    return _ONES[:, :rows] if rows <= _ONES.size else np.ones((1, rows))


class Blocker:
    """Makes blocks. It holds no rows, so it is cheap to send to Dask workers."""

    def __init__(self, sets: Sets, centre: Array, reweighting: Reweighting | None) -> None:
        self._required, self._centre, self._reweighting = (
            sets.required,
            centre[..., None],
            reweighting,
        )
        self._columns = sets.observed.astype(np.float32)
        # No row reaches the count of an unused slot.
        self._size = np.where(sets.active, self._columns.sum(axis=2), np.float32(-1))[..., None]
        self._exact = sets.exact[..., None] if reweighting is None and sets.exact.any() else None

    def _members(self, seen: Array) -> tuple[Array, Array]:
        """Which slots each row would count in, as a baseline row and as another row."""
        observed = seen[:, : len(self._required)]
        near = count_shared(self._columns, observed) == self._size
        if self._exact is None:
            return near, near
        return near, near & (~self._exact | (observed.sum(axis=1)[:, None] == self._size))

    def whole(self, chunk: Chunk) -> Block:
        values, seen = without_gaps(chunk.values - self._centre, overwrite=True)
        base, other = row_weights(chunk, seen[:, self._required.nonzero()[0]], self._reweighting)
        near, far = self._members(seen)
        weights = np.broadcast_to(1.0 if chunk.weights is None else chunk.weights, base.shape)
        sides = near * base[:, None], far * other[:, None]
        return Block(values, base, *sides, chunk.span, chunk.repeats, seen=seen, weights=weights)

    def pieces(self, chunk: Chunk) -> Iterator[Block]:
        """The same rows, sorted into blocks that each lie on one side, which halves the work."""
        if self._reweighting is not None:
            yield self.whole(chunk)
        elif groups := chunk.by_pattern(len(self._required)):
            yield from (self._of_pattern(chunk, group) for group in groups)
        elif not chunk.values.size:
            yield self.whole(chunk)
        else:
            gaps = np.isnan(chunk.values[0, self._required.nonzero()[0]]).any(axis=0)
            sides = np.flatnonzero(~gaps), np.flatnonzero(gaps)
            yield from (self._of_side(chunk, rows) for rows in sides if len(rows))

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
        values = chunk.values.take(rows, axis=2)
        values -= self._centre
        return self._piece(chunk, rows, *without_gaps(values, overwrite=True))

    def _piece(self, chunk: Chunk, rows: Array, values: Array, seen: Array) -> Block:
        """A block on one side. ``seen`` has one row if all share a pattern."""
        uniform = seen.shape[2] == 1
        complete = bool(seen[0, self._required.nonzero()[0], 0].all())
        members = self._members(seen)[not complete]
        weights = _ones(len(rows)) if chunk.weights is None else chunk.weights[:, rows]
        if uniform and members.shape[1] == 1 and members.all():
            side = weights[None]
        else:
            side = members.astype(float)
            side = side * weights if uniform or chunk.weights is not None else side
        nothing, span = np.broadcast_to(0.0, side.shape), rows
        span += chunk.span.start or 0
        if complete:
            return Block(values, weights, side, nothing, span, None, True, False, seen, weights)
        base = np.broadcast_to(0.0, weights.shape)
        return Block(values, base, nothing, side, span, None, False, True, seen, weights)
