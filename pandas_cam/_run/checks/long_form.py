"""Notice repeated measures in long form, where a unit's other visits cannot help the missing ones.

A row learns from its own columns alone. With a row for each unit and visit, dropout that depends on
the earlier outcomes therefore biases the estimate, as it does the completers' analysis.
"""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from pandas_cam._errors import ColumnTypeError
from pandas_cam._input.columns.encoding import factorize, present
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._statistics.survival.cox import Cox

_MOST_VISITS, _FEWEST_UNITS = 20, 10
_VISIT_NAME = re.compile(r"(?i)visit|time|week|month|day|wave|period|year|occasion|session")
# The least share of the units with an outcome at some visits only, and of the grid that has rows.
_PARTLY_SEEN, _FILLED = 0.05, 0.5
# In dropout, at most this share of those units come back after a missed visit.
_RETURNING = 0.2


def long_form_notes(reader: Reader, request: Request, keys: Sequence[Hashable]) -> list[str]:
    """For a DataFrame in memory. The visit is a column of the call, a key, or named as one."""
    frame, clusters = reader.frame, request.sampling.get("cluster", [])
    if request.options.serial or not request.targets or isinstance(request.statistic, Cox):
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
