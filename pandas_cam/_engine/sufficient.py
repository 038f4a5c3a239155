"""Sufficient statistics: a few rows that stand for many, in sums up to the second degree.

A quadratic sum depends on each pattern's count, means and covariances alone. So after one pass over
the data, the outcome model's regressions and the estimate of a mean can run on a few dozen rows.
Each of those stands for as many real rows as ``Chunk.repeats`` says.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._summaries import CrossProducts, Range, Scatter, add

# With more columns that have missing values, the patterns are too many for this to pay.
MAX_INCOMPLETE_COLUMNS = 4
# Which variables a pattern has.
_Observed = tuple[bool, ...]


class Sufficient(NamedTuple):
    """Each pattern also has two rows that stand for no real row, and hold its extremes."""

    # Exact for quadratic sums that ignore the sampling weights, such as counts.
    plain: Chunk
    # Exact for quadratic sums under the weights, or under their squares.
    weighted: Chunk


def sufficient_rows(rows: Rows, columns: int) -> Sufficient | None:
    """None if the first ``columns`` variables have too many patterns, or the rows are few."""
    if "sufficient" not in rows.memo and rows.cells == 1 and rows.only_chunk is None:
        patterns = rows.total(lambda chunk: _ByPattern.of(chunk, columns)).patterns or {}
        observed = {key: each for key, each in sorted(patterns.items()) if any(key)}
        rows.memo["sufficient"] = _as_rows(observed) if observed else None
    return rows.memo.get("sufficient")


def unweighted(rows: Rows, columns: int) -> Rows:
    """The fewest rows that will do for quadratic sums that ignore the weights."""
    sufficient = sufficient_rows(rows, columns)
    return rows if sufficient is None else sufficient.plain


def scatter_of(rows: Rows, layout: Layout) -> Scatter:
    """Each variable's range, mean and spread on all the rows that observe it."""
    few = unweighted(rows, len(layout.labels))
    return few.total(lambda chunk: Scatter.of(chunk.values, chunk.repeats))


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
        once, twice = (CrossProducts.of(origin, values, w) for w in (weights, weights**2))
        return cls(once, twice, Range(least, most))

    def as_two_weights(self) -> Iterator[tuple[float, CrossProducts]]:
        """A row of weight w is w(b - w)/a(b - a) rows of weight a, and likewise some of weight b.

        That keeps the sums of w and of w², and for a < w < b no count is negative.
        """
        light, heavy = float(self.ends.low) / 2, float(self.ends.high) * 2
        for weight, other in (light, heavy), (heavy, light):
            both = self.once.times(other) + self.twice.times(-1.0)
            yield weight, both.times(1 / (weight * (other - weight)))


class _Pattern(NamedTuple):
    moments: CrossProducts
    ends: Range
    weighted: _Weighted | None

    @classmethod
    def of(cls, chunk: Chunk, observed: Array, rows: Array) -> "_Pattern":
        values = chunk.at(rows, np.flatnonzero(observed))
        # Measured from a real value, a constant column is exactly zero.
        ends, origin = Range(values.min(axis=1), values.max(axis=1)), values[:, 0].copy()
        values -= origin[:, None]
        weighted = None
        if chunk.weights is not None:
            weighted = _Weighted.of(origin, values, chunk.weights[0].take(rows))
        return cls(CrossProducts.of(origin, values), ends, weighted)


@dataclass(frozen=True)
class _ByPattern:
    """Each pattern's moments, or None once there are too many patterns. They add up."""

    patterns: dict[_Observed, _Pattern] | None

    @classmethod
    def of(cls, chunk: Chunk, columns: int) -> "_ByPattern":
        missing = (np.isnan(chunk.variable(i)[0]) for i in range(columns))
        incomplete = [*islice(filter(np.any, missing), MAX_INCOMPLETE_COLUMNS + 1)]
        if len(incomplete) > MAX_INCOMPLETE_COLUMNS:
            return cls(None)
        masks = [np.ones(chunk.variable(0).shape[1], bool)]
        for lacking in incomplete:
            masks = [part for mask in masks for part in (mask & ~lacking, mask & lacking)]
        patterns = {}
        for rows in filter(len, map(np.flatnonzero, masks)):
            observed = ~np.isnan(chunk.at(rows[:1])[:, 0])
            patterns[tuple(observed.tolist())] = _Pattern.of(chunk, observed, rows)
        return cls(patterns)

    def __add__(self, other: "_ByPattern") -> "_ByPattern":
        left, right = self.patterns, other.patterns
        if left is None or right is None or len(left | right) > 2**MAX_INCOMPLETE_COLUMNS:
            return _ByPattern(None)
        return _ByPattern({key: add(left.get(key), right.get(key)) for key in left | right})


def _as_rows(patterns: dict[_Observed, _Pattern]) -> Sufficient:
    plain, weighted = [], []
    for key, (moments, ends, under_weights) in patterns.items():
        extremes = _rows(key, np.column_stack([ends.low, ends.high]), 0.0)
        plain += [extremes, _rows(key, moments.points(), moments.size)]
        if under_weights is not None:
            parts = under_weights.as_two_weights()
            weighted += [extremes, *(_rows(key, m.points(), m.size, w) for w, m in parts)]
    values, repeats, _ = map(np.hstack, zip(*plain, strict=True))
    first = second = Chunk(values[None], repeats=repeats)
    if weighted:
        values, repeats, weights = map(np.hstack, zip(*weighted, strict=True))
        second = Chunk(values[None], weights[None], repeats=repeats)
    return Sufficient(first, second)


def _rows(seen: _Observed, points: Array, count: float, weight: float = 1.0) -> tuple[Array, ...]:
    """The points with their missing values, the rows that each stands for, and their weights."""
    ones = np.ones(points.shape[1])
    values = np.full((len(seen), len(ones)), np.nan)
    values[np.array(seen)] = points
    return values, ones * count / len(ones), ones * weight
