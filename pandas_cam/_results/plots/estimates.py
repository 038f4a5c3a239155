"""Estimates beside their baselines: one by one with intervals, or as curves with bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pandas_cam._results.joint import Flat
from pandas_cam._results.plots import canvas
from pandas_cam._results.plots.canvas import TEXT
from pandas_cam._results.summary import summarise
from pandas_cam._variance.spread import Spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Inches for one pair of intervals, and the panels that one column can hold.
_ROW, _STACKED = 0.3, 12
# Up to so many separate estimates each get a dot, which also shows one between two NaNs.
_MOST_DOTS = 120
# So much of the mass of a density may lie beyond each side of the picture.
_FAINT = 0.01
_DRAWN = "estimate", "ci_low", "ci_high", "cc_estimate"


def intervals(result: xr.Dataset, facets: list[str], ax: "Axes | None") -> "Axes":
    dims = [str(dim) for dim in result["estimate"].dims if result.sizes[dim] > 1]
    if ax is None and len(dims) == 1 and canvas.differ(result, dims[0]):
        parts = [result.isel({dims[0]: places}) for places in canvas.sharing(result, dims[0])]
        heights = [_ROW * (part["estimate"].size + 0.3) for part in parts]
        axes = canvas.panels(heights, 1 + (len(parts) - 1) // _STACKED, 5.0)
    elif facets:
        (dim,), count = facets, result.sizes[facets[0]]
        height = _ROW * (result["estimate"].size // count + 0.5)
        columns = min(canvas.columns_for(count), 3)
        share = {"sharex": not canvas.differ(result, dim), "sharey": True}
        parts, axes = canvas.facets(result, dim, height, columns, 3.0, **share)
    else:
        parts, axes = [result], [canvas.one_axes(ax, result["estimate"].size)]
    for part, panel in zip(parts, axes, strict=True):
        handles = _pairs(part, panel, len(axes) == 1)
    for panel in axes if canvas.is_ratio(result) else ():
        canvas.use_log_scale(panel, "x")
    shown = [dim for dim in parts[0]["estimate"].dims if len(axes) == 1 or dim not in canvas.DIMS]
    canvas.label_axis(axes, "y", ", ".join(canvas.name(result[dim]) for dim in shown))
    text = f"{canvas.quantity(result)}, with {100 * canvas.level(result):g}% intervals"
    canvas.label_axis(axes, "x", text)
    canvas.legend(axes, handles, ["complete cases", "CAM"], **canvas.ABOVE)
    return axes[0]


def _pairs(result: xr.Dataset, ax: "Axes", alone: bool) -> list[Any]:
    table, flat = summarise(result), Flat(result, "plot")
    rows, baseline = np.arange(len(table)), table["cc_estimate"].to_numpy()
    spread = Spread(flat.field("cc_se"), flat.field("ci_df", np.inf), flat.field("ci_scale", 1.0))
    margin = spread.critical(canvas.level(result)) * spread.se
    if canvas.is_ratio(result):
        with np.errstate(all="ignore"):
            margin = baseline * np.abs(np.expm1(np.outer([-1, 1], margin / baseline)))
    before = ax.errorbar(
        baseline, rows - 0.15, xerr=margin, fmt="o", ms=4, color=canvas.BASELINE, mfc="white"
    )
    arms = np.abs([table["estimate"] - table["ci_low"], table["ci_high"] - table["estimate"]])
    after = ax.errorbar(
        table["estimate"], rows + 0.15, xerr=arms, fmt="o", ms=4, color=canvas.CAM, zorder=3
    )
    null, low, high = result.attrs.get("null", 0), table["ci_low"].min(), table["ci_high"].max()
    # In a panel of its own, a far null would squeeze the intervals again.
    if "pvalue" in table and (alone or abs(null - (low + high) / 2) < 4 * (high - low)):
        ax.axvline(null, color="0.8", lw=0.8, zorder=0)
    dims = result["estimate"].dims
    labels = list(map(canvas.text_of, table.index))
    if len(dims) == 1 and dims[0] in canvas.DIMS:
        labels = [canvas.title(result, str(dims[0]), place) for place in range(len(rows))]
    ax.set_yticks(rows, labels, **TEXT)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return [before, after]


def lines(
    result: xr.Dataset, along: str, facets: list[str], ax: "Axes | None", reference: float | None
) -> "Axes":
    from matplotlib.lines import Line2D

    if result[along].dtype.kind == "m":
        days = result[along].values / np.timedelta64(1, "D")
        result = result.assign_coords(
            {along: (result[along].dims, days, result[along].attrs | {"units": "days"})}
        )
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
    steps = result.attrs.get("statistic") == "survival" and along == "time"
    if steps and "derived" not in result.attrs:
        x = np.insert(x, 0, min(x[0], 0))
    for number, index in enumerate(np.ndindex(*(result.sizes[dim] for dim in others))):
        curve = result.isel(dict(zip(others, index, strict=True)))
        colour = f"C{number}" if others else canvas.CAM
        estimate, low, high, baseline = (curve[name].values for name in _DRAWN)
        if len(x) > len(estimate):
            # Everyone is alive at the start.
            estimate, low, high, baseline = np.insert(
                [estimate, low, high, baseline], 0, 1.0, axis=1
            )
        style: dict[str, Any] = {"drawstyle": "steps-post" if steps else "default"}
        # A step would run on to the first time at which the curve is unknown.
        known = ~(np.isnan(estimate) & steps)
        handles += ax.plot(
            x[known], estimate[known], color=colour, marker=dots, ms=3, zorder=3, **style
        )
        ax.fill_between(
            x, low, high, color=colour, alpha=0.18, lw=0, step="post" if steps else None
        )
        if dots:
            ax.vlines(x, low, high, color=colour, alpha=0.3, lw=0.8)
        ax.plot(
            x[known],
            baseline[known],
            "--",
            color=colour if others else canvas.BASELINE,
            lw=1,
            **style,
        )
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
