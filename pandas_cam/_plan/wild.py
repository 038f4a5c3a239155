"""Find values that lie far outside all the others, such as 99999 for "unknown"."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.layout import Layout
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._numerics.linalg import divide
from pandas_cam._numerics.ranges import Range, Scatter
from pandas_cam._plan.diagnostics import WildValues
from pandas_cam._typing import Array

# Wild values are at most this share of a column, and at least this many of the others' ranges from
# them. That puts the others within this part of their distance from the mean.
_MAX_SHARE, _MIN_GAP, _REST_WITHIN = 0.05, 2, 0.4
# Fewer rows have no range to speak of, and a list of codes has fewer entries.
_MIN_ROWS = 10


class Wild(NamedTuple):
    """By (cell, variable): whether there are any, how many, and the range of the other values."""

    any: Array
    number: Array
    rest: Range
    # Whether they are one frequent code; and whether they take too many values to be codes.
    frequent: Array
    varied: Array


def find_wild(rows: Rows, scatter: Scatter, candidates: Array) -> Wild | None:
    """Only variables whose moments allow for a wild value cost a pass over the rows."""
    above, below = scatter.ends.high - scatter.mean, scatter.mean - scatter.ends.low
    furthest, nearest = np.maximum(above, below), np.minimum(above, below)
    # A rare wild value is over 3.5 deviations out, or nearly as far as one of so few rows can be.
    # It makes the column lopsided, or is further still.
    lopsided = np.minimum(3.5, 0.9 * np.sqrt(np.maximum(scatter.count - 1, 0)))
    rare = furthest > scatter.deviation * np.where(furthest > 3 * nearest, lopsided, 6.5)
    # A frequent one puts the variance near its most, which is that of a column with two values.
    suspect = rare | (scatter.deviation**2 > above * below / 2) & ~scatter.has_two_values
    suspect &= candidates & (scatter.count >= _MIN_ROWS)
    if not suspect.any():
        return None
    which = np.flatnonzero(suspect.any(axis=0))
    middle = scatter.mean[:, which, None]
    reach = (furthest * np.where(rare, _REST_WITHIN, 1 - 1e-9))[:, which, None]

    def split(chunk: Chunk) -> tuple[Scatter, list[Array]]:
        values = chunk.values[:, which]
        distance = np.abs(values - middle)
        outside = distance > reach
        values[outside], distance[~outside] = np.nan, np.nan
        return Scatter.of(values), [_least_distinct(distance[..., outside.any(axis=(0, 1))])]

    rest, parts = rows.total(split)
    distances = _least_distinct(np.concatenate(parts, axis=-1))
    reached = np.maximum(rest.ends.high - middle[..., 0], middle[..., 0] - rest.ends.low)
    # Few rows leave wide spaces by chance. So does a long tail, whose range is many deviations: for
    # a thousand Gaussian rows, the two terms are equal.
    by_tail = divide(rest.ends.width, rest.deviation) ** 2 / 20
    ranges = np.maximum(_MIN_GAP * (1 + divide(50, rest.count)), by_tail)
    (is_wild, is_code, varied), number = np.zeros((3, *suspect.shape), bool), scatter.count.copy()
    number[:, which] -= rest.count
    gap, values = Range.of(distances).low - reached, (distances == distances).sum(axis=-1)
    is_wild[:, which] = (rest.ends.width > 0) & (gap > ranges * rest.ends.width)
    is_code[:, which], varied[:, which] = (values == 1) & ~rest.has_two_values, values > _MIN_ROWS
    # A frequent 0, as of a dose, is seldom a code.
    is_code &= np.where(above > below, scatter.ends.high, scatter.ends.low) != 0
    frequent = number > np.maximum(_MAX_SHARE * scatter.count, 1)
    is_wild &= suspect & (is_code | ~frequent)
    low, high = scatter.ends.low.copy(), scatter.ends.high.copy()
    low[:, which], high[:, which] = rest.ends.low, rest.ends.high
    return Wild(is_wild, number, Range(low, high), frequent, varied) if is_wild.any() else None


def _least_distinct(values: Array) -> Array:
    """A few along the last axis, and NaN for want of more."""
    values = np.sort(values)
    values[..., 1:][values[..., 1:] == values[..., :-1]] = np.nan
    return np.sort(values)[..., : _MIN_ROWS + 1]


def describe_wild(wild: Wild, ends: Range, layout: Layout) -> dict[Hashable, WildValues]:
    """For each column with wild values, those of the first cell where it has some."""
    described = {}
    for column in np.flatnonzero(wild.any[:, : len(layout.labels)].any(axis=0)):
        at = wild.any[:, column].argmax(), column
        low, high = wild.rest.low[at], wild.rest.high[at]
        extremes = [value for value in (ends.low[at], ends.high[at]) if not low <= value <= high]
        described[layout.labels[column]] = WildValues(extremes, int(wild.number[at]), low, high)
    return described
