"""What aux=... and a matrix make of a frame with very many columns that have missing values."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._engine.layout import Layout
from pandas_cam._engine.table import Table
from pandas_cam._input.columns.encoding import present
from pandas_cam._input.columns.indicators import main_effects
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.sampling import read_sampling
from pandas_cam._options import Options
from pandas_cam._outcome_model.merging import MAX_INCOMPLETE_AUXILIARY, Merger
from pandas_cam._plan.diagnostics import WildValues
from pandas_cam._plan.winsorising import winsorise
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.mean import Mean

# Each entry of a larger matrix would have more patterns of the other columns than get a set.
_MOST_OTHER_COLUMNS = 3


class Narrowed(NamedTuple):
    # The auxiliary variables that stay as they are, and new columns that stand for the rest.
    apart: list[Hashable]
    predictions: list[Hashable]
    wild: dict[Hashable, WildValues]


def narrowed(
    reader: Reader, statistic: Statistic, auxiliary: list[Hashable], options: Options
) -> Narrowed | None:
    """One prediction of each target; None if the auxiliary variables are to stay as they are."""
    targets = list(dict.fromkeys(statistic.columns))
    if statistic.uses_siblings:
        if options.method.requires_auxiliary or len(auxiliary) <= _MOST_OTHER_COLUMNS:
            return None
        if all(present(reader.column(target)).all() for target in targets):
            return Narrowed([], [], {})
    elif not (isinstance(statistic, Mean) and _merges_for_a_mean(reader, auxiliary, options)):
        return None
    if any(reader.column(target).kind not in ("number", "boolean") for target in targets):
        return None
    # Every target of a call has the same columns, and so shares the work on them.
    if (key := frozenset([*targets, *auxiliary])) not in reader.mergers:
        reader.mergers[key] = _merger(reader, sorted(key, key=reader.position), options)
    merger, wild = reader.mergers[key]
    if not (statistic.uses_siblings or merger.has_rows_for(targets[0])):
        return None
    apart, predictions = merger(targets)
    labels: list[Hashable] = []
    for target, prediction in zip(targets, predictions, strict=True):
        but = "".join(f" but {other}" for other in targets if other != target)
        labels.append(label := reader.reserve(f"{target} from the other columns{but}"))
        reader.added[label] = pd.Series(prediction, reader.frame.index, name=label, copy=False)
    return Narrowed(apart, labels, wild)


def _merges_for_a_mean(reader: Reader, auxiliary: list[Hashable], options: Options) -> bool:
    linear = isinstance(options.model, str) and options.model in ("auto", "linear")
    usual = linear and options.guarded and options.response is None and options.gamma is None
    if not usual or len(auxiliary) <= MAX_INCOMPLETE_AUXILIARY:
        return False
    incomplete = reader.mergers.setdefault("incomplete", {})
    for label in auxiliary:
        if label not in incomplete:
            incomplete[label] = not present(reader.column(label)).all()
    return sum(incomplete[label] for label in auxiliary) > MAX_INCOMPLETE_AUXILIARY


def _merger(
    reader: Reader, labels: list[Hashable], options: Options
) -> tuple[Merger, dict[Hashable, WildValues]]:
    columns = [reader.column(label) for label in labels]
    reader.notes += [note for column in columns for note in column.notes]
    variables, arrays = main_effects(columns, "feature")
    layout = Layout(tuple(labels), tuple(column.kind for column in columns), [], tuple(variables))
    weights, design, _ = read_sampling(reader, options, np.zeros(len(reader.frame), bool))
    table = Table(layout, arrays, weights, design)
    table = table if weights is None else table.blank(weights == 0)
    winsorised = winsorise(table, layout, options)
    assert isinstance(winsorised.rows, Table)
    return Merger(winsorised.rows, table), winsorised.wild
