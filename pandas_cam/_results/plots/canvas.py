"""Figures, panels, labels and legends, and which estimates can share an axis."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._axes import PANDAS, is_calendar_date
from pandas_cam._results.wald import LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CAM, BASELINE = "#1b6ca8", "#777777"
ABOVE: dict[str, Any] = {"ncols": 2, "loc": "lower left", "bbox_to_anchor": (0, 1)}
TEXT: dict[str, Any] = {"parse_math": False}
WIDTH = 6.8
# The dims whose labels may have units of their own.
DIMS = "term", "variable"
# What takes up less of an axis than this cannot be read from it.
_LEGIBLE = 0.08


def _figure(width: float, height: float) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'plot() needs matplotlib. Install the extra "plot", or: pip install matplotlib'
        ) from error
    return plt.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: "Axes | None", rows: int | None = None) -> "Axes":
    height = 4.2 if rows is None else min(1.5 + 0.36 * rows, 14.0)
    return _figure(WIDTH, height).add_subplot() if ax is None else ax


def panels(heights: Sequence[float], columns: int, width: float, **share: Any) -> list["Axes"]:
    """Axes on a new figure, row by row. Sizes are in inches."""
    count, columns = len(heights), min(columns, len(heights))
    rows = [max(heights[start : start + columns]) for start in range(0, count, columns)]
    # Each row also needs room for its ticks and titles.
    figure = _figure(max(width * columns, WIDTH), 0.8 + sum(rows) + 0.45 * len(rows))
    axes = figure.subplots(len(rows), columns, squeeze=False, height_ratios=rows, **share).ravel()
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    return list(axes[:count])


def facets(
    result: xr.Dataset, dim: str, height: float, columns: int, width: float, **share: Any
) -> tuple[list[xr.Dataset], list["Axes"]]:
    """A slice and a titled panel for each label of ``dim``."""
    axes = panels([height] * result.sizes[dim], columns, width, **share)
    for place, panel in enumerate(axes):
        panel.set_title(title(result, dim, place), fontsize="medium", **TEXT)
    return [result.isel({dim: place}) for place in range(len(axes))], axes


def columns_for(count: int) -> int:
    return count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)


def legend(axes: Sequence["Axes"], handles: list[Any], labels: list[str], **placing: Any) -> None:
    """Within a lone panel, and else above them all."""
    if len(axes) == 1:
        made = axes[0].legend(handles, labels, frameon=False, **placing)
    else:
        placing = {"title": placing.get("title"), "loc": "outside upper center"}
        made = axes[0].figure.legend(handles, labels, frameon=False, ncols=4, **placing)
    for text in [*made.get_texts(), made.get_title()]:
        text.set_parse_math(False)


def label_axis(axes: Sequence["Axes"], which: str, text: str) -> None:
    """Once for all the panels."""
    if len(axes) == 1:
        getattr(axes[0], f"set_{which}label")(text, **TEXT)
    else:
        getattr(axes[0].figure, f"sup{which}label")(text, fontsize="medium", **TEXT)


def name(array: xr.DataArray, text: Any = None) -> str:
    text = text or array.attrs.get("long_name", array.name)
    unit = array.attrs.get("units", array.attrs.get("timezone"))
    return f"{text} [{unit}]" if unit else str(text)


def quantity(result: xr.Dataset) -> str:
    attrs = result.attrs
    statistic = attrs.get("statistic", "estimate")
    if "response" in attrs:
        kind = {"regress": "", "ordinal": "chance of ", "multinomial": "chance of "}
        statistic = kind.get(statistic, "predicted ") + attrs["response"]
    elif statistic in ("cox", "ordinal", "multinomial") and attrs.get("derived") == "exp of":
        return "hazard ratio" if statistic == "cox" else "odds ratio"
    elif "formula" in attrs:
        ratio = {"Binomial": "odds ratio", "Poisson": "rate ratio"}.get(attrs.get("family", ""))
        if ratio and attrs.get("derived") == "exp of" and attrs.get("link") in ("Logit", "Log"):
            risks = (attrs["family"], attrs["link"]) == ("Binomial", "Log")
            return "risk ratio" if risks else ratio
        statistic = (
            f"coefficient in {attrs['formula']}" if len(attrs["formula"]) < 40 else "coefficient"
        )
        statistic = "log hazard ratio" if attrs.get("statistic") == "cox" else statistic
        if "term" in result.coords and not result["term"].ndim:
            statistic = f"coefficient of {title(result.expand_dims('term'), 'term', 0)}"
    elif (
        "columns" in attrs
        and statistic not in ("density", "survival")
        and "variable" not in result.coords
    ):
        statistic = f"{statistic} of {attrs['columns']}"
    if "correlation" in attrs:
        statistic = f"Spearman's {statistic}"
    if "derived" in attrs:
        statistic = f"{attrs['derived']} {statistic}"
    return name(result["estimate"], statistic)


def level(result: xr.Dataset) -> float:
    return float(result.attrs.get("level", 0.95))


def is_ratio(result: xr.Dataset) -> bool:
    """Whether no effect is 1, and halving is as far from that as doubling."""
    return result.attrs.get("null") == 1 and not (result["ci_low"] <= 0).any()


def text_of(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(text_of, key))
    if isinstance(key, np.datetime64 | pd.Timestamp) or is_calendar_date(key):
        return str(pd.Timestamp(key) if isinstance(key, np.datetime64) else key).removesuffix(
            " 00:00:00"
        )
    return str(key)


def title(result: xr.Dataset, dim: str, place: int) -> str:
    """A panel's label, with any unit of its own."""
    key = result[dim].values[place]
    if dim == "variable" and "units" in result.coords and (unit := result["units"].values[place]):
        return f"{key} [{unit}]"
    if dim == "term" and key in result.attrs.get("in_seconds", "").split(", "):
        return f"{key} [per second]"
    plain = dim in ("variable", "term") or dim.startswith("comparison")
    return text_of(key) if plain else f"{name(result[dim])} = {text_of(key)}"


