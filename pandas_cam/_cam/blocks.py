"""Chunks made ready for arithmetic: centred, with zeros for missing values, and with weights.

Every contrast has two sides. The *near* side is the complete rows that observe its set of
columns, and the *far* side is the incomplete rows that do.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pandas_cam._cam.patterns import Sets
from pandas_cam._engine.linalg import count_shared, divide, without_gaps
from pandas_cam._engine.rows import Chunk
from pandas_cam._engine.sorting import Alike
from pandas_cam._engine.table import BLOCK_VALUES
from pandas_cam._response_model.inputs import every_row
from pandas_cam._response_model.weights import (
    Passage,
    PatternOdds,
    ResponseModel,
    inverse_chance,
    inverse_chance_of_failing,
)
from pandas_cam._typing import Array

Kept = TypeVar("Kept")

_ONES = np.ones((1, BLOCK_VALUES // 2))
_ONES.flags.writeable = False
# The most values of (cell, set, pattern, variable, row) that a block may call for.
_POOLED_VALUES = 2**21
_BY_ROW = "values", "base", "near", "far", "rows", "seen", "weights"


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
    # The near rows' weights before a response model had its say, which the outcome model uses.
    unweighted_near: Array | None = None
    # With several patterns, by (cell, pattern, row): which one each far row has, and each near
    # row's odds of having shown it. Then each pattern's share of ``near``, by set too.
    of_pattern: Array = np.ones((1, 1, 1))
    odds: Array = np.ones((1, 1, 1))
    mix: Array | None = None

    @property
    def fitting(self) -> Array:
        return self.near if self.unweighted_near is None else self.unweighted_near

    def split(self, values: Array) -> Array:
        """Near values (cell, output, set, pattern, row), times each row's weight in the pattern."""
        weights = self.near[:, :, None] if self.mix is None else self.near[:, :, None] * self.mix
        return values * weights[:, None]

    def averaged(self, values: Array) -> Array:
        """Near values (cell, output, set, pattern, row), averaged over the patterns."""
        if values.shape[3] == 1 or self.mix is None:
            return values[:, :, :, 0]
        return np.einsum("gokqn,gkqn->gokn", values, self.mix)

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


def complete_rows(chunk: Chunk, required: Iterable[int]) -> Array:
    return ~reduce(np.logical_or, (np.isnan(chunk.variable(i)) for i in required))


def baseline_weights(chunk: Chunk, required: Iterable[int]) -> Array:
    complete = complete_rows(chunk, required)
    return complete.astype(float) if chunk.weights is None else complete * chunk.weights


def _ones(rows: int) -> Array:
    return _ONES[:, :rows] if rows <= _ONES.size else np.ones((1, rows))


