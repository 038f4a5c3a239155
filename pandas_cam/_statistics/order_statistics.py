"""The quantile function of the baseline rows, without sorting them all.

The values are counted in ordered classes. A class with several values is split when a level
falls into it, so every answer is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._engine.rows import Chunk
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._summaries import MAX_EXACT_ROWS, Sizes, Total, exact_classes, rank

# Weights whose common unit goes more often into the smallest are not counts of anything.
_MOST_PARTS = 1000
# A class with too many rows to list is split into so many.
_SPLIT = 1024


@dataclass(frozen=True)
class Histogram:
    """Arrays are (cell, class). The extremes of an empty class are NaN."""

    count: Array
    weight: Array
    low: Array
    high: Array
    # Of the rows' weights, unless those are all 1.
    lightest: Array | None
    heaviest: Array | None

    @classmethod
    def of(
        cls, classes: Array, size: int, values: Array, weights: Array | None = None
    ) -> "Histogram":
        """For one cell."""
        count = np.bincount(classes, minlength=size)

        def extremes(each: Array) -> list[Array]:
            low, high = np.full(size, np.inf), np.full(size, -np.inf)
            np.minimum.at(low, classes, each)
            np.maximum.at(high, classes, each)
            return [np.where(count > 0, end, np.nan)[None] for end in (low, high)]

        low, high = extremes(values)
        if weights is None:
            return cls(count[None], count[None] * 1.0, low, high, None, None)
        return cls(
            count[None], np.bincount(classes, weights, size)[None], low, high, *extremes(weights)
        )

    @classmethod
    def of_cells(
        cls, classes: Array, size: int, values: Array, weights: Array, weighted: bool
    ) -> "Histogram":
        cells, rows = len(classes), np.flatnonzero(weights > 0)
        classes = (classes + size * np.arange(cells)[:, None]).take(rows)
        flat = cls.of(
            classes, cells * size, values.take(rows), weights.take(rows) if weighted else None
        )
        return flat._each(lambda values: values.reshape(cells, size))

    def _each(self, change: Any, *others: "Histogram") -> "Histogram":
        fields = zip(*(vars(each).values() for each in (self, *others)), strict=True)
        changed: list[Any] = [None if alike[0] is None else change(*alike) for alike in fields]
        return Histogram(*changed)

    def __add__(self, other: "Histogram") -> "Histogram":
        merges = np.add, np.add, np.fmin, np.fmax, np.fmin, np.fmax
        fields = zip(merges, vars(self).values(), vars(other).values(), strict=True)
        merged: list[Any] = [None if a is None else merge(a, b) for merge, a, b in fields]
        return Histogram(*merged)

    def occupied(self) -> "Histogram":
        """One cell's classes that have rows."""
        return self._each(lambda values: values[:, self.count[0] > 0])

    def with_finer(self, classes: Array, finer: "Histogram") -> "Histogram":
        """With others in place of some of one cell's classes."""
        joined = self._each(
            lambda old, new: np.hstack([np.delete(old, classes, 1), new]), finer.occupied()
        )
        order = joined.low[0].argsort(kind="stable")
        return joined._each(lambda values: values[:, order])


@dataclass(frozen=True)
class _Lightest:
    """The smallest distinct weights, which show their common unit. They add up."""

    weights: Array

    @classmethod
    def of(cls, weights: Array) -> "_Lightest":
        return cls(np.unique(weights[weights > 0])[:_MOST_PARTS])

    def __add__(self, other: "_Lightest") -> "_Lightest":
        return _Lightest.of(np.append(self.weights, other.weights))


class _Places(NamedTuple):
    """Where each class's first and last rows lie, as levels; and the number of rows (cell, 1)."""

    starts: Array
    stops: Array
    size: Array


