"""Pictures of results. Labels are always text, never mathtext."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pandas_cam._core.uncertainty import Spread
from pandas_cam._errors import CamError, listing
from pandas_cam._results.joint import Flat
from pandas_cam._results.summary import as_dataset, is_patterns, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PATTERNS, MAX_INTERVALS, MAX_CURVES = 30, 60, 10
_CAM, _BASELINE, _MISSING = "#1b6ca8", "#777777", "#f0e6d8"
_ABOVE: dict[str, Any] = {"ncols": 2, "loc": "lower left", "bbox_to_anchor": (0, 1)}
_TEXT: dict[str, Any] = {"parse_math": False}


def plot(result: xr.Dataset | xr.DataArray, ax: "Axes | None", reference: float | None) -> "Axes":
    result = as_dataset(result).compute()
    if is_patterns(result):
        return _patterns(result, ax)
    dims = [str(dim) for dim in result["estimate"].dims]
    if "shift" in dims and result["shift"].attrs.get("role") == "shift":
        others = [dim for dim in dims if dim != "shift"]
        if result["estimate"].size <= MAX_CURVES * result.sizes["shift"]:
            return _tipping(result, others, reference, _axes(ax))
    features = [
        str(n) for n, c in result.coords.items() if c.attrs.get("role") == "feature" and c.ndim
    ]
    others = [dim for dim in dims if all(dim not in result[name].dims for name in features)]
    curves = int(np.prod([result.sizes[dim] for dim in others]))
    if len(features) == 1 and curves <= MAX_CURVES:
        return _curves(result, features[0], others, _axes(ax))
    if len(features) == 2 and curves == 1 and "point" not in dims:
        return _contours(result.squeeze(others), features, _axes(ax))
    if features == [] or "point" in dims:
        if result["estimate"].size <= MAX_INTERVALS:
            return _intervals(result, ax)
        if len(dims) == 1:
            return _curves(result, dims[0], [], _axes(ax))
        if len(dims) == 2:
            return _field(result, dims, _axes(ax))
    raise CamError(
        f"This result has too much for one picture: its dims are {listing(dims)}. "
        "Pick a slice first, with .sel() or .isel()."
    )


def _axes(ax: "Axes | None", rows: int | None = None) -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'plot() needs matplotlib. Install the extra "plot", or: pip install matplotlib'
        ) from error
    height = 4.2 if rows is None else min(1.5 + 0.36 * rows, 14.0)
    return plt.subplots(figsize=(6.8, height), layout="constrained")[1]


def _name(array: xr.DataArray, name: Any = None) -> str:
    name = name or array.attrs.get("long_name", array.name)
    return f"{name} [{array.attrs['units']}]" if "units" in array.attrs else str(name)


def _quantity(result: xr.Dataset) -> str:
    attrs = result.attrs
    statistic = attrs.get("statistic", "estimate")
    if "response" in attrs:
        statistic = (
            attrs["response"] if statistic == "regress" else f"predicted {attrs['response']}"
        )
    elif "formula" in attrs:
        statistic = f"coefficient in {attrs['formula']}"
    elif "columns" in attrs and statistic != "density" and "variable" not in result.coords:
        statistic = f"{statistic} of {attrs['columns']}"
    if "derived" in attrs:
        statistic = f"{attrs['derived']} {statistic}"
    return _name(result["estimate"], statistic)


def _legend(ax: "Axes", handles: list[Any], labels: list[str], **placing: Any) -> None:
    legend = ax.legend(handles, labels, frameon=False, **placing)
    for text in [*legend.get_texts(), legend.get_title()]:
        text.set_parse_math(False)


def _level(result: xr.Dataset) -> float:
    return float(result.attrs.get("level", 0.95))


def _patterns(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    counts = result["n"].sum([dim for dim in result["n"].dims if dim != "pattern"]).values.ravel()
    order = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MAX_PATTERNS)]
    observed = np.atleast_2d(result["observed"].values)[order]
    ax = _axes(ax, len(order) + 1)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colours = ListedColormap([_MISSING, _CAM])
    ax.pcolormesh(observed.astype(int), cmap=colours, vmin=0, vmax=1, edgecolors="white", lw=2)
    names = [str(name) for name in result["column"].values]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = max(map(len, names)) * len(names) > 60
    ax.set_xticks(np.arange(len(names)) + 0.5, names, **(slant if crowded else {}), **_TEXT)
    ax.set_yticks(np.arange(len(order)) + 0.5, [f"{count:,}" for count in counts[order]])
    ax.set_ylim(len(order), 0)
    ax.set_ylabel("rows")
    if hidden := np.count_nonzero(counts) - len(order):
        ax.set_xlabel(
            f"not shown: {hidden:,} rarer patterns, {counts.sum() - counts[order].sum():,} rows"
        )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    patches = [Patch(color=_CAM), Patch(color=_MISSING)]
    _legend(ax, patches, ["observed", "missing"], **_ABOVE)
    return ax


def _label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _intervals(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    table = summarise(result)
    ax, rows = _axes(ax, len(table)), np.arange(len(table))
    flat = Flat(result, "plot")
    baseline = Spread(flat.field("cc_se"), flat.field("ci_df", np.inf), flat.field("ci_scale", 1.0))
    margin = baseline.critical(_level(result)) * baseline.se
    before = ax.errorbar(
        table["cc_estimate"], rows - 0.15, xerr=margin, fmt="o", ms=4, color=_BASELINE, mfc="white"
    )
    arms = np.abs([table["estimate"] - table["ci_low"], table["ci_high"] - table["estimate"]])
    after = ax.errorbar(table["estimate"], rows + 0.15, xerr=arms, fmt="o", ms=4, color=_CAM)
    if "pvalue" in table:
        ax.axvline(result.attrs.get("null", 0), color="0.8", lw=0.8, zorder=0)
    ax.set_yticks(rows, [_label(key) for key in table.index], **_TEXT)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_ylabel(", ".join(_name(result[dim]) for dim in result["estimate"].dims), **_TEXT)
    ax.set_xlabel(f"{_quantity(result)}, with {100 * _level(result):g}% intervals", **_TEXT)
    _legend(ax, [before, after], ["complete cases", "CAM"], **_ABOVE)
    return ax


def _curves(result: xr.Dataset, feature: str, others: list[str], ax: "Axes") -> "Axes":
    from matplotlib.lines import Line2D

    result = result.assign_coords({feature: result[feature]}).sortby(feature)
    x, handles, labels = result[feature].values, [], []
    for number, index in enumerate(np.ndindex(*(result.sizes[dim] for dim in others))):
        curve = result.isel(dict(zip(others, index, strict=True)))
        colour = f"C{number}" if others else _CAM
        handles += ax.plot(x, curve["estimate"], color=colour)
        ax.fill_between(x, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.18, lw=0)
        ax.plot(x, curve["cc_estimate"], "--", color=colour if others else _BASELINE, lw=1)
        keys = [result[dim].values[i] for dim, i in zip(others, index, strict=True)]
        labels.append(_label(tuple(keys)) or f"CAM, with {100 * _level(result):g}% band")
    handles.append(Line2D([], [], ls="--", color=_BASELINE, lw=1))
    _legend(
        ax, handles, [*labels, "complete cases"], title=", ".join(_name(result[d]) for d in others)
    )
    ax.set_xlabel(_name(result[feature]), **_TEXT)
    ax.set_ylabel(_quantity(result), **_TEXT)
    return ax


def _tipping(result: xr.Dataset, others: list[str], reference: float | None, ax: "Axes") -> "Axes":
    """Bands along the shifts, with a mark where one starts or stops holding the reference."""
    _curves(result, "shift", others, ax)
    ax.axvline(0, color="0.8", lw=0.8, zorder=0)
    line = float(result.attrs.get("null", 0)) if reference is None else reference
    if reference is None and not result["ci_low"].min() <= line <= result["ci_high"].max():
        return ax
    ax.axhline(line, color="0.3", lw=0.8)
    result = result.sortby("shift").transpose(..., "shift")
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
    return ax


def _contours(result: xr.Dataset, features: list[str], ax: "Axes") -> "Axes":
    from matplotlib.lines import Line2D

    x, y = (str(dim) for dim in result["estimate"].dims if dim in features)
    result = result.sortby([x, y]).transpose(y, x, ...)
    lines = ax.contour(
        result[x], result[y], result["estimate"], levels=7, colors=_CAM, linestyles="solid"
    )
    # The zero contour of a density only traces rounding.
    levels = [v for v in lines.levels if v > 0 or result.attrs.get("statistic") != "density"]
    lines.remove()
    for name, colour, style in [("cc_estimate", _BASELINE, "dashed"), ("estimate", _CAM, "solid")]:
        lines = ax.contour(
            result[x],
            result[y],
            result[name],
            levels,
            colors=colour,
            linestyles=style,
            linewidths=1.1,
        )
    if result.attrs.get("statistic") == "density" and levels:
        # A default grid reaches far into the empty tails.
        shown = result["estimate"] > levels[0] / 5
        xs, ys = result[x].values[shown.any(y).values], result[y].values[shown.any(x).values]
        if min(len(xs), len(ys)) > 1:
            ax.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
    ax.clabel(lines, fontsize=7, fmt="%g")
    handles = [Line2D([], [], color=_CAM), Line2D([], [], color=_BASELINE, ls="--")]
    _legend(ax, handles, [f"CAM {_quantity(result)}", "complete cases"], **_ABOVE)
    ax.set_xlabel(_name(result[x]), **_TEXT)
    ax.set_ylabel(_name(result[y]), **_TEXT)
    return ax


def _field(result: xr.Dataset, dims: list[str], ax: "Axes") -> "Axes":
    y, x = (
        result[dim].values if result[dim].dtype.kind in "iufM" else np.arange(result.sizes[dim])
        for dim in dims
    )
    mesh = ax.pcolormesh(x, y, result["estimate"].values, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax).set_label(_quantity(result), **_TEXT)
    for axis, dim, places in [(ax.yaxis, dims[0], y), (ax.xaxis, dims[1], x)]:
        axis.set_label_text(_name(result[dim]), **_TEXT)
        if result[dim].dtype.kind not in "iufM":
            step = len(places) // 20 + 1
            axis.set_ticks(places[::step], [str(v) for v in result[dim].values[::step]], **_TEXT)
    return ax