class Blocker:
    """Makes blocks. It holds no rows, so it is cheap to send to Dask workers."""

    def __init__(
        self,
        sets: Sets,
        centre: Array,
        response: ResponseModel | None,
        pattern_totals: tuple[Array, ...] | None,
        classic: bool,
    ) -> None:
        self._required, self._centre = sets.required, centre[..., None]
        self._patterns, self._response, self._classic = sets.patterns, response, classic
        # What makes the near rows' odds add up to each pattern's weight on the far side.
        self._scale = (
            None
            if pattern_totals is None
            else np.expand_dims(divide(pattern_totals[1], pattern_totals[0]), -1)
        )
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

    def passages(self, block: Block) -> list[Passage]:
        """The rows at each step of the response model. Ask for it through ``block.kept``."""
        assert self._response is not None
        found = self._response.passages(block.chunk, block.pick)
        if block.chunk.cells == 1:
            return found
        # The padding of a batch repeats real rows.
        return [step._replace(residual=step.residual * (block.weights > 0)) for step in found]

    def pattern_odds(self, block: Block) -> PatternOdds:
        """Ask for it through ``block.kept``."""
        assert self._patterns is not None
        assert self._response is not None
        assert self._response.pattern_odds is not None
        return self._response.pattern_odds(block.kept(self.passages), self._patterns.lacking)

    def _finished(self, block: Block) -> Block:
        """With the design's labels, the patterns, and the response model's weights."""
        labels = block.labels if block.chunk.labels is None else block.pick(block.chunk.labels)
        block = block._replace(labels=labels, memo={})
        if self._response is not None and self._classic:
            return self._weighted_as_in_paper(block)
        if self._patterns is not None and block.has_far:
            block = self._with_far_patterns(block)
        return self._with_near_weights(block) if block.has_near else block

    def _weighted_as_in_paper(self, block: Block) -> Block:
        """Each side stands for all the rows, as in the paper's section 5."""
        passages, members = block.kept(self.passages), self._members(block.seen)[0]
        base = block.weights * inverse_chance(passages)
        other = block.weights * inverse_chance_of_failing(passages)
        return block._replace(base=base, near=members * base[:, None], far=members * other[:, None])

    def _with_far_patterns(self, block: Block) -> Block:
        assert self._patterns is not None
        columns, lacking, n, _ = self._patterns
        seen = block.seen[:, : len(columns)]
        own = count_shared(lacking, seen) + count_shared(columns & ~lacking, ~seen) == 0
        of_pattern = np.broadcast_to(own * 1.0, (*own.shape[:2], block.values.shape[2]))
        return block._replace(of_pattern=of_pattern, far=block.far * ((n > 0) @ own))

    def _with_near_weights(self, block: Block) -> Block:
        """The near side stands for the far side."""
        odds = block.odds
        if self._response is not None:
            growth = inverse_chance(block.kept(self.passages))
            several = self._patterns is not None
            odds = (
                block.kept(self.pattern_odds).values if several else (growth - 1).clip(0)[:, None]
            )
            block = block._replace(base=block.base * growth, unweighted_near=block.near)
        if self._patterns is None:
            near = block.near if self._response is None else block.near * odds
            return block._replace(near=near, odds=odds)
        if self._scale is None:
            return block._replace(
                odds=np.broadcast_to(odds, (*odds.shape[:2], block.values.shape[2]))
            )
        scaled = self._scale * odds[:, None]
        total = scaled.sum(axis=2)
        near = block.near if self._response is None else block.near * total
        return block._replace(near=near, mix=divide(scaled, total[:, :, None]))

    def baseline(self, chunk: Chunk) -> Array:
        """A whole block's ``base``, without its values."""
        weights = baseline_weights(chunk, self._required.nonzero()[0])
        if self._response is None:
            return weights
        return weights * inverse_chance(self._response.passages(chunk, every_row))

    def sides(self, chunk: Chunk) -> tuple[Array, Array]:
        """A whole block's ``near`` and ``far``, without its values if there is no need of them."""
        if self._response is not None or self._patterns is not None:
            block = self.whole(chunk)
            return block.near, block.far
        seen = np.stack([~np.isnan(chunk.variable(i)) for i in range(len(self._required))], axis=1)
        return self._sides(chunk, seen)[2:]

    def _sides(self, chunk: Chunk, seen: Array) -> tuple[Array, Array, Array, Array]:
        """The sampling weights, and those in the baseline and on the two sides."""
        complete, (near, far) = self._complete(seen), self._members(seen)
        weights = np.broadcast_to(1.0 if chunk.weights is None else chunk.weights, complete.shape)
        base, other = complete * weights, ~complete * weights
        return weights, base, near * base[:, None], far * other[:, None]

    def whole(self, chunk: Chunk) -> Block:
        return self._finished(self._whole(chunk))

    def _whole(self, chunk: Chunk) -> Block:
        centred = chunk.values[:, : self._centre.shape[1]] - self._centre
        values, seen = without_gaps(centred, overwrite=True)
        weights, base, near, far = self._sides(chunk, seen)
        return Block(
            values, base, near, far, chunk, None, chunk.repeats, seen=seen, weights=weights
        )

    def pieces(self, chunk: Chunk) -> Iterator[Block]:
        """The same rows, sorted into blocks that each lie on one side, which halves the work."""
        return map(self._finished, chain.from_iterable(map(self._short, self._sorted(chunk))))

    def in_order(self, chunk: Chunk) -> Iterator[Block]:
        """The same rows as they come, in as few blocks as there is room for."""
        return map(self._finished, self._short(self._whole(chunk)))

    def _short(self, block: Block) -> Iterator[Block]:
        """Many patterns multiply the work arrays, so a block then holds fewer rows."""
        cells, variables, size = block.values.shape
        width = 1 if self._patterns is None else max(self._patterns.n.size * variables, 1)
        if size <= (step := max(_POOLED_VALUES // width, 16)) or block.repeats is not None:
            yield block
            return
        rows = np.arange(cells * size).reshape(-1 if cells == 1 else (cells, size))
        block = block._replace(rows=rows) if block.rows is None else block
        by_row = {name: getattr(block, name) for name in _BY_ROW}
        by_row = {name: values for name, values in by_row.items() if values.shape[-1] == size}
        for start in range(0, size, step):
            yield block._replace(**{k: v[..., start : start + step] for k, v in by_row.items()})

    def _sorted(self, chunk: Chunk) -> Iterator[Block]:
        mixed = self._response is not None and self._classic
        if mixed or chunk.repeats is not None or (chunk.cells > 1 and chunk.labels is not None):
            yield self._whole(chunk)
        elif chunk.cells > 1:
            yield from self._of_cells(chunk)
        elif groups := chunk.by_pattern(len(self._required)):
            yield from (self._of_pattern(chunk, group) for group in groups)
        elif not chunk.variable(0).size:
            yield self._whole(chunk)
        else:
            complete = complete_rows(chunk, self._required.nonzero()[0])[0]
            sides = np.flatnonzero(complete), np.flatnonzero(~complete)
            yield from (self._of_side(chunk, rows) for rows in sides if len(rows))

    def _of_cells(self, chunk: Chunk) -> Iterator[Block]:
        """Each cell's complete rows, and its others. Both are padded with rows of no weight."""
        complete = complete_rows(chunk, self._required.nonzero()[0])
        (cells, width, size), counts = chunk.values.shape, np.count_nonzero(complete, axis=1)
        if 2 * np.ptp(counts) > size or not np.any(counts) or np.all(counts == size):
            yield self._whole(chunk)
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
    return Block(values, *parts, chunk, rows, None, near, not near, seen, weights)
