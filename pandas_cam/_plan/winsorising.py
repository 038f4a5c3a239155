"""Keep φ_m from following an auxiliary variable far beyond the values that it was fitted on.

Both sides of a contrast are winsorised alike, so its mean stays zero.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.layout import Layout
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.sufficient import unweighted
from pandas_cam._numerics.ranges import Range, Scatter
from pandas_cam._options import Options
from pandas_cam._plan.diagnostics import WildValues
from pandas_cam._plan.wild import Wild, describe_wild, find_wild
from pandas_cam._typing import Array

# Under MCAR, the chance that over 10/n of all rows exceed n complete rows is below e⁻¹⁰. So many
# are no tail: missingness depends on the variable, and the model is meant to reach them.
_TAIL_ROWS = 10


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
