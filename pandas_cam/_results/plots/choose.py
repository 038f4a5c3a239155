"""Which picture suits a result, and which dim gets a panel for each label."""

import math
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from pandas_cam._errors import CamError, listing
from pandas_cam._results.plots import canvas, estimates, maps, missingness
from pandas_cam._results.summary import as_dataset, is_balance, is_patterns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_INTERVALS, MAX_CURVES, MAX_PANELS = 60, 10, 16
# Fewer dates or numbers are compared as groups are.
_FEWEST_DATES = 3
MATRIX = ["variable", "other"]


def plot(result: xr.Dataset | xr.DataArray, ax: "Axes | None", reference: float | None) -> "Axes":
    result = as_dataset(result)
    if is_patterns(result):
        return missingness.patterns(result, ax)
    if is_balance(result):
        return missingness.balance(result, ax)
    dims = [str(dim) for dim in result["estimate"].dims]
    features = [
        str(n) for n, c in result.coords.items() if c.attrs.get("role") == "feature" and c.ndim
    ]

    layout = partial(_facets, result, ax is None)
    if dims[-2:] == MATRIX and (facets := layout(MATRIX, 1)) is not None:
        return maps.matrix(result, facets, ax)
    shifts = ["shift"] * ("shift" in dims and result["shift"].attrs.get("role") == "shift")
    dates = [d for d in dims if canvas.is_dated(result[d]) and result.sizes[d] >= _FEWEST_DATES]
    numbers = [
        d for d in dims if canvas.is_numeric_key(result, d) and result.sizes[d] >= _FEWEST_DATES
    ]
    for along in (shifts, features, [] if features else dates[:1] or numbers):
        if len(along) == 1 and (facets := layout(along, MAX_CURVES)) is not None:
            return estimates.lines(result, along[0], facets, ax, reference)
    if not features or "point" in dims or "formula" in result.attrs:
        return _separate_estimates(result, ax)
    if len(features) == 2 and (facets := layout(features, 1)) is not None:
        return maps.contours(result, features, facets, ax)
    raise _too_much(result, ax)


def _separate_estimates(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    """Intervals while they fit, and else a long line or a map."""
    dims, layout = list(map(str, result["estimate"].dims)), partial(_facets, result, ax is None)
    if result["estimate"].size <= MAX_INTERVALS:
        return estimates.intervals(result, layout([], MAX_INTERVALS) or [], ax)
    # The dims with positions come first, and of those the longest.
    named = [dim for dim in dims if dim in canvas.DIMS or canvas.positions(result[dim]) is None]
    varying = [dim for dim in dims if result.sizes[dim] > 1]
    varying.sort(key=lambda dim: (dim in canvas.DIMS, dim in named, -result.sizes[dim]))
    if len(set(varying) - set(named)) < 2 and (facets := layout([], MAX_INTERVALS // 2)):
        return estimates.intervals(result, facets, ax)
    if (
        set(varying[1:]) <= set(canvas.DIMS)
        and (facets := layout(varying[:1], MAX_CURVES)) is not None
    ):
        return estimates.lines(result, varying[0], facets, ax, None)
    plane = [dim for dim in dims if dim in varying[:2]]
    if (facets := layout(plane, 1)) is not None:
        return maps.fields(result, plane, facets, ax)
    raise _too_much(result, ax)


def _facets(result: xr.Dataset, allowed: bool, along: list[str], most: int) -> list[str] | None:
    """No dim, or one to spread over panels, so that each has at ``most`` so many things.

    A thing, such as a curve, runs ``along`` some coordinates. None if they cannot fit.
    """
    spanned = {dim for name in along for dim in result[name].dims}
    others = [
        str(dim) for dim in result["estimate"].dims if dim not in spanned and result.sizes[dim] > 1
    ]
    size = math.prod(result.sizes[dim] for dim in others)
    fitting = [
        dim
        for dim in sorted(others, key=lambda dim: (dim not in canvas.DIMS, result.sizes[dim]))
        if allowed and result.sizes[dim] <= MAX_PANELS and size <= most * result.sizes[dim]
    ]
    crowded = size > most or len(others) + len(along) > 2
    if fitting and (crowded or canvas.differ(result, fitting[0])):
        return fitting[:1]
    return [] if size <= most else None


def _too_much(result: xr.Dataset, ax: "Axes | None") -> CamError:
    return CamError(
        f"This result has too much for one {'figure' if ax is None else 'Axes'}: its dims are "
        f"{listing(result['estimate'].dims)}. Pick a slice first, with .sel() or .isel()."
    )
