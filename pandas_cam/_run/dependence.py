"""Notice rows that depend on each other: along time, in a panel, or as repeated measures.

A row learns from its own columns alone. With a row for each unit and visit, dropout that depends on
the earlier outcomes therefore biases the estimate, as it does the completers' analysis.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._cam.report import Influences, Report
from pandas_cam._contract.statistic import Statistic
from pandas_cam._engine.table import Table
from pandas_cam._errors import ColumnTypeError
from pandas_cam._input.encoding import factorize, present
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options
from pandas_cam._run.request import Request
from pandas_cam._variance.serial import Serial, harmful_correlation, lag_sums, lasting_effects

# These many rows or series show any correlation that matters, so no more are looked at.
_ROWS, _SERIES = 20_000, 16
# The columns that are tried as the names of a panel's units.
_CANDIDATES = 8
_MOST_VISITS, _FEWEST_UNITS = 20, 10
_VISIT_NAME = re.compile(r"(?i)visit|time|week|month|day|wave|period|year|occasion|session")
# The least share of the units with an outcome at some visits only, and of the grid that has rows.
_PARTLY_SEEN, _FILLED = 0.05, 0.5
# In dropout, at most this share of those units come back after a missed visit.
_RETURNING = 0.2


class SerialWatch:
    def __init__(self, reader: Reader, options: Options) -> None:
        self._clock, self._sums = reader.clock, np.zeros((3, 1))
        self._left = _SERIES if reader.clock.name and not options.dependence else 0

    def add(
        self, estimates: Report, statistic: Statistic, table: Table, rows: Array | None
    ) -> None:
        """Look at a part's influences. ``rows`` (cell, row) are its rows of the table."""
        if not self._left or not (estimates.fields["se"] > 0).any():
            return
        cells = np.flatnonzero((estimates.fields["se"] > 0).any(axis=1))[: self._left]
        layers = (
            estimates.influences.by_row(_ROWS)[0]
            if isinstance(estimates.influences, Influences)
            else None
        )
        for cell in cells:
            positions = np.arange(min(len(table), _ROWS)) if rows is None else rows[cell, :_ROWS]
            positions = positions[positions >= 0]
            if layers is not None:
                values = layers[:, cell, :, : len(positions)].reshape(-1, len(positions))
                # A total's influences share its mean, which is no correlation.
                values = values - values.mean(axis=1, keepdims=True) * statistic.is_total
            elif not any(each.is_outcome for each in statistic.inputs):
                # Without influences, the analysis variables stand in for them.
                values = np.array(
                    [table.arrays[i][positions] for i in table.layout.analysis], float
                )
                seen = ~np.isnan(values)
                means = np.nansum(values, axis=1) / np.maximum(seen.sum(axis=1), 1)
                values = np.where(seen, values - means[:, None], 0.0)
            else:
                return
            self._sums = self._sums + lag_sums(np.nan_to_num(values), self._clock.times(positions))
        self._left = 0 if self._sums[0].max() > _ROWS else self._left - len(cells)

    def notes(self) -> list[str]:
        if not self._sums.any() or not harmful_correlation(self._sums):
            return []
        return [
            f"Neighbouring rows along {self._clock.name} are correlated, so the intervals are too "
            "narrow. Pass serial=True."
        ]


class PanelWatch:
    """``serial=True`` adds up the rows of each time, which hides how units differ for good."""

    def __init__(self, reader: Reader, options: Options) -> None:
        self._reader, self._left, self._unit = reader, _SERIES, ""

    def add(
        self, estimates: Report, statistic: Statistic, table: Table, rows: Array | None
    ) -> None:
        assert isinstance(table.design, Serial)
        positions = np.arange(len(table)) if rows is None else rows[0, rows[0] >= 0]
        times, se = table.design.times[positions], estimates.fields["se"][0]
        if self._unit or not self._left or len(np.unique(times)) == len(times):
            return
        if not isinstance(estimates.influences, Influences) or not (se > 0).any():
            return
        self._left -= 1
        influences = np.nan_to_num(estimates.influences.by_row()[0, 0, 0, :, : len(positions)])
        variance = estimates.influences.design.scores(influences).variance()
        for name, units in self._units(positions, times):
            if lasting_effects(influences, variance, units, times):
                self._unit = name
                return

    def _units(self, rows: Array, times: Array) -> Iterator[tuple[str, Array]]:
        """Labels that occur once at each time, and lastly each row's place within its time."""
        frame, index = self._reader.frame, self._reader.frame.index
        levels = (index.get_level_values(level) for level in range(index.nlevels))
        columns = (values for _, values in frame.items() if values.dtype.kind != "f")
        for values in islice(chain(levels, columns), _CANDIDATES):
            with suppress(ColumnTypeError):
                units = factorize(pd.Series(values.take(rows)))[0] + 1
                if pd.Index(units * (times.max() + 1) + times).is_unique:
                    yield f"The units of {values.name!r}", units
        yield (
            "The units that share each time",
            pd.Series(times).groupby(times).cumcount().to_numpy(),
        )

    def notes(self) -> list[str]:
        note = (
            f"{self._unit} differ for good, which serial=True does not allow for. Its interval "
            "holds for these very units. If they stand for others, pass their column as cluster= "
            "instead."
        )
        return [note] * bool(self._unit)


