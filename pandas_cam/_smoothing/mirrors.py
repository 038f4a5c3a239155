"""Reflection at a column's bounds, which keeps each row's mass inside them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pandas_cam._engine.ranges import Range
from pandas_cam._errors import CamError, listing
from pandas_cam._typing import Array

# No kernel has mass beyond this many bandwidths.
_REACH = 8


def parse_bounds(bounds: Any, columns: Sequence[Hashable]) -> Range | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        nested = np.iterable(bounds) and any(np.iterable(each) for each in bounds)
        pairs = list(bounds) if nested else [bounds] * len(columns)
    elif unknown := [label for label in bounds if label not in columns]:
        raise CamError(f"bounds names {listing(unknown)}, but the columns are {listing(columns)}.")
    else:
        pairs = [bounds.get(label) for label in columns]
    try:
        # None becomes NaN.
        ends = np.array([(None, None) if pair is None else pair for pair in pairs], float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape == (len(columns), 2):
        low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
        if (low < high).all():
            return Range(low, high)
    raise CamError(
        "bounds must be (low, high) with low < high and None for no limit, or "
        f"{{column: (low, high)}} for {listing(columns)}, not {bounds!r}."
    )


def images(points: Array, low: float, high: float) -> list[Array]:
    """The points' reflections, in bandwidths. Between two bounds they are reflected again."""
    found = [2 * end - points for end in (low, high) if math.isfinite(end)]
    if len(found) == 2 and high - low < _REACH:
        period, (below, above) = 2 * (high - low), found
        for turn in range(1, math.ceil(_REACH / period) + 1):
            step = turn * period
            found += [points - step, points + step, below - step, above + step]
    return found
