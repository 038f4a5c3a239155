"""Keep φ_m from following wild values, such as 99999 for "unknown", or a long tail.

Both sides of a contrast are winsorised alike, so its mean stays zero.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._engine.sufficient import unweighted
from pandas_cam._options import Options
from pandas_cam._summaries import Range, Scatter

# Wild values are at most this share of a column, and at least this many of the others' ranges from
# them. That puts the others within this part of their distance from the mean.
_MAX_SHARE, _MIN_GAP, _REST_WITHIN = 0.05, 2, 0.4
# Fewer rows have no range to speak of, and a list of codes has fewer entries.
_MIN_ROWS = 10
# Under MCAR, the chance that over 10/n of all rows exceed n complete rows is below e⁻¹⁰. So many
# are no tail: missingness depends on the variable, and the model is meant to reach them.
_TAIL_ROWS = 10


class WildValues(NamedTuple):
    """A column's furthest wild value on either side, how many it has, and the others' range."""

    extremes: list[float]
    number: int
    low: float
    high: float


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


class Winsorised(NamedTuple):
    rows: Rows
    # Whether any long tail was winsorised. The rows then keep their original values too.
    any_tail: bool
    wild: dict[Hashable, WildValues]
    # Each variable's range on the rows that have the analysis variables.
    complete_range: Range
    # Each variable's spread on all rows, before any long tail was winsorised.
    scatter: Scatter


def winsorise(
    rows: Rows, layout: Layout, options: Options, evidence: Array | None = None
) -> Winsorised:
    """Move wild values to the edge of the others, then bound auxiliary variables' long tails.

    A tail that the complete rows lack for a reason is for φ_m to reach. So its bounds widen in
    proportion to the ``evidence`` (cell, column) that missingness depends on the column.
    """
    # The response model's terms are functions of ranks, and no guard may touch them.
    measured = layout.measured() & ~layout.from_source("response")
    auxiliary = layout.from_auxiliary()

    def measure(rows: Rows) -> tuple[Scatter, Range, Array]:
        return unweighted(rows, len(layout.labels)).total(partial(_ranges, layout.analysis))

    scatter, complete, n_complete = measure(rows)
    wild = find_wild(rows, scatter, measured)
    described = {} if wild is None else describe_wild(wild, scatter.ends, layout)
    if not options.guarded:
        return Winsorised(rows, False, described, complete, scatter)
    if wild and described:
        many = wild.number * n_complete[:, None] > _TAIL_ROWS * scatter.count
        rows = _clipped(rows, _tamed(wild, many, complete, layout), scatter.ends)
        scatter, complete, n_complete = measure(rows)

    times = 1.0 if evidence is None else (evidence[:, None] * layout.needs).max(axis=2).clip(1)
    bounds = complete.widened(times)
    is_tail = (scatter.ends.low < bounds.low) | (scatter.ends.high > bounds.high)
    is_tail &= measured & auxiliary & (complete.width > 0)
    if is_tail.any():
        beyond = rows.total(lambda chunk: bounds.excludes(chunk.values).sum(axis=-1))
        is_tail &= beyond * n_complete[:, None] <= _TAIL_ROWS * scatter.count
        rows = _clipped(rows, bounds.only(is_tail), scatter.ends, keep=True)
    return Winsorised(rows, bool(is_tail.any()), described, complete, scatter)


def within_reach(predicted: Array, complete: Array) -> Array:
    """A model's predictions (..., row), winsorised by the same rule. ``complete`` is a mask."""
    bounds = Range.of(predicted.compress(complete, axis=-1)).widened()
    beyond = np.count_nonzero(bounds.excludes(predicted), axis=-1)
    rows = np.count_nonzero(predicted == predicted, axis=-1)
    is_tail = (beyond > 0) & (beyond * np.count_nonzero(complete) <= _TAIL_ROWS * rows)
    if not np.any(is_tail):
        return predicted
    bounds = bounds.only(is_tail)
    return predicted.clip(bounds.low[..., None], bounds.high[..., None])


def _ranges(analysis: list[int], chunk: Chunk) -> tuple[Scatter, Range, Array]:
    """The scatter of all rows; and the range and number of those with the analysis variables."""
    values, repeats = chunk.values, chunk.repeats
    complete = np.asarray(~np.isnan(values[:, analysis]).any(axis=1))
    count = chunk.counted(complete).sum(axis=1).round()
    real = complete if repeats is None else complete & (repeats == 0)
    if len(values) == 1:
        of_complete = values.compress(real[0], axis=2)
    else:
        # Zero times NaN is NaN.
        of_complete = values + sum(0 * values[:, i, None] for i in analysis)
    return Scatter.of(values, repeats), Range.of(of_complete), count


def _tamed(wild: Wild, many: Array, complete: Range, layout: Layout) -> Range:
    """Bounds for the wild columns and their terms, which leave the complete-case estimate alone."""
    has_wild = wild.any & (wild.any[:, : len(layout.labels)] @ layout.needs.T)
    analysis, with_complete = ~layout.from_auxiliary(), wild.rest + complete
    reached = with_complete.width > wild.rest.width
    # Where an analysis variable is wild too, the auxiliary one's value may be what explains it.
    real = analysis | wild.frequent | (has_wild & analysis & reached).any(axis=1, keepdims=True)
    low = np.where(real, with_complete.low, wild.rest.low)
    high = np.where(real, with_complete.high, wild.rest.high)
    # Many different values that no complete row has are neither slips nor codes.
    return Range(low, high).only(has_wild & ~(many & wild.varied & ~reached))


def _clipped(rows: Rows, bounds: Range, ends: Range, keep: bool = False) -> Rows:
    binding = (ends.low < bounds.low) | (ends.high > bounds.high)
    if not binding.any():
        return rows
    bounds = bounds.only(binding)
    return rows.mapped(lambda part: part.clipped(bounds.low, bounds.high, keep))
