"""Keep φ_m from following a helper far beyond the values that it was fitted on.

Both sides of a contrast are clipped alike, so its mean stays zero.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.condense import unweighted
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.ranges import Range, Scatter, extents
from pandas_cam._engine.rows import Rows
from pandas_cam._options import Options
from pandas_cam._outcome_model.wild import Finding, Wild, find_wild, findings
from pandas_cam._typing import Array

# Under random gaps, the chance that over 10/n of all rows exceed n baseline rows is below e⁻¹⁰.
# So many are no tail: the gaps depend on the helper, and the model is meant to reach them.
_TAIL_ROWS = 10


class Fenced(NamedTuple):
    rows: Rows
    # Whether any long tail was clipped. The rows then keep their originals.
    clipped: bool
    # What is wild in each column that has such a value.
    wild: dict[Hashable, Finding]
    # Each variable's range on the rows that have the own columns.
    ends: Range
    # Each variable's spread on all rows, before any long tail was clipped.
    scatter: Scatter


def fence(rows: Rows, layout: Layout, options: Options) -> Fenced:
    """Move wild values to the edge of the others, then clip the helpers' long tails."""
    width, measured, own = len(layout.labels), layout.measured(), ~layout.from_helpers()

    def measure(rows: Rows) -> tuple[Scatter, Range, Array]:
        return unweighted(rows, width).total(partial(extents, layout.own))

    scatter, baseline, complete = measure(rows)
    wild = find_wild(rows, scatter, measured)
    described = {} if wild is None else findings(wild, scatter.ends, layout)
    if not options.guarded:
        return Fenced(rows, False, described, baseline, scatter)
    if wild and described:
        rows = _clipped(rows, _tamed(wild, baseline, layout.needs, own), scatter.ends)
        scatter, baseline, complete = measure(rows)

    bounds = baseline.widened()
    crossed = (scatter.ends.low < bounds.low) | (scatter.ends.high > bounds.high)
    crossed &= measured & ~own & (baseline.width > 0)
    if crossed.any():
        beyond = rows.total(lambda chunk: bounds.excludes(chunk.values).sum(axis=-1))
        crossed &= beyond * complete[:, None] <= _TAIL_ROWS * scatter.count
    if not crossed.any():
        return Fenced(rows, False, described, baseline, scatter)
    rows = _clipped(rows, bounds.only(crossed), scatter.ends, keep=True)
    return Fenced(rows, True, described, baseline, scatter)


def within_reach(predicted: Array, near: Array) -> Array:
    """A model's predictions (..., row), fenced as a helper is by those on the ``near`` rows."""
    bounds = Range.of(predicted.compress(near, axis=-1)).widened()
    beyond, rows = (
        np.count_nonzero(m, axis=-1) for m in (bounds.excludes(predicted), predicted == predicted)
    )
    if not np.any(held := (beyond > 0) & (beyond * np.count_nonzero(near) <= _TAIL_ROWS * rows)):
        return predicted
    bounds = bounds.only(held)
    return predicted.clip(bounds.low[..., None], bounds.high[..., None])


def _tamed(wild: Wild, baseline: Range, needs: Array, own: Array) -> Range:
    """Bounds for the wild columns and their terms, which leave the baseline statistic as it is."""
    width = needs.shape[1]
    found = wild.found & (wild.found[:, :width] @ needs.T)
    with_baseline = wild.rest + baseline
    # Where the statistic's own value is wild too, the helper's may be what explains it.
    real = (found & own & (with_baseline.width > wild.rest.width)).any(axis=1, keepdims=True)
    low = np.where(own | real, with_baseline.low, wild.rest.low)
    return Range(low, np.where(own | real, with_baseline.high, wild.rest.high)).only(found)


def _clipped(rows: Rows, bounds: Range, ends: Range, keep: bool = False) -> Rows:
    binding = (ends.low < bounds.low) | (ends.high > bounds.high)
    bounds = bounds.only(binding)
    if not binding.any():
        return rows
    return rows.mapped(lambda part: part.clipped(bounds.low, bounds.high, keep))
