"""Each variable's range and spread, by (cell, variable), in summaries that add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pandas_cam._numerics.linalg import divide, zero_filled
from pandas_cam._typing import Array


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
