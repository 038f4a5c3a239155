"""Notice incomplete rows that lie where no complete row does, so that φ_m has only its line."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.report import IMBALANCE, Report
from pandas_cam._engine.table import Table
from pandas_cam._errors import listing
from pandas_cam._input.groups import Cells
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options

# Some rows always lie beyond the complete ones. They count if they are a large share of all rows,
# or a smaller one that ends abruptly; and if luck, in any column or cell, has under this chance.
LARGE_SHARE, _CHANCE = 0.2, 1e-4
# They must also be enough to move the estimate by a standard error, if the model were off for them
# by so many standard deviations.
_CONCEIVABLE, _DEPENDENT_SHARE = 4, 0.05
# Samples of these sizes are screened before all rows; the first only if the sides seem alike.
_SCREENS = 500, 20_000
# Steps of the golden ratio fall in line with no period of the rows.
_STEP = (np.sqrt(5) - 1) / 2
# The most cells to look at, of those whose sides seem alike and of those whose sides differ.
_MAX_CELLS = 10, 100


class _Uncovered(NamedTuple):
    share: float
    # Positions in the frame, in the order of their values.
    rows: Array
    cell: int


class SupportWatch:
    def __init__(self, reader: Reader, options: Options, cells: Cells | None) -> None:
        self._reader, self._options, self._cells = reader, options, cells
        self._worst: dict[Hashable, _Uncovered] = {}
        self._left = list(_MAX_CELLS)

    def add(self, estimates: Report, table: Table, places: Array, rows: Array | None) -> None:
        """Look at a part, whose cells have these ``places`` and ``rows`` of the table."""
        corrected = (estimates.n.any(axis=1) | estimates.reweighted) & (self._options.gamma != 0)
        with np.errstate(all="ignore"):
            precision = np.fmax.reduce(estimates.fields["efficiency"], axis=1, initial=1.0)
            least = 1 / (_CONCEIVABLE * np.sqrt(estimates.n_complete * precision.clip(max=100)))
        # Rows that go missing together can leave a small hole by luck.
        least = (
            np.maximum(least, _DEPENDENT_SHARE)
            if self._options.cluster or self._options.serial
            else least
        )
        for differ in (False, True):
            cells = np.flatnonzero(corrected & (estimates.reweighted == differ))[
                : self._left[differ]
            ]
            self._left[differ] -= len(cells)
            for cell in cells:
                cell_rows = None if rows is None else rows[cell, rows[cell] >= 0]
                # A sample would miss a few rows beyond the ends, which are quick to count.
                beyond = differ and _share_beyond(table, cell_rows, estimates, cell) >= least[cell]
                self._look(
                    table, cell_rows, places[cell], () if beyond else _SCREENS[differ:], least[cell]
                )

    def _look(
        self, table: Table, rows: Array | None, cell: int, screens: tuple[int, ...], least: float
    ) -> None:
        count = len(table) if rows is None else len(rows)
        for size in (size for size in screens if count > 2 * size):
            picks = np.sort(np.arange(size) * _STEP % 1 * count).astype(int)
            if not self._search(table, picks if rows is None else rows[picks], cell, least):
                return
        rows = np.arange(count) if rows is None else rows
        for label, uncovered in self._search(table, rows, cell, least).items():
            if label not in self._worst or uncovered.share > self._worst[label].share:
                self._worst[label] = uncovered

    def _search(
        self, table: Table, rows: Array, cell: int, least: float
    ) -> dict[Hashable, _Uncovered]:
        """Those of at ``least`` a share of the rows."""
        layout = table.layout
        values = np.array([table.arrays[i][rows] for i in range(len(layout.labels))], float)
        seen = values == values
        complete = seen[list(layout.required)].all(axis=0)
        uncovered, total = {}, max(int(seen.any(axis=0).sum()), 1)
        chance = _CHANCE / len(values) / (1 if self._cells is None else self._cells.count)
        own = ~layout.from_source("merged")[: len(values)]
        for position in np.flatnonzero((seen & ~complete).any(axis=1) & own):
            column, known = values[position], seen[position]
            others = np.flatnonzero(known & ~complete)
            covered = np.sort(column[known & complete])
            lacking = _lacking(
                covered,
                column[others],
                layout.kinds[position] == "category",
                least * total,
                total,
                chance,
            )
            if len(lacking) >= least * total:
                order = others[lacking][np.argsort(column[others[lacking]])]
                uncovered[layout.labels[position]] = _Uncovered(
                    len(order) / total, rows[order], cell
                )
        return uncovered

    def report(self, estimates: Report) -> None:
        """Add a note, which takes the place of the vaguer one on bounded weights."""
        if not self._worst:
            return
        if self._options.response is None and not self._options.assumes_mcar:
            estimates.extreme = False
            estimates.fields[IMBALANCE] = np.ones(estimates.fields["se"].shape)
        worst = sorted(self._worst.items(), key=lambda item: -item[1].share)[:2]
        estimates.notes += [
            f"No complete row has {'; nor '.join(self._describe(*item) for item in worst)}. The "
            "estimate extrapolates to those rows, and its interval does not allow for that. Keep "
            "to rows that could have been complete."
        ]

    def _describe(self, label: Hashable, uncovered: _Uncovered) -> str:
        values = self._reader.series(label).iloc[uncovered.rows]
        if self._reader.column(label).kind == "category":
            where = f"equal to {listing(values.unique().tolist(), limit=3)}"
        else:
            low, high = (f"{v:g}" if isinstance(v, float) else str(v) for v in values.iloc[[0, -1]])
            where = f"equal to {low}" if low == high else f"from {low} to {high}"
        group = "" if self._cells is None else f" of {self._cells.name(uncovered.cell)!r}"
        return f"{label!r} {where}, as {100 * uncovered.share:.2g}% of the rows{group} do"


def _share_beyond(table: Table, rows: Array | None, estimates: Report, cell: int) -> float:
    """The most rows that lie outside the complete ones' range in one variable, as a share."""
    assert estimates.ranges is not None
    (complete, everyone), shares = estimates.ranges, [0.0]
    for i in np.flatnonzero((everyone.width > complete.width)[cell, : len(table.arrays)]).tolist():
        values = table.arrays[i][slice(None) if rows is None else rows]
        outside = (values < complete.low[cell, i]) | (values > complete.high[cell, i])
        shares.append(np.count_nonzero(outside) / len(values))
    return max(shares)


