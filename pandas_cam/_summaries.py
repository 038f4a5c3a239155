"""Summaries of some rows that add to those of others: ranges, spreads, products and ranks.

Ranks need no sort, since values fall into ordered classes whose counts add up. With few rows each
distinct value is a class. With many, the classes are equal steps in asinh((x − centre)/scale), and
none holds over about a thousandth of a Gaussian column.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pandas_cam._arrays import Array, cross, divide, outer, square_root, zero_filled

Summary = TypeVar("Summary")
# Adds up a function of some arrays over all the rows.
Total = Callable[[Callable[..., Any]], Any]
MAX_EXACT_ROWS = 16_384
# Classes for each unit of asinh, and on either side of the centre.
_PER_UNIT, _REACH = 512, 512 * 64
# Long tails inflate the scale. The lattice closes in on a class with over this share of the rows.
_CROWDED, _ZOOMS = 0.01, 6


def add(left: Any, right: Any) -> Any:
    """Merge two summaries: tuples item by item, arrays by sum, lists end to end. None is zero."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        items = (add(a, b) for a, b in zip(left, right, strict=True))
        return getattr(left, "_make", tuple)(items)
    return left + right


@dataclass(frozen=True)
class Range:
    """NaN where there is no value."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(*(end.reduce(values, axis=-1, initial=np.nan) for end in (np.fmin, np.fmax)))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    @property
    def width(self) -> Array:
        return self.high - self.low

    def widened(self, times: Array | float = 1.0) -> "Range":
        """As far as a line through these values is trusted: half their range to either side."""
        return Range(self.low - times * self.width / 2, self.high + times * self.width / 2)

    def within(self, bounds: "Range | None") -> "Range":
        if bounds is None:
            return self
        return Range(np.maximum(self.low, bounds.low), np.minimum(self.high, bounds.high))

    def only(self, where: Array) -> "Range":
        """Bounds that hold nothing back elsewhere."""
        return Range(np.where(where, self.low, -np.inf), np.where(where, self.high, np.inf))

    def excludes(self, values: Array) -> Array:
        return (values < self.low[..., None]) | (values > self.high[..., None])


@dataclass(frozen=True)
class Scatter:
    ends: Range
    count: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, repeats: Array | None = None) -> Self:
        """Sufficient rows may overshoot, so their extremes are those of the rows that count 0."""
        ends = Range.of(values if repeats is None else values[..., repeats == 0])
        # Measured from the lowest value, a column near 1e9 keeps its digits.
        origin = np.where(np.isnan(ends.low), 0.0, ends.low)
        above, seen = zero_filled(values - origin[..., None])
        counted = above if repeats is None else above * repeats
        count = np.count_nonzero(seen, axis=-1) if repeats is None else (seen @ repeats).round()
        mean = divide(counted.sum(axis=-1), count)
        squares = np.einsum("...n,...n->...", counted, above) - count * mean**2
        return cls(ends, count, origin + mean, np.maximum(squares, 0.0))

    def __add__(self, other: "Scatter") -> "Scatter":
        count, step = self.count + other.count, other.mean - self.mean
        share = divide(other.count, count)
        squares = self.squares + other.squares + (step * share) * (step * self.count)
        return Scatter(self.ends + other.ends, count, self.mean + step * share, squares)

    def of_variable(self, position: int) -> "Scatter":
        at = np.s_[:, position, None]
        ends = Range(self.ends.low[at], self.ends.high[at])
        return Scatter(ends, self.count[at], self.mean[at], self.squares[at])

    @property
    def deviation(self) -> Array:
        return np.sqrt(divide(self.squares, self.count))

    @property
    def has_two_values(self) -> Array:
        """Only they can have so large a variance (Bhatia and Davis, 2000)."""
        most = (self.ends.high - self.mean) * (self.mean - self.ends.low)
        return self.deviation**2 > (1 - 1e-9) * most


@dataclass(frozen=True)
class CrossProducts:
    size: float
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, origin: Array, values: Array, weights: Array | None = None) -> "CrossProducts":
        """From values (variable, row) that are measured from an origin among them."""
        weighted = values if weights is None else values * weights
        size = values.shape[1] if weights is None else weights.sum()
        mean = divide(weighted.sum(axis=1), size)
        return cls(size, origin + mean, cross(weighted, values) - outer(mean, mean) * size)

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        if not self.size or not other.size:
            return self if self.size else other
        size, step = self.size + other.size, other.mean - self.mean
        between = outer(step, step) * (self.size * (other.size / size))
        mean = self.mean + step * (other.size / size)
        return CrossProducts(size, mean, self.scatter + other.scatter + between)

    def times(self, factor: float) -> "CrossProducts":
        return CrossProducts(self.size * factor, self.mean, self.scatter * factor)

    def points(self) -> Array:
        """A pair on each principal axis, either side of the mean."""
        axes = square_root(self.scatter) * np.sqrt(len(self.mean) / self.size)
        return self.mean[:, None] + np.hstack([axes, -axes])


@dataclass(frozen=True)
class _Lattice:
    centre: float
    scale: float
    # The classes in use.
    first: int = -_REACH
    size: int = 2 * _REACH + 1

    def __call__(self, values: Array) -> Array:
        # A missing value may fall into any class.
        with np.errstate(invalid="ignore", over="ignore"):
            z = (values - self.centre) * divide(1.0, self.scale)
            # This is asinh z. NumPy's own takes three times as long without AVX-512.
            places = np.copysign(np.log(np.abs(z) + np.sqrt(z * z + 1)), z)
            places = places * _PER_UNIT + (0.5 - self.first)
            classes = places.clip(0, self.size - 1, out=places).astype(np.intp)
        return np.maximum(classes, 0, out=classes)

    def counted(self, values: Array) -> "_Distinct":
        first = (classes := self(values)).min(initial=self.size)
        counts = np.bincount(classes - first)
        return _Distinct(np.flatnonzero(counts) + first, counts[counts > 0])

    def ranks(self, counted: "_Distinct") -> "Ranks":
        counts = np.bincount(counted.values - counted.values[0], counted.counts)
        return Ranks(replace(self, first=self.first + counted.values[0], size=len(counts)), counts)

    def closer(self, counted: "_Distinct") -> "_Lattice | None":
        if counted.counts.max() <= _CROWDED * counted.counts.sum() or not self.scale:
            return None
        # Of several that tie, neither direction may be favoured.
        fullest = counted.values[counted.counts == counted.counts.max()] + self.first
        places = fullest[np.abs(fullest).argmin()] + np.array([-0.5, 0.0, 0.5])
        start, centre, stop = self.scale * np.sinh(places / _PER_UNIT)
        return _Lattice(self.centre + centre, stop - start)


class Ranks(NamedTuple):
    # Gives each value's class, and the rows in each.
    classes: Callable[[Array], Array]
    counts: Array


def middle_ranks(counts: Array) -> Array:
    """The share of rows below each class, with half of its own; ½ for a class without rows."""
    below = counts.cumsum(axis=-1) - counts / 2
    return np.where(counts > 0, divide(below, counts.sum(axis=-1, keepdims=True)), 0.5)


@dataclass(frozen=True)
class _Distinct:
    values: Array
    counts: Array

    def __add__(self, other: "_Distinct") -> "_Distinct":
        values, places = np.unique(np.append(self.values, other.values), return_inverse=True)
        return _Distinct(values, np.bincount(places, np.append(self.counts, other.counts)))

    def ranks(self) -> Ranks:
        below, above = self.values[:-1], self.values[1:]
        # Halfway, so that a value that is worked out again may differ by rounding.
        edges = np.where((halfway := below + (above - below) / 2) < above, halfway, below)
        return Ranks(edges.searchsorted, self.counts if len(self.counts) else np.zeros(1))


class Sizes(NamedTuple):
    """Roughly what a variable is like."""

    rows: float
    centre: float
    scale: float


def rank(
    total: Callable[..., Any], values: Callable[..., Sequence[Array]], sizes: Sequence[Sizes]
) -> list[Ranks]:
    """For several variables, whose observed ``values`` come from each part of a ``total``."""
    best: dict[int, Ranks] = {}
    lattices = {
        i: _Lattice(each.centre, each.scale) if each.rows > MAX_EXACT_ROWS else None
        for i, each in enumerate(sizes)
    }
    for _ in range(1 + _ZOOMS):
        tried, lattices = lattices, {}
        for (i, lattice), counts in zip(tried.items(), _count(total, values, tried), strict=True):
            if lattice is None:
                best[i] = counts.ranks()
            # If closing in did not split the fullest class, its rows are tied.
            elif i not in best or counts.counts.max() < best[i].counts.max():
                best[i] = lattice.ranks(counts)
                if closer := lattice.closer(counts):
                    lattices[i] = closer
    return [best[i] for i in range(len(sizes))]


def _count(
    total: Callable[..., Any],
    values: Callable[..., Sequence[Array]],
    lattices: dict[int, _Lattice | None],
) -> tuple[Any, ...]:
    def summarise(*part: Any) -> tuple[Any, ...]:
        given = values(*part)
        return tuple(
            _Distinct(*np.unique(given[i], return_counts=True))
            if lattice is None
            else lattice.counted(given[i])
            for i, lattice in lattices.items()
        )

    return total(summarise) if lattices else ()


def exact_classes(values: Array, counted: Array) -> tuple[Array, Array]:
    """By sorting all the rows (..., row): each row's class, and the counts (..., class)."""
    size = values.shape[-1]
    values = np.where(counted, values, np.inf).reshape(-1, size)
    first = size * np.arange(len(values))[:, None]
    order = values.argsort() + first
    ordered, places = values.take(order), np.zeros(values.shape, np.intp)
    np.cumsum(ordered[:, 1:] != ordered[:, :-1], axis=1, out=places[:, 1:])
    classes = np.empty(values.size, np.intp)
    classes[order] = places
    counts = np.bincount((places + first).ravel(), ordered.ravel() < np.inf, values.size)
    used = max(int(np.count_nonzero(counts.reshape(-1, size).any(axis=0))), 1)
    shape = counted.shape
    return classes.clip(max=used - 1).reshape(shape), counts.reshape(shape)[..., :used]
