"""Read aux=: which columns can serve when the caller names none, and what to do with very many."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._contract.statistic import Statistic
from pandas_cam._engine.rows import Layout
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, listing
from pandas_cam._input.encoding import Column, main_effects, present
from pandas_cam._input.reader import Reader
from pandas_cam._input.sampling import read_sampling
from pandas_cam._options import Options
from pandas_cam._outcome_model.merging import MAX_INCOMPLETE_AUXILIARY, Merger
from pandas_cam._plan.guards import WildValues, winsorise

# With fewer rows, a column of distinct values proves nothing.
_MIN_ROWS = 20
_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key)|unnamed: \d+|index|rownames)|.*[a-z](ID|Id)")
# Each entry of a larger matrix would have more patterns of the other columns than get a set.
_MOST_OTHER_COLUMNS = 3


def choices_for(aux: Any, targets: Collection[int], reader: Reader) -> list[Any]:
    """What ``aux`` gives to the columns in these positions."""
    if not isinstance(aux, Mapping):
        return [aux]
    return [choice for label, choice in aux.items() if reader.position(label) in targets]


def check_targets(aux: Any, targets: Collection[Any], reader: Reader) -> None:
    if not isinstance(aux, Mapping):
        return
    positions = set(map(reader.position, targets))
    if strangers := [label for label in aux if reader.position(label) not in positions]:
        raise CamError(
            f"aux gives auxiliary variables to {listing(strangers)}, but this call estimates "
            f"{listing(targets)}. Write it as {{column to estimate: its auxiliary variables}}."
        )


def wants_all(aux: Any) -> bool:
    """Whether some target is to have every usable column."""
    return any(choice is ... for choice in (aux.values() if isinstance(aux, Mapping) else [aux]))


def with_all_as(aux: Any, labels: Any) -> Any:
    if isinstance(aux, Mapping):
        return {target: with_all_as(choice, labels) for target, choice in aux.items()}
    return labels if aux is ... else aux


def usable_columns(
    reader: Reader, reserved: Collection[Hashable]
) -> tuple[list[Hashable], dict[Hashable, str]]:
    """The usable columns, and the reason for leaving out each of the others."""
    usable, left_out = [], {}
    for label in reader.frame.columns:
        if label in reserved:
            continue
        if label not in reader.objections:
            try:
                reader.objections[label] = _objection(reader.column(label))
            except CamError as error:
                reader.objections[label] = str(error)
        if reason := reader.objections[label]:
            left_out[label] = reason
        else:
            usable.append(label)
    return usable, left_out


def _objection(column: Column) -> str | None:
    values = np.asarray(column.values[:], float)
    values = values[~np.isnan(values)]
    if not len(values):
        return f"Column {column.label!r} is empty."
    if column.kind == "category" and len(column.levels) > max(len(values), _MIN_ROWS) / 2:
        return f"Column {column.label!r} looks like an identifier or free text."
    if column.kind == "number" and (values == values.round()).all():
        named = isinstance(column.label, str) and _ID_NAME.fullmatch(column.label.strip())
        serial = (
            len(values) >= _MIN_ROWS
            and np.ptp(values) < 2 * len(values)
            and len(np.unique(values)) == len(values)
        )
        if named or serial:
            return f"Column {column.label!r} looks like an identifier."
    return None


def left_out_note(left_out: dict[Hashable, str]) -> str:
    return (
        f"Left out: {', '.join(map(repr, left_out))}. {' '.join(left_out.values())} "
        "Name the columns that you want to choose for yourself."
    )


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
        if not options.method.frequent_sets or len(auxiliary) <= _MOST_OTHER_COLUMNS:
            return None
        if all(present(reader.column(target)).all() for target in targets):
            return Narrowed([], [], {})
    elif not (statistic.merges_auxiliary and _merges_for_a_mean(reader, auxiliary, options)):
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
        labels.append(reader.add(f"{target} from the other columns{but}", prediction))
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
