"""Curves with their bands: along a feature, a time, a shift or any long dim."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pandas_cam._results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to so many separate estimates each get a dot, which also shows one between two NaNs.
_MOST_DOTS = 120
# So much of the mass of a density may lie beyond each side of the picture.
_FAINT = 0.01


def draw(
    result: xr.Dataset, along: str, facets: list[str], ax: "Axes | None", reference: float | None
) -> "Axes":
    from matplotlib.lines import Line2D

    if canvas.positions(result[along]) is not None:
        result = result.assign_coords({along: result[along]}).sortby(along)
    if facets:
        (dim,), count = facets, result.sizes[facets[0]]
        columns = 1 if count <= 4 and canvas.is_dated(result[along]) else canvas.columns_for(count)
        share = {"sharex": True, "sharey": not canvas.differ(result, dim)}
        parts, axes = canvas.facets(
            result, dim, 1.6 if columns == 1 else 2.2, columns, 3.4, **share
        )
    else:
        parts, axes = [result], [canvas.one_axes(ax)]
    others = [str(dim) for dim in parts[0]["estimate"].dims if dim not in result[along].dims]
    for part, panel in zip(parts, axes, strict=True):
        handles, labels = _curves(part, along, others, panel)
        if result[along].attrs.get("role") == "shift":
            _tipping(part, reference, panel)
    for panel in axes if canvas.is_ratio(result) else ():
        canvas.use_log_scale(panel, "y")
    if result.attrs.get("statistic") == "density" and along in result.dims and ax is None:
        _show_the_bulk(result, along, axes[0])
    handles.append(Line2D([], [], ls="--", color=canvas.BASELINE, lw=1))
    title = ", ".join(canvas.name(result[dim]) for dim in others)
    canvas.legend(axes, handles, [*labels, "complete cases"], title=title)
    canvas.label_axis(axes, "x", canvas.name(result[along]))
    canvas.label_axis(axes, "y", canvas.quantity(result))
    return axes[0]


def _curves(
    result: xr.Dataset, along: str, others: list[str], ax: "Axes"
) -> tuple[list[Any], list[str]]:
    x, handles, labels = canvas.places(result[along]), [], []
    dots = "o" if "role" not in result[along].attrs and len(x) <= _MOST_DOTS else ""
    for number, index in enumerate(np.ndindex(*(result.sizes[dim] for dim in others))):
        curve = result.isel(dict(zip(others, index, strict=True)))
        colour = f"C{number}" if others else canvas.CAM
        handles += ax.plot(x, curve["estimate"], color=colour, marker=dots, ms=3, zorder=3)
        ax.fill_between(x, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.18, lw=0)
        if dots:
            ax.vlines(x, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.3, lw=0.8)
        ax.plot(x, curve["cc_estimate"], "--", color=colour if others else canvas.BASELINE, lw=1)
        keys = tuple(result[dim].values[i] for dim, i in zip(others, index, strict=True))
        labels.append(canvas.text_of(keys) or f"CAM, with {100 * canvas.level(result):g}% band")
    canvas.set_ticks(ax.xaxis, result[along])
    return handles, labels


def _show_the_bulk(result: xr.Dataset, along: str, ax: "Axes") -> None:
    """Leave out far outliers, if they would squeeze the rest into a corner."""
    x = result[along].values
    heights = np.nan_to_num(result["estimate"].transpose(..., along).values).reshape(-1, len(x))
    if len(x) < 3 or not heights.any():
        return
    mass = (heights * np.gradient(x)).sum(axis=0).cumsum()
    low, high = np.interp([_FAINT * mass[-1], (1 - _FAINT) * mass[-1]], mass, x)
    if 0 < 5 * (high - low) < x[-1] - x[0]:
        ax.set_xlim(max(low - (high - low) / 2, x[0]), min(high + (high - low) / 2, x[-1]))


def _tipping(result: xr.Dataset, reference: float | None, ax: "Axes") -> None:
    """A mark at each shift where a band starts or stops holding the reference."""
    ax.axvline(0, color="0.8", lw=0.8, zorder=0)
    line = float(result.attrs.get("null", 0)) if reference is None else reference
    if reference is None and not result["ci_low"].min() <= line <= result["ci_high"].max():
        return
    ax.axhline(line, color="0.3", lw=0.8)
    result = result.transpose(..., "shift")
    shifts = result["shift"].values
    ends = np.concatenate([result[end].values for end in ("ci_low", "ci_high")], axis=None) - line
    for number, end in enumerate(ends.reshape(-1, len(shifts))):
        for i in np.flatnonzero((end[:-1] < 0) != (end[1:] < 0)):
            at = shifts[i] + (shifts[i + 1] - shifts[i]) * end[i] / (end[i] - end[i + 1])
            ax.plot(at, line, "o", ms=5, color="black")
            offset = (0, 7 if number * len(shifts) >= len(ends) / 2 else -14)
            ax.annotate(
                f"tips at {at:.3g}", (at, line), offset, textcoords="offset points", ha="center"
            )
