"""Contours of a curve in two columns, and maps of a field."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pandas_cam._results.plots import canvas
from pandas_cam._results.plots.canvas import BASELINE, CAM, TEXT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most columns of a matrix whose cells have room for their numbers.
_MOST_NUMBERED = 10


def _panels(
    result: xr.Dataset, plane: list[str], facets: list[str], ax: "Axes | None"
) -> tuple[list[xr.Dataset], list["Axes"]]:
    """A slice for each panel, with the dims (y, x)."""
    single = [dim for dim in result["estimate"].dims if dim not in plane + facets]
    result = result.squeeze(single).transpose(*plane, ...)
    result = result.sortby([dim for dim in plane if canvas.positions(result[dim]) is not None])
    if not facets:
        parts, axes = [result], [canvas.one_axes(ax)]
    else:
        (dim,), columns = facets, canvas.columns_for(result.sizes[facets[0]])
        parts, axes = canvas.facets(result, dim, 2.3, columns, 3.6, sharex=True, sharey=True)
    for which, dim in zip("yx", plane, strict=True):
        canvas.label_axis(axes, which, canvas.name(result[dim]))
    return parts, axes


def contours(
    result: xr.Dataset, features: list[str], facets: list[str], ax: "Axes | None"
) -> "Axes":
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    x, y = (str(dim) for dim in result["estimate"].dims if dim in features)
    parts, axes = _panels(result, [y, x], facets, ax)
    values, is_density = result["estimate"], result.attrs.get("statistic") == "density"
    ends = np.nan_to_num([values.min(), values.max()])
    # The zero contour of a density only traces rounding.
    levels = [v for v in MaxNLocator(8).tick_values(*ends) if v > 0 or not is_density]
    for part, panel in zip(parts, axes, strict=True):
        styles = [("cc_estimate", BASELINE, "dashed"), ("estimate", CAM, "solid")]
        for name, colour, style in styles if part["estimate"].notnull().any() else ():
            drawn = panel.contour(
                part[x],
                part[y],
                part[name],
                levels,
                colors=colour,
                linestyles=style,
                linewidths=1.1,
            )
            if name == "estimate":
                panel.clabel(drawn, fontsize=7, fmt="%g")
    if is_density and levels:
        # A default grid reaches far into the empty tails.
        shown = values > levels[0] / 5
        xs, ys = (result[d].values[shown.any([o for o in shown.dims if o != d])] for d in (x, y))
        if min(len(xs), len(ys)) > 1:
            axes[0].set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))
    handles = [Line2D([], [], color=CAM), Line2D([], [], color=BASELINE, ls="--")]
    labels = [f"CAM {canvas.quantity(result)}", "complete cases"]
    canvas.legend(axes, handles, labels, **canvas.ABOVE)
    return axes[0]


def fields(result: xr.Dataset, plane: list[str], facets: list[str], ax: "Axes | None") -> "Axes":
    # Time runs across.
    plane = sorted(plane, key=lambda dim: canvas.is_dated(result[dim]))
    parts, axes = _panels(result, plane, facets, ax)
    apart = bool(facets) and canvas.differ(result, facets[0])
    for part, panel in zip(parts, axes, strict=True):
        y, x = (canvas.places(part[dim]) for dim in plane)
        colours = _colours(part if apart else result)
        mesh = panel.pcolormesh(x, y, part["estimate"].values, shading="nearest", **colours)
        panel.set_facecolor("0.8")
        canvas.set_ticks(panel.yaxis, part[plane[0]])
        canvas.set_ticks(panel.xaxis, part[plane[1]])
        if apart:
            panel.figure.colorbar(mesh, ax=panel)
    if apart:
        axes[0].figure.suptitle(canvas.quantity(result), fontsize="medium", **TEXT)
    else:
        axes[0].figure.colorbar(mesh, ax=axes).set_label(canvas.quantity(result), **TEXT)
    return axes[0]


def matrix(result: xr.Dataset, facets: list[str], ax: "Axes | None") -> "Axes":
    """A heat map of correlations or covariances, with the numbers if they fit."""
    plane, values = ["variable", "other"], result["estimate"].values
    result = result.squeeze([d for d in result["estimate"].dims if d not in plane + facets])
    size = max(result.sizes[dim] for dim in plane)
    side = min(3.0 + 0.17 * size, 10.0)
    if facets:
        columns = canvas.columns_for(result.sizes[facets[0]])
        parts, axes = canvas.facets(result, facets[0], side * 0.8, columns, side, sharey=True)
    else:
        parts, axes = [result], [ax or canvas.panels([side - 1.0], 1, side + 1)[0]]
    reach = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    for part, panel in zip(parts, axes, strict=True):
        entries = part["estimate"].values
        image = panel.imshow(entries, cmap="RdBu_r", vmin=-reach, vmax=reach)
        panel.set_facecolor("0.8")
        for axis, dim in zip((panel.yaxis, panel.xaxis), plane, strict=True):
            labels = list(map(canvas.text_of, part[dim].values))
            axis.set_ticks(range(len(labels)), labels, fontsize=min(10, 260 / size), **TEXT)
        panel.tick_params("x", labelrotation=90)
        for (row, column), value in np.ndenumerate(entries) if size <= _MOST_NUMBERED else ():
            text = f"{value:.2f}" if 0.1 < reach < 100 else f"{value:.2g}"
            colour = "white" if abs(value) > 0.6 * reach else "black"
            panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    axes[0].figure.colorbar(image, ax=axes).set_label(canvas.quantity(result), **TEXT)
    return axes[0]


def _colours(result: xr.Dataset) -> dict[str, Any]:
    """Two hues that meet at no effect, if the estimates lie near it."""
    from matplotlib.colors import LogNorm

    values = result["estimate"].values
    if not (values := values[np.isfinite(values)]).size:
        return {}
    if canvas.is_ratio(result):
        reach = max(values.max(), 1 / values.min())
        return {"cmap": "RdBu_r", "norm": LogNorm(1 / reach, reach)}
    if "pvalue" in result and np.abs(values).min() <= np.ptp(values) > 0:
        return {"cmap": "RdBu_r", "vmin": -np.abs(values).max(), "vmax": np.abs(values).max()}
    return {"vmin": values.min(), "vmax": values.max()}
