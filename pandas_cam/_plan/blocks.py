"""Some rows made ready for arithmetic, with each row's weight in the baseline and the contrasts.

A complete row has the weight w/p in θ̂₀, for its sampling weight w and its chance p of being
complete. On the complete side of pattern m it has w π_m/p, where π_m is its chance of showing that
pattern. An incomplete row has w. Without a response model, the chances are constant.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pandas_cam._arrays import Array, count_shared, divide, zero_filled
from pandas_cam._engine.rows import Chunk, Layout
from pandas_cam._plan.patterns import Patterns, Pool
from pandas_cam._response_model.weights import (
    Passage,
    PatternOdds,
    ResponseModel,
    every_row,
    inverse_chance,
    inverse_chance_of_failing,
)

Kept = TypeVar("Kept")
# The most values of (cell, set, pattern, variable, row) that one block may call for.
_POOLED_VALUES = 2**21


class Block(NamedTuple):
    # By (cell, variable, row): each value less ``Data.origin``, or 0 if it is not ``seen``.
    values: Array
    seen: Array
    # By (cell, row): the sampling weight, and the weight in θ̂₀, which is 0 for an incomplete row.
    weights: Array
    baseline: Array
    # By (cell, set, row): the weight on either side of each contrast.
    complete_side: Array
    incomplete_side: Array
    # The chunk that it came from, and the positions of its rows there unless it has them all.
    chunk: Chunk
    rows: Array | None
    # False promises that a side's weights are all zero, so that work on it may be skipped.
    has_complete: bool
    has_incomplete: bool
    memo: dict[Any, Any]
    # ``complete_side`` before a response model had its say. The outcome model is fitted with this.
    unweighted_side: Array
    # By (cell, pattern, row): which pooled pattern an incomplete row has, and the odds that a
    # complete row would have shown it.
    of_pattern: Array = np.ones((1, 1, 1))
    odds: Array = np.ones((1, 1, 1))
    # By (cell, set, pattern, row): each pooled pattern's share of ``complete_side``.
    mix: Array | None = None

    def given(self, variable: int) -> Array:
        """One variable (cell, row) as the caller gave it, with NaN where it is missing."""
        return self.pick(self.chunk.variable(variable))

    def kept(self, compute: Callable[["Block"], Kept]) -> Kept:
        """``compute(block)``, worked out once. The result must not be changed."""
        if compute not in self.memo:
            self.memo[compute] = compute(self)
        return self.memo[compute]

    def split(self, values: Array) -> Array:
        """Values (cell, output, set, pattern, row), times each complete row's weight there."""
        weights = self.complete_side[:, :, None]
        return values * (weights if self.mix is None else weights * self.mix)[:, None]

    def averaged(self, values: Array) -> Array:
        """Values (cell, output, set, pattern, row), averaged over each complete row's patterns."""
        if values.shape[3] == 1 or self.mix is None:
            return values[:, :, :, 0]
        return np.einsum("gokqn,gkqn->gokn", values, self.mix)

    def counted(self, values: Array) -> Array:
        """Ready for a sum over real rows. Only a quadratic ``Plan.total`` calls for this."""
        return self.chunk.counted(values)

    @property
    def labels(self) -> Array:
        """The design's label for each row, if it has any."""
        return np.zeros(0, np.intp) if self.chunk.labels is None else self.pick(self.chunk.labels)

    def pick(self, values: Array) -> Array:
        """Its part of an array (..., row) for its chunk."""
        return values if self.rows is None else values.take(self.rows, axis=-1, mode="wrap")

    def among_all(self, values: Array) -> Array:
        """Its part of an array (..., row) for all the rows in memory."""
        return self.pick(values[..., self.chunk.span])