@dataclass(frozen=True)
class Sample:
    """pandas' linear interpolation, on the rows repeated as often as their weights say.

    If not ``as_copies``, it interpolates between the middles of the rows' weights.
    Levels and their values are (cell, level).
    """

    # Adds up a function of one cell's complete values, and of their weights unless all are 1.
    total: Total
    histogram: Histogram
    # What one copy weighs, by (cell, 1).
    unit: Array
    as_copies: bool

    @cached_property
    def _last(self) -> Array:
        """Each cell's last class that has rows."""
        return np.maximum(np.count_nonzero(self.histogram.count, axis=1, keepdims=True) - 1, 0)

    @cached_property
    def _is_mixed(self) -> bool:
        return bool((self.histogram.low < self.histogram.high).any())

    @cached_property
    def _places(self) -> _Places:
        histogram = self.histogram
        weight = histogram.weight / self.unit
        ends = weight.cumsum(axis=1)
        if self.as_copies or histogram.lightest is None or histogram.heaviest is None:
            starts, stops, size = ends - weight, ends - 1, ends[:, -1:]
        else:
            first, last = (
                np.nan_to_num(w) / self.unit / 2 for w in (histogram.lightest, histogram.heaviest)
            )
            starts, stops = ends - weight + first - first[:, :1], ends - last - first[:, :1]
            size = histogram.count.sum(axis=1, keepdims=True)
        span = np.take_along_axis(stops, self._last, 1)
        starts = np.where(histogram.count > 0, divide(starts, span), np.inf)
        return _Places(starts, divide(stops, span), size)

    def _locate(self, levels: Array) -> tuple[Array, Array]:
        """The classes on either side of each level."""
        starts = self._places.starts
        levels = np.broadcast_to(levels, (len(starts), levels.shape[1]))
        reached = np.array(
            [s.searchsorted(wanted, "right") for s, wanted in zip(starts, levels, strict=True)]
        )
        return (reached - 1).clip(0, self._last), reached.clip(1).clip(0, self._last)

    def exact_at(self, levels: Array) -> Self:
        """The sample that can answer for these levels."""
        if not self._is_mixed:
            return self
        histogram, touched = self.histogram, np.unique(self._locate(levels))
        if not len(mixed := touched[histogram.low[0, touched] < histogram.high[0, touched]]):
            return self
        refine = _split if histogram.count[0, mixed].sum() > MAX_EXACT_ROWS else _listed
        finer = refine(self.total, histogram.low[0, mixed], histogram.high[0, mixed])
        return replace(self, histogram=histogram.with_finer(mixed, finer)).exact_at(levels)

    def at(self, levels: Array) -> Array:
        return self._between(levels, *self._locate(levels))

    def _between(self, levels: Array, below: Array, above: Array) -> Array:
        starts, stops, _ = self._places
        low, stop = _take(below, self.histogram.low, stops)
        high, start = _take(above, self.histogram.low, starts)
        slope = divide(high - low, np.where(above > below, start - stop, 0.0))
        return low + slope * (levels - stop).clip(0)

    def outward(self, levels: Array) -> Array:
        """Where an interval's end lies: at the rank n·level + 1/2."""
        size = self._places.size
        return divide(size * levels - 0.5, size - 1)

    def bound(self, levels: Array, upper: bool) -> Array:
        """An interval's end, which among ties moves outward to a real value."""
        levels, histogram = self.outward(levels), self.histogram
        below, above = self._locate(levels)
        rows_below, low = _take(below, histogram.count, histogram.low)
        rows_above, high = _take(above, histogram.count, histogram.low)
        between = self._between(levels, below, above)
        tied = (rows_below > 1) | (rows_above > 1)
        return np.where(tied & (between > low), high if upper else low, between)

    def slope(self, start: Array, stop: Array) -> Array:
        return divide(self.bound(stop, upper=True) - self.bound(start, upper=False), stop - start)

    def up_to(self, levels: Array) -> tuple[Array, Array]:
        """The largest value at or below each quantile, and the share of the weight up to it."""
        below, above = self._locate(levels)
        (next_value,) = _take(above, self.histogram.low)
        last = np.where(self._between(levels, below, above) < next_value, below, above)
        # Everything lies at or below the maximum, which would leave no variance to measure.
        last, totals = np.minimum(last, self._last - 1), self.histogram.weight.cumsum(axis=1)
        value, weight = _take(last, self.histogram.high, totals)
        return np.where(last < 0, -np.inf, value), divide(weight * (last >= 0), totals[:, -1:])

    def rows_below(self, values: Array) -> Array:
        below = self.histogram.low[:, None] < values[..., None]
        return (self.histogram.count[:, None] * below).sum(axis=-1)