def long_form_notes(reader: Reader, request: Request, keys: Sequence[Hashable]) -> list[str]:
    """For a DataFrame in memory. The visit is a column of the call, a key, or named as one."""
    frame, clusters = reader.frame, request.sampling.get("cluster", [])
    has_outcome = request.two_sided if request.regression else request.targets
    if request.options.serial or not has_outcome:
        return []
    outcome = request.targets[0]
    if not frame.columns.is_unique or reader.column(outcome).kind == "category":
        return []
    units = clusters or [label for label, dtype in frame.dtypes.items() if dtype.kind in "iuOU"]
    named = [label for label in frame.columns if _VISIT_NAME.search(str(label))]
    candidates = dict.fromkeys([*keys, *request.variables, *named] if units else ())
    visits = [v for v in candidates if v in frame.columns and _has_few_values(frame[v])]
    for unit in units if visits and len(clusters) < 2 else ():
        if unit == outcome or unit not in frame.columns or not _repeats_a_few_times(frame[unit]):
            continue
        for visit in visits:
            if visit not in (outcome, unit) and _is_long(
                reader, outcome, unit, visit, bool(clusters)
            ):
                return [
                    f"The rows look like repeated measures of {outcome!r}. A row cannot learn from "
                    "its unit's other rows, so dropout that depends on earlier values biases this "
                    f"estimate. Use df.pivot(index=[{unit!r}, ...], columns={visit!r}, "
                    f"values={outcome!r}), and estimate one visit with the others as aux."
                ]
    return []


def _has_few_values(column: pd.Series) -> bool:
    with suppress(TypeError, NotImplementedError):
        return len(column.array[:200].unique()) <= _MOST_VISITS
    return False


def _repeats_a_few_times(units: pd.Series) -> bool:
    """A quick look, which rules out most columns: how often do a few of its values occur?"""
    with suppress(TypeError, ValueError):
        some = units.iloc[:: len(units) // 5 + 1].dropna()
        if units.iloc[:2000].isin(some).sum() <= _MOST_VISITS * len(some):
            return some.nunique() < units.isin(some).sum() <= _MOST_VISITS * len(some)
    return False


def _is_long(
    reader: Reader, outcome: Hashable, unit: Hashable, visit: Hashable, clustered: bool
) -> bool:
    """Without cluster=, NaNs must look like dropout. Absent rows count only with it."""
    with suppress(ColumnTypeError):
        (times, visits), (places, units) = (factorize(reader.frame[c]) for c in (visit, unit))
        if not 1 < len(visits) <= _MOST_VISITS or min(times.min(), places.min()) < 0:
            return False
        if len(units) < _FEWEST_UNITS or len(places) < _FILLED * len(visits) * len(units):
            return False
        if pd.Index(places.astype(np.int64) * len(visits) + times).is_unique:
            grid = np.zeros((len(units), len(visits)), bool)
            grid[places, times] = present(reader.column(outcome))
            seen, due = grid.sum(axis=1), len(visits) if clustered else np.bincount(places)
            partly = grid[(seen > 0) & (seen < due)][:, np.argsort(-grid.sum(axis=0))]
            returned = np.count_nonzero((partly[:, 1:] > partly[:, :-1]).any(axis=1))
            enough = len(partly) >= max(_PARTLY_SEEN * len(units), _FEWEST_UNITS / 2)
            return enough and (clustered or bool(returned <= _RETURNING * len(partly)))
    return False