def is_dated(array: xr.DataArray) -> bool:
    return array.dtype.kind == "M" or any(map(is_calendar_date, array.values.ravel()[:1]))


def is_numeric_key(result: xr.Dataset, dim: str) -> bool:
    """Whether it holds groups by a number, such as a year."""
    is_level = dim == "category" or result.attrs.get("statistic") == "crosstab"
    return PANDAS in result[dim].attrs and result[dim].dtype.kind in "iuf" and not is_level


def positions(array: xr.DataArray) -> Array | None:
    """Where an axis puts these labels; None if they are only names."""
    if array.dtype.kind in "iufM":
        return array.values
    if not is_dated(array):
        return None
    # A model calendar's date goes as far into the real month as it is into its own.
    dates = array.dt
    months = ((dates.year.values - 1970) * 12 + dates.month.values - 1).astype("datetime64[M]")
    days = dates.day.values - 1 + (dates.hour.values + dates.minute.values / 60) / 24
    start, stop = (each.astype("datetime64[s]") for each in (months, months + 1))
    return start + (stop - start) * (days / dates.days_in_month.values)


def places(array: xr.DataArray) -> Array:
    """The labels' positions, or their order if they are only names."""
    ticks = positions(array)
    return np.arange(array.size) if ticks is None else ticks


def set_ticks(axis: Any, array: xr.DataArray) -> None:
    """Dates in few words, or else the names of labels that have no position."""
    if is_dated(array):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    elif PANDAS in array.attrs and array.dtype.kind in "iu":
        axis.get_major_locator().set_params(integer=True)
    elif positions(array) is None:
        step = array.size // (8 if axis.axis_name == "x" else 20) + 1
        labels = list(map(text_of, array.values[::step]))
        axis.set_ticks(np.arange(array.size)[::step], labels, **TEXT)


def use_log_scale(ax: "Axes", which: str) -> None:
    """With plain numbers for ticks, at any span."""
    from matplotlib import ticker

    getattr(ax, f"set_{which}scale")("log")
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    steps = (1, 2, 5) if high / low < 300 else (1,)
    locator = ticker.MaxNLocator(6) if high / low < 6 else ticker.LogLocator(subs=steps, numticks=8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def _families(result: xr.Dataset, dim: str) -> list[list[int]]:
    """The positions along ``dim``, with the levels of one term or column together."""
    columns = result.attrs.get("columns", "").split(", ")
    families: dict[str, list[int]] = {}
    for place, label in enumerate(map(str, result[dim].values)):
        if dim == "term":
            label = re.sub(f"{LEVEL}(?=:|$)", "", label)
        elif label not in columns:
            label = next((name for name in columns if label.startswith(f"{name}=")), label)
        families.setdefault(label, []).append(place)
    return list(families.values())


def differ(result: xr.Dataset, dim: str) -> bool:
    if dim not in DIMS:
        return False
    if "units" in result.coords and len(set(result["units"].values.ravel())) > 1:
        return True
    ends = np.stack([result[end].transpose(dim, ...).values for end in ("ci_low", "ci_high")], 1)
    ends = np.log(ends) if is_ratio(result) else ends
    families = _families(result, dim)
    if dim == "term" and is_ratio(result):
        # Ratios have no units. Only the intercept, which is no ratio, may need an axis of its own.
        families = [
            list(range(int(result[dim].values[0] == "Intercept"), len(ends))),
            [*range(len(ends))],
        ]
    parts = [ends[places][np.isfinite(ends[places])] for places in families]
    spans = [np.ptp(part) for part in parts if part.size and np.ptp(part) > 0]
    return len(spans) > 1 and min(spans) < _LEGIBLE * np.ptp(np.concatenate(parts))


def sharing(result: xr.Dataset, dim: str) -> list[list[int]]:
    """The positions for each panel. If only the intercept is far off, the others stay together."""
    families = _families(result, dim)
    others = list(range(1, result.sizes[dim]))
    if result[dim].values[0] == "Intercept" and not differ(result.isel({dim: others}), dim):
        return [[0], others]
    return families
