"""Summaries of some rows, which can be added to those of others: ranges, spreads and products."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from pandas_cam._arrays import Array, cross, divide, outer, square_root, zero_filled

Summary = TypeVar("Summary")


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
        above, seen = zero_filled(values - origin[..., None], overwrite=True)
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