def _lacking(
    covered: Array, others: Array, unordered: bool, fewest: float, total: int, chance: float
) -> Array:
    """The most ``others`` that lie between two neighbours of the sorted ``covered`` values."""
    if not len(covered):
        return np.arange(0)
    place = covered.searchsorted(others)
    apart = covered[np.minimum(place, len(covered) - 1)] != others
    if not unordered:
        if np.bincount(place).max() < fewest:
            return np.arange(0)
        # A line is safe across a hole that is narrow beside the column's spread.
        apart &= np.concatenate([[np.inf], np.diff(covered), [np.inf]])[place] > covered.std() / 2
        apart &= place == np.bincount(place[apart], minlength=1).argmax()
    count, complete = int(apart.sum()), len(covered) / (len(covered) + len(others))
    if not unordered and fewest <= count < LARGE_SHARE * total:
        # Where complete rows only thin out, judge by their share of as many rows next to these.
        rest, middle = np.append(covered, others[~apart]), others[apart][0]
        order = np.argsort(rest, kind="stable")
        edge = rest[order].searchsorted(middle)
        nearby = order[max(edge - count, 0) : edge + count] < len(covered)
        complete = min(complete, nearby.mean())
    return np.flatnonzero(apart & ((len(covered) + 1) * (1 - complete) ** count < chance))
