"""Which columns each pattern of missing values has, and each term's imbalance as in Love's plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pandas_cam._results.plots.canvas import ABOVE, BASELINE, CAM, TEXT, legend, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PATTERNS = 30
_MISSING = "#f0e6d8"
_MOST_TERMS = 30
# A smaller standardised difference is usually called negligible (Austin, 2009).
_NEGLIGIBLE = 0.1


def patterns(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    counts = result["n"].sum([dim for dim in result["n"].dims if dim != "pattern"]).values.ravel()
    order = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MAX_PATTERNS)]
    observed = np.atleast_2d(result["observed"].values)[order]
    ax = one_axes(ax, len(order) + 1)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colours = ListedColormap([_MISSING, CAM])
    ax.pcolormesh(observed.astype(int), cmap=colours, vmin=0, vmax=1, edgecolors="white", lw=2)
    names = [str(name) for name in result["column"].values]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = max(map(len, names)) * len(names) > 60
    ax.set_xticks(np.arange(len(names)) + 0.5, names, **(slant if crowded else {}), **TEXT)
    ax.set_yticks(np.arange(len(order)) + 0.5, [f"{count:,}" for count in counts[order]])
    ax.set_ylim(len(order), 0)
    ax.set_ylabel("rows")
    if hidden := np.count_nonzero(counts) - len(order):
        ax.set_xlabel(
            f"not shown: {hidden:,} rarer patterns, {counts.sum() - counts[order].sum():,} rows"
        )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    patches = [Patch(color=CAM), Patch(color=_MISSING)]
    legend([ax], patches, ["observed", "missing"], **ABOVE)
    return ax


def balance(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    before, after, names = (result[name].values.ravel() for name in ("before", "after", "term"))
    order = np.argsort(-np.fmax(abs(before), abs(after)), kind="stable")[:_MOST_TERMS]
    ax, places = one_axes(ax, len(order)), np.arange(len(order))
    ax.axvspan(-_NEGLIGIBLE, _NEGLIGIBLE, color="0.94")
    ax.axvline(0, color=BASELINE, lw=0.8)
    ax.hlines(places, before[order], after[order], color="0.8")
    marks = ax.plot(before[order], places, "o", color=BASELINE, mfc="white")
    marks += ax.plot(after[order], places, "o", color=CAM, ms=5)
    ax.set_yticks(places, names[order], **TEXT)
    ax.set_ylim(max(len(order), 1) - 0.5, -0.5)
    hidden = f"\n(not shown: {len(names) - len(order)} terms that differ less)"
    ax.set_xlabel(
        "complete rows less all rows, in standard deviations" + hidden * (len(names) > len(order))
    )
    ax.spines[["top", "right"]].set_visible(False)
    legend([ax], marks, ["before weighting", "after weighting"], **ABOVE)
    return ax
