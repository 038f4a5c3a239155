"""The quantile function of weighted rows."""

from fractions import Fraction
from typing import Any

import numpy as np

from pandas_cam._core.linalg import divide
from pandas_cam._typing import Array

# Weights whose common unit goes more often into the smallest are not counts of anything.
_MOST_PARTS = 1000


class Sample:
    """pandas' linear interpolation, on the rows repeated as often as their weights say.

    If not ``as_copies``, it interpolates between the middles of the rows' weights.
    """

    def __init__(self, values: Array, weights: Array, as_copies: bool = True) -> None:
        self.values, self.weights = values, weights
        rows = (weights > 0).nonzero()[0]
        rows = rows[np.lexsort((weights[rows], values[rows]))]
        self.sorted, own = values[rows], weights[rows]
        if as_copies and own.min() < own.max():
            copies = own / _common_unit(own)
            last = copies.cumsum() - 1
            self._size, self._starts = last[-1] + 1, np.append(0.0, last[:-1] + 1) / last[-1]
            knots = np.column_stack([self._starts, last / last[-1]]).ravel()
            self._knots = np.maximum.accumulate(knots), self.sorted.repeat(2)
        else:
            middles = own.cumsum() - own / 2
            self._size, self._starts = len(own), (middles - middles[0]) / (middles[-1] - middles[0])
            self._knots = self._starts, self.sorted

    def at(self, level: Any) -> Array:
        return np.interp(level, *self._knots)

    def bound(self, level: float, upper: bool) -> float:
        """An interval's end: at rank n·level + 1/2, and outward to a real value among ties."""
        level = (self._size * level - 0.5) / (self._size - 1)
        last = len(self.sorted) - 2
        below, found = (
            int(np.clip(self._starts.searchsorted(level, "right") - 1, 0, last)),
            self.at(level),
        )
        tied = (np.diff(self.sorted[max(below - 1, 0) : below + 3]) == 0).any()
        among_copies = len(self._knots[0]) > len(self.sorted) and found == self.sorted[below]
        return float(self.sorted[below + upper] if tied and not among_copies else found)

    def slope(self, start: float, stop: float) -> Array:
        start, stop = max(start, 0.0), min(stop, 1.0)
        return divide(self.bound(stop, upper=True) - self.bound(start, upper=False), stop - start)


def _common_unit(weights: Array) -> float:
    """The largest weight of which all are whole multiples, or else the smallest of them."""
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