def _take(classes: Array, *tables: Array) -> list[Array]:
    return [table[np.arange(len(table))[:, None], classes] for table in tables]


def _inside(low: Array, high: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    """The rows whose values lie in any of these classes."""
    chosen = np.zeros(len(rows[0]), bool)
    for start, stop in zip(low, high, strict=True):
        chosen |= (start <= rows[0]) & (rows[0] <= stop)
    return tuple(each[chosen] for each in rows)


def _split(total: Total, low: Array, high: Array) -> Histogram:
    """These classes, each cut into equal steps."""

    def summarise(*rows: Array) -> Histogram:
        values, *weights = _inside(low, high, rows)
        which = high.searchsorted(values)
        step = (values - low[which]) / (high - low)[which] * (_SPLIT - 1)
        return Histogram.of(which * _SPLIT + step.astype(int), len(low) * _SPLIT, values, *weights)

    return total(summarise)


def _listed(total: Total, low: Array, high: Array) -> Histogram:
    """The distinct values in these classes."""
    parts = total(lambda *rows: [_inside(low, high, rows)])
    values, *weights = map(np.concatenate, zip(*parts, strict=True))
    distinct, classes = np.unique(values, return_inverse=True)
    return Histogram.of(classes, len(distinct), values, *weights)


def ranks_at_once(plan: Plan) -> bool:
    """Whether all the rows are sorted: those of small cells, or to keep the classic numbers."""
    return plan.data.rows.cells > 1 or (
        not plan.options.method.weights_are_copies and plan.data.rows.in_memory
    )


def baseline_sample(plan: Plan) -> tuple[Sample, Callable[[Block], Array], Array]:
    """The column's complete values; what gives a block's classes (cell, row); and their counts."""
    (column,), weighted = plan.data.layout.analysis, plan.weighted

    blocker = plan.blocker

    def read(chunk: Chunk) -> tuple[Array, ...]:
        (weights,) = blocker.baseline(chunk)
        inside = np.flatnonzero(weights > 0)
        values = chunk.variable(column).take(inside)
        return (values, weights.take(inside)) if weighted else (values,)

    total = plan.data.rows.repeatedly(lambda chunk: [read(chunk)])
    classes: Callable[[Block], Array]
    if ranks_at_once(plan):
        weights, values = plan.whole.baseline, plan.whole.given(column)
        codes, counts = exact_classes(values, weights > 0)
        histogram = Histogram.of_cells(codes, counts.shape[1], values, weights, weighted)
        lightest = [_Lightest.of(each) for each in weights] if weighted else []

        def classes(block: Block) -> Array:
            return block.among_all(codes)
    else:
        scatter = plan.data.scatter
        sizes = Sizes(
            plan.patterns.n_complete[0], scatter.mean[0, column], scatter.deviation[0, column]
        )
        ((ranked, counts),) = rank(total, lambda values, *_: [values], [sizes])

        def summarise(
            values: Array, weights: Array | None = None
        ) -> tuple[Histogram, _Lightest | None]:
            counted = Histogram.of(ranked(values), counts.size, values, weights)
            return counted, None if weights is None else _Lightest.of(weights)

        histogram, light = total(summarise)
        histogram, counts = histogram.occupied(), counts[None]
        lightest = [light] if weighted else []

        def classes(block: Block) -> Array:
            return ranked(block.given(column))

    unit = np.array([_common_unit(each.weights) for each in lightest] or [1.0])[:, None]
    return Sample(total, histogram, unit, plan.options.method.weights_are_copies), classes, counts


def _common_unit(weights: Array) -> float:
    """The largest weight of which all are whole multiples, or else the smallest of them."""
    if not len(weights):
        return 1.0
    smallest, parts = float(weights.min()), 1
    while parts <= _MOST_PARTS:
        ratios = weights * (parts / smallest)
        remainder = float(np.abs(ratios - ratios.round()).max())
        if remainder < 1e-7:
            return smallest / parts
        fraction = Fraction(remainder).limit_denominator(_MOST_PARTS)
        if abs(fraction - remainder) >= 1e-7 or not fraction:
            break
        parts *= fraction.denominator
    return smallest
