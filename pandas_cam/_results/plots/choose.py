"""Which picture suits a result, and which dim gets a panel for each label."""

import math
from typing import TYPE_CHECKING

import xarray as xr

from pandas_cam._errors import CamError, listing
from pandas_cam._results.plots import canvas, intervals, lines, maps, patterns, scales
from pandas_cam._results.summary import as_dataset, is_patterns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_INTERVALS, MAX_CURVES, MAX_PANELS = 60, 10, 16
# Fewer dates are compared as groups are.
_FEWEST_DATES = 3


def plot(result: xr.Dataset | xr.DataArray, ax: "Axes | None", reference: float | None) -> "Axes":
    result = as_dataset(result)
    if is_patterns(result):
        return patterns.draw(result, ax)
    dims = [str(dim) for dim in result["estimate"].dims]
    features = [
        str(n) for n, c in result.coords.items() if c.attrs.get("role") == "feature" and c.ndim
    ]

    def layout(along: list[str], most: int) -> list[str] | None:
        """No dim, or the one to spread over panels so that each has at ``most`` so many things."""
        others = [dim for dim in dims if all(dim not in result[name].dims for name in along)]
        size, several = math.prod(result.sizes[dim] for dim in others), ax is None
        varying = [dim for dim in others if result.sizes[dim] > 1]
        fitting = [
            dim
            for dim in sorted(varying, key=lambda d: (d not in scales.DIMS, result.sizes[d]))
            if several and result.sizes[dim] <= MAX_PANELS and size <= most * result.sizes[dim]
        ]
        crowded = size > most or len(varying) + len(along) > 2
        if fitting and (crowded or scales.differ(result, fitting[0])):
            return fitting[:1]
        return [] if size <= most else None

    shifts = ["shift"] * ("shift" in dims and result["shift"].attrs.get("role") == "shift")
    dates = [d for d in dims if canvas.is_dated(result[d]) and result.sizes[d] >= _FEWEST_DATES]
    for along in (shifts, features, [] if features else dates[:1]):
        if len(along) == 1 and (facets := layout(along, MAX_CURVES)) is not None:
            return lines.draw(result, along[0], facets, ax, reference)
    if len(features) == 2 and "point" not in dims and (facets := layout(features, 1)) is not None:
        return maps.contours(result, features, facets, ax)
    if not features or "point" in dims:
        if result["estimate"].size <= MAX_INTERVALS:
            return intervals.draw(result, layout([], MAX_INTERVALS) or [], ax)
        # Of three dims, a map shows two that have positions, if there are such.
        named = [d for d in dims if d in scales.DIMS or canvas.positions(result[d]) is None]
        wide = sorted(dims, key=lambda d: (d in scales.DIMS, d in named, -result.sizes[d]))
        spatial = [dim for dim in wide if dim not in named and result.sizes[dim] > 1]
        if len(spatial) < 2 and (facets := layout([], MAX_INTERVALS // 2)) is not None:
            return intervals.draw(result, facets, ax)
        varying = [dim for dim in wide if result.sizes[dim] > 1]
        if len(varying) == 1 or (len(varying) == 2 and varying[1] in scales.DIMS):
            facets = layout(wide[:1], MAX_CURVES)
            if facets is not None:
                return lines.draw(result, wide[0], facets, ax, None)
        plane = [dim for dim in dims if dim in wide[:2]]
        if (facets := layout(plane, 1)) is not None:
            return maps.fields(result, plane, facets, ax)
    raise CamError(
        f"This result has too much for one {'figure' if ax is None else 'Axes'}: its dims are "
        f"{listing(dims)}. Pick a slice first, with .sel() or .isel()."
    )