class Blocker:
    """It holds no rows, so it is cheap to send to Dask workers."""

    def __init__(
        self, layout: Layout, origin: Array, patterns: Patterns, response: ResponseModel | None
    ) -> None:
        self._required, self._origin = list(layout.required), origin[..., None]
        self._pool, self._response = patterns.pool, response
        self._both_sides = response is not None and not response.augmented
        self._observed, self._active = patterns.observed, patterns.active[..., None]
        self._exact = patterns.exact[..., None] if patterns.exact.any() else None

    def whole(self, chunk: Chunk) -> Block:
        """All of a chunk's rows."""
        return self._weighted(self._block(chunk))

    def in_order(self, chunk: Chunk) -> Iterator[Block]:
        """The rows as they come, in as few blocks as there is room for."""
        return self._in_parts(chunk, None)

    def by_side(self, chunk: Chunk, complete_only: bool = False) -> Iterator[Block]:
        """The complete rows and then the others, which halves the work on each."""
        if (
            self._both_sides
            or chunk.cells > 1
            or chunk.repeats is not None
            or not chunk.variable(0).size
        ):
            yield from self.in_order(chunk)
            return
        (complete,) = chunk.observes(self._required)
        for side in [complete] if complete_only else [complete, ~complete]:
            if len(rows := np.flatnonzero(side)):
                yield from self._in_parts(chunk, rows)

    def baseline(self, chunk: Chunk) -> Array:
        """A whole block's ``baseline``, without the rest of it."""
        weights = chunk.weights_with(self._required)
        if self._response is None:
            return weights
        return weights * inverse_chance(self._response.passages(chunk, every_row))

    def passages(self, block: Block) -> list[Passage]:
        """The rows at each step of the response model. Ask for it through ``block.kept``."""
        assert self._response is not None
        return self._response.passages(block.chunk, block.pick)

    def pattern_odds(self, block: Block) -> PatternOdds:
        """π_m/p for each pooled pattern. Ask for it through ``block.kept``."""
        assert self._pool is not None
        assert self._response is not None
        assert self._response.pattern_odds is not None
        return self._response.pattern_odds(block.kept(self.passages), self._pool.lacking)

    def _in_parts(self, chunk: Chunk, rows: Array | None) -> Iterator[Block]:
        """Many pooled patterns multiply the work arrays, so a block then holds fewer rows."""
        size = chunk.variable(0).shape[1] if rows is None else len(rows)
        width = 0 if self._pool is None else self._pool.n.size * self._origin.shape[1]
        step = max(_POOLED_VALUES // max(width, 1), 16)
        if size <= step or chunk.repeats is not None:
            yield self._weighted(self._block(chunk, rows))
            return
        for part in np.split(np.arange(size) if rows is None else rows, range(step, size, step)):
            yield self._weighted(self._block(chunk, part))

    def _block(self, chunk: Chunk, rows: Array | None = None) -> Block:
        """With the sampling weights alone."""
        width = self._origin.shape[1]
        if rows is None or chunk.cells > 1:
            values = chunk.values[:, :width, slice(None) if rows is None else rows] - self._origin
        else:
            values = chunk.at(rows, range(width))[None]
            values -= self._origin
        values, seen = zero_filled(values)
        if rows is not None and (seen == seen[..., :1]).all():
            # The rows share one pattern, so the first can speak for all.
            seen = seen[..., :1]
        if chunk.weights is None:
            weights = np.ones((len(values), values.shape[2]))
        else:
            weights = chunk.weights if rows is None else chunk.weights.take(rows, axis=1)

        complete = np.asarray(seen[:, self._required].all(axis=1))
        present = True, True
        if rows is not None and chunk.cells == 1 and not self._both_sides:
            present = bool(complete.any()), not complete.all()
        nothing = np.broadcast_to(0.0, (*self._active.shape[:2], values.shape[2]))
        first, second = (
            members * weights[:, None] if any_row else nothing
            for members, any_row in zip(self._members(seen, complete), present, strict=True)
        )
        baseline = complete * weights
        return Block(
            values, seen, weights, baseline, first, second, chunk, rows, *present, {}, first
        )

    def _members(self, seen: Array, complete: Array) -> tuple[Array, Array]:
        """Which rows (cell, set, row) lie on the complete side, and on the incomplete one."""
        columns = seen[:, : self._observed.shape[2]]
        members = others = (count_shared(self._observed, ~columns) == 0) & self._active
        if self._both_sides:
            # The weights that follow are 0 for the rows of the other side.
            return members, members
        if self._exact is not None:
            same_size = columns.sum(axis=1)[:, None] == self._observed.sum(axis=2, keepdims=True)
            others = members & (same_size | ~self._exact)
        return members & complete[:, None], others & ~complete[:, None]

    def _weighted(self, block: Block) -> Block:
        """With the pooled patterns, and the response model's weights."""
        if self._both_sides:
            return self._both_sides_weighted(block)
        if self._pool is not None and block.has_incomplete:
            block = _with_own_patterns(block, self._pool)
        return self._complete_side_weighted(block) if block.has_complete else block

    def _both_sides_weighted(self, block: Block) -> Block:
        """Each side stands for all the rows, as in the paper's section 5."""
        passages = block.kept(self.passages)
        complete, incomplete = inverse_chance(passages), inverse_chance_of_failing(passages)
        complete_side = block.complete_side * complete[:, None]
        return block._replace(
            baseline=block.weights * complete,
            complete_side=complete_side,
            unweighted_side=complete_side,
            incomplete_side=block.incomplete_side * incomplete[:, None],
        )

    def _complete_side_weighted(self, block: Block) -> Block:
        """The complete side stands for the incomplete one."""
        pool, odds, mix = self._pool, block.odds, None
        if self._response is not None:
            inverse = inverse_chance(block.kept(self.passages))
            odds = block.kept(self.pattern_odds).values if pool else (inverse - 1).clip(0)[:, None]
            block = block._replace(baseline=block.baseline * inverse)
        if pool is None:
            total = odds
        elif pool.totals is None:
            return block._replace(odds=odds * np.ones(block.values.shape[2]))
        else:
            # Each pattern's odds are scaled to add up to its weight on the incomplete side.
            scaled = divide(pool.totals[1], pool.totals[0])[..., None] * odds[:, None]
            total = scaled.sum(axis=2)
            mix = divide(scaled, total[:, :, None])
        side = block.complete_side if self._response is None else block.complete_side * total
        return block._replace(complete_side=side, odds=odds, mix=mix)


def _with_own_patterns(block: Block, pool: Pool) -> Block:
    """Find each incomplete row's pooled pattern. A row whose pattern is not used gets no weight."""
    seen, observed = block.seen[:, : len(pool.columns)], pool.columns & ~pool.lacking
    matches = count_shared(pool.lacking, seen) + count_shared(observed, ~seen) == 0
    of_pattern = np.broadcast_to(matches * 1.0, (*matches.shape[:2], block.values.shape[2]))
    side = block.incomplete_side * ((pool.n > 0) @ matches)
    return block._replace(of_pattern=of_pattern, incomplete_side=side)
