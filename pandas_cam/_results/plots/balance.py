"""Each term's imbalance before and after weighting, as in Love's plot."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pandas_cam._results.plots.canvas import ABOVE, BASELINE, CAM, TEXT, legend, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_TERMS = 30
# A smaller standardised difference is usually called negligible (Austin, 2009).
_NEGLIGIBLE = 0.1


def draw(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    before, after, names = (result[name].values.ravel() for name in ("before", "after", "term"))
    order = np.argsort(-np.fmax(abs(before), abs(after)), kind="stable")[:MAX_TERMS]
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
