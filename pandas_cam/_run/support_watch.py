"""Notice incomplete rows that lie where no complete row does, so that φ_m has only its line."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_cam._core.estimates import Estimates
from pandas_cam._core.rows import Table
from pandas_cam._errors import listing
from pandas_cam._input.cells import Cells
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options
from pandas_cam._typing import Array

# Some rows always lie beyond the complete ones. They count if they are this share of the rows,
# and if gaps completely at random would leave so many together with less than this chance.
MIN_SHARE, _CHANCE = 0.05, 1e-4
# Unless the sides are known to differ, about so many rows are screened first.
_SCREENED_ROWS = 500
_MAX_CELLS = 10


class _Uncovered(NamedTuple):
    share: float
    # Positions in the frame, in the order of their values.
    rows: Array
    cell: int


class SupportWatch:
    def __init__(self, reader: Reader, options: Options, cells: Cells | None) -> None:
        self._reader, self._options, self._cells = reader, options, cells
        self._worst: dict[Hashable, _Uncovered] = {}
        # How many more cells to look at: those whose sides do not differ, and those whose do.
        self._left = [_MAX_CELLS, _MAX_CELLS]

    def add(self, found: Estimates, table: Table, places: Array, rows: Array | None) -> None:
        """Look at a part, whose cells have these ``places`` and ``rows`` of the table."""
        corrected = found.n.any(axis=1)
        for differ in (False, True):
            for cell in np.flatnonzero(corrected & (found.differ == differ))[: self._left[differ]]:
                self._left[differ] -= 1
                own = range(len(table)) if rows is None else rows[cell, rows[cell] >= 0]
                step = len(own) // _SCREENED_ROWS
                if differ or step < 2 or self._search(table, np.asarray(own[::step]), 0):
                    for label, each in self._search(table, np.asarray(own), places[cell]).items():
                        self._worst[label] = max(
                            self._worst.get(label, each), each, key=lambda u: u.share
                        )

    def _search(self, table: Table, rows: Array, cell: int) -> dict[Hashable, _Uncovered]:
        layout = table.layout
        values = np.array([table.arrays[i][rows] for i in range(len(layout.labels))], float)
        seen = values == values
        complete = seen[slice(None) if self._options.classic else layout.own].all(axis=0)
        found, total = {}, max(int(seen.any(axis=0).sum()), 1)
        for position in np.flatnonzero((seen & ~complete).any(axis=1)):
            column, known = values[position], seen[position]
            others = np.flatnonzero(known & ~complete)
            covered = np.sort(column[known & complete])
            lacking = _lacking(covered, column[others], layout.kinds[position] == "category")
            if len(lacking) >= MIN_SHARE * total:
                order = others[lacking][np.argsort(column[others[lacking]])]
                found[layout.labels[position]] = _Uncovered(len(order) / total, rows[order], cell)
        return found

    def notes(self) -> list[str]:
        if not self._worst:
            return []
        worst = sorted(self._worst.items(), key=lambda item: -item[1].share)[:3]
        return [
            f"No complete row has {'; nor '.join(self._describe(*item) for item in worst)}. The "
            "estimate extrapolates to those rows, and its interval does not allow for that. Keep "
            "to the rows that could have been complete, or check that the model holds out there."
        ]

    def _describe(self, label: Hashable, found: _Uncovered) -> str:
        values = self._reader.series(label).iloc[found.rows]
        if self._reader.column(label).kind == "category":
            where = f"equal to {listing(values.unique().tolist())}"
        else:
            low, high = (f"{v:g}" if isinstance(v, float) else str(v) for v in values.iloc[[0, -1]])
            where = f"equal to {low}" if low == high else f"from {low} to {high}"
        group = "" if self._cells is None else f" of {self._cells.name(found.cell)!r}"
        return f"{label!r} {where}, as {found.share:.0%} of the rows{group} do"


def _lacking(covered: Array, others: Array, unordered: bool) -> Array:
    """The most ``others`` that lie between two neighbours of the sorted ``covered`` values."""
    if not len(covered):
        return np.arange(0)
    place = covered.searchsorted(others)
    apart = covered[np.minimum(place, len(covered) - 1)] != others
    if not unordered:
        apart &= place == np.bincount(place[apart], minlength=1).argmax()
    by_chance = (len(covered) + 1) * (len(others) / (len(others) + len(covered))) ** apart.sum()
    return np.flatnonzero(apart & (by_chance < _CHANCE))
