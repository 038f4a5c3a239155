"""Replace many rows by a few that have the same patterns, counts, means and covariances.

The working regressions, and a mean with their predictions as controls, depend on nothing
else. So one pass over the data is enough, and those steps run on a few dozen rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.cross_products import CrossProducts
from pandas_cam._engine.ranges import Range
from pandas_cam._engine.rows import Chunk, Rows, add
from pandas_cam._engine.sorting import MAX_GAPPY_COLUMNS, Alike
from pandas_cam._typing import Array


class StandIns(NamedTuple):
    """Two more rows for each pattern stand for no real row, and hold its extremes."""

    # Exact for sums up to quadratics that ignore the weights, such as counts.
    plain: Chunk
    # Exact for such sums times the weights, or times their squares.
    weighted: Chunk
    # By the bytes of a pattern, which says which variables it has.
    moments: dict[bytes, CrossProducts]


class _Weighted(NamedTuple):
    """Moments under some weights and under their squares, and the positive weights' range."""

    once: CrossProducts
    twice: CrossProducts
    ends: Range

    @classmethod
    def of(cls, origin: Array, values: Array, weights: Array) -> "_Weighted | None":
        if not (most := weights.max()):
            return None
        least = weights.min() or weights[weights > 0].min()
        once = CrossProducts.of(origin, values, weights)
        twice = (
            once.times(most)
            if weights.min() == most
            else CrossProducts.of(origin, values, weights**2)
        )
        return cls(once, twice, Range(least, most))

    def as_two_weights(self) -> Iterator[tuple[float, CrossProducts]]:
        """A row of weight w is w(b - w)/a(b - a) rows of weight a, and likewise some of weight b.

        That keeps the sums of w and of w², and for a < w < b no count is negative.
        """
        light, heavy = float(self.ends.low) / 2, float(self.ends.high) * 2
        for own, other in (light, heavy), (heavy, light):
            both = self.once.times(other) + self.twice.times(-1.0)
            yield own, both.times(1 / (own * (other - own)))


class _Pattern(NamedTuple):
    moments: CrossProducts
    ends: Range
    weighted: _Weighted | None

    @classmethod
    def of(cls, group: Alike, weights: Array | None) -> "_Pattern":
        seen = group.seen.nonzero()[0].tolist()
        part = np.empty((len(seen), len(group.rows)))
        for variable, out in zip(seen, part, strict=True):
            group.fill(variable, out)
        # Taking off a real value leaves a constant column exactly zero.
        ends, origin = Range(part.min(axis=1), part.max(axis=1)), part[:, 0].copy()
        part -= origin[:, None]
        own = None if weights is None else _Weighted.of(origin, part, weights[0].take(group.rows))
        return cls(CrossProducts.of(origin, part), ends, own)


class _Summary:
    """Moments by pattern; None once there are too many patterns."""

    def __init__(self, patterns: dict[bytes, _Pattern] | None) -> None:
        self.patterns = patterns

    def __add__(self, other: "_Summary") -> "_Summary":
        if self.patterns is None or other.patterns is None:
            return _Summary(None)
        merged = self.patterns | other.patterns
        for key in self.patterns.keys() & other.patterns.keys():
            merged[key] = add(self.patterns[key], other.patterns[key])
        return _Summary(merged if len(merged) <= 2**MAX_GAPPY_COLUMNS else None)


def _summarise(chunk: Chunk, columns: int) -> _Summary:
    groups = chunk.by_pattern(columns)
    if groups is None:
        return _Summary(None)
    return _Summary({group.seen.tobytes(): _Pattern.of(group, chunk.weights) for group in groups})


def condense(rows: Rows, columns: int) -> StandIns | None:
    """Stand-in rows; None if there are too many patterns, or too few rows for it to pay."""
    if "stand-ins" not in rows.memo and rows.cells == 1 and rows.only_chunk is None:
        patterns = rows.total(lambda chunk: _summarise(chunk, columns)).patterns or {}
        seen = {key: each for key, each in sorted(patterns.items()) if any(key)}
        rows.memo["stand-ins"] = _stand_ins(seen) if seen else None
    return rows.memo.get("stand-ins")


def unweighted(rows: Rows, columns: int) -> Rows:
    """The fewest rows that will do for sums up to quadratics that ignore the weights."""
    found = condense(rows, columns)
    return rows if found is None else found.plain


def _stand_ins(patterns: dict[bytes, _Pattern]) -> StandIns:
    plain, weighted = [], []
    for key, (moments, ends, own) in patterns.items():
        extremes = np.column_stack([ends.low, ends.high])
        plain += [_rows(key, extremes, 0.0), _rows(key, moments.points(), moments.size)]
        if own is not None:
            weighted.append(_rows(key, extremes, 0.0))
            weighted += [_rows(key, m.points(), m.size, w) for w, m in own.as_two_weights()]
    values, repeats, _ = map(np.hstack, zip(*plain, strict=True))
    first = second = Chunk(values[None], repeats=repeats)
    if weighted:
        values, repeats, weights = map(np.hstack, zip(*weighted, strict=True))
        second = Chunk(values[None], weights[None], repeats=repeats)
    return StandIns(first, second, {key: each.moments for key, each in patterns.items()})


def _rows(pattern: bytes, points: Array, count: float, weight: float = 1.0) -> tuple[Array, ...]:
    """The points with their gaps, the rows that each stands for, and their weights."""
    ones = np.ones(points.shape[1])
    return with_gaps(pattern, points), ones * count / len(ones), ones * weight


def with_gaps(pattern: bytes, points: Array) -> Array:
    values = np.full((len(pattern), points.shape[1]), np.nan)
    values[np.frombuffer(pattern, bool)] = points
    return values
