"""Estimates with their intervals, each beside its baseline."""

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


def draw(result: xr.Dataset, facets: list[str], ax: "Axes | None") -> "Axes":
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
