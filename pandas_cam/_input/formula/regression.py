"""Add a regression's variables to a table: its outcome, terms, offsets, trials and margins."""

import math
from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, dimension_names, zoned_coordinate
from pandas_cam._engine.rows import Variable
from pandas_cam._engine.table import Table
from pandas_cam._errors import MAX_TERMS, CamError, listing, refuse_beyond
from pandas_cam._input.columns.encoding import present, require_numeric, restore_dtype
from pandas_cam._input.columns.reader import Reader, as_labels
from pandas_cam._input.formula.formula import DesignColumn, Formula
from pandas_cam._input.formula.points import is_curve
from pandas_cam._statistics.cox import Cox
from pandas_cam._statistics.regression.statistic import LinearModel

# A numeric column with more values than this has no levels to take margins at.
_MOST_VALUES = 20


def with_columns(table: Table, design: list[DesignColumn], role: str) -> Table:
    labels = table.layout.labels
    variables = [Variable(c.name, tuple(map(labels.index, c.needs)), role) for c in design]
    return table.extend(variables, [column.values for column in design])


def with_regression(
    table: Table, statistic: LinearModel, formula: Formula, reader: Reader
) -> tuple[Table, dict[str, Any]]:
    """Also gives the attributes that the result should have."""
    attrs: dict[str, Any] = {}
    if timed := formula.in_seconds(reader):
        attrs["in_seconds"] = ", ".join(timed)
    reader.notes += formula.notes(reader)
    if isinstance(statistic, Cox):
        return _with_survival(table, statistic, formula, reader), attrs
    outcome = formula.outcome(reader, statistic.name == "glm", statistic.takes_trials)
    if len(outcome.columns) == 1:
        table = with_columns(table, outcome.columns, "response")
    else:
        share, trials = share_and_trials(*outcome.columns)
        table = with_columns(with_columns(table, [share], "response"), [trials], "trials")
    table = with_columns(table, formula.design(reader), "term")
    if statistic.offsets:
        offset = DesignColumn("offset", statistic.columns, read_offset(reader, statistic.offsets))
        table = with_columns(table, [offset], "offset")
    return table, attrs | ({} if outcome.level is None else {"modelled_level": outcome.level})


def _with_survival(table: Table, statistic: Cox, formula: Formula, reader: Reader) -> Table:
    time, event = map(reader.column, statistic.columns)
    if time.kind != "time" or restore_dtype(reader.series(time.label)).dtype.kind != "m":
        require_numeric(time, "the time from a row's entry to its event or censoring")
    events = np.asarray(event.values[:], float)
    others = np.unique(events[(events != 0) & (events != 1) & ~np.isnan(events)]).tolist()
    if others or event.kind not in ("number", "boolean"):
        raise CamError(
            f"The event column {event.label!r} must be True or 1 for an event, and False or 0 for "
            f"a censored time, but it holds {listing(event.levels or others)}. Pass a comparison "
            "of it with the value that marks an event."
        )
    if len(terms := formula.design(reader, intercept=True)) < 2:
        raise CamError(f"cox needs one or more terms, and {statistic.formula!r} has none.")
    for column, role in [(time, "time"), (event, "response")]:
        values = DesignColumn(str(column.label), [column.label], column.values)
        table = with_columns(table, [values], role)
    return with_columns(table, terms, "term")


def with_margins(
    table: Table, margins: Any, formula: Formula, reader: Reader
) -> tuple[Table, Array, Axis]:
    """Also gives the variable (setting, term) for each term in each setting, and their dims."""
    if not isinstance(margins, Mapping):
        margins = dict.fromkeys(as_labels(margins, reader.frame.columns))
    wanted = {label: _values(label, given, formula, reader) for label, given in margins.items()}
    if not wanted:
        raise CamError("margins must name a column, or be {column: values}.")
    terms, settings = table.layout.with_role("term"), []
    count = math.prod(map(len, wanted.values())) * len(terms)
    refuse_beyond(5 * MAX_TERMS, count, "margins= would need {} terms", "Use fewer values.")
    for setting in product(*wanted.values()):
        columns = formula.design_with(reader, dict(zip(wanted, setting, strict=True)))
        settings.append(list(terms))
        for place, column in enumerate(columns):
            if not np.array_equal(column.values, table.arrays[terms[place]], equal_nan=True):
                needs = [label for label in column.needs if label not in wanted]
                settings[-1][place] = len(table.arrays)
                table = with_columns(table, [column._replace(needs=needs)], "")
    axis = Axis({}, {})
    for name, label in zip(dimension_names(list(wanted), ["shift"]), wanted, strict=True):
        values, attrs = zoned_coordinate(wanted[label])
        attrs["long_name"] = str(label)
        if is_curve(values):
            attrs["role"] = "feature"
        axis = axis.times(Axis.of(name, values, attrs))
    return table, np.array(settings), axis


def _values(label: Hashable, given: Any, formula: Formula, reader: Reader) -> list[Any]:
    """Those that were given, or else the column's levels."""
    column = reader.column(label)
    if label not in formula.predictors:
        raise CamError(
            f"margins= names {label!r}, but the formula's predictors are "
            f"{listing(formula.predictors)}. Name one of those."
        )
    if given is None:
        series = restore_dtype(reader.series(label))[present(column)]
        if column.kind != "category" and series.nunique() > _MOST_VALUES:
            raise CamError(
                f"The column {label!r} has {series.nunique():,} values, which are too many to take "
                f"as levels. Choose some, as in margins={{{label!r}: [...]}}."
            )
        return list(pd.Categorical(series).remove_unused_categories().categories)
    values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
    if not len(values) or values.isna().any() or not values.is_unique:
        raise CamError(f"margins= needs distinct values of {label!r}, none missing, not {given!r}.")
    return values.tolist()


def read_offset(reader: Reader, given: Mapping[str, Hashable], optional: bool = False) -> Array:
    """The offset plus the logarithm of the exposure. If ``optional``, an absent one is neutral."""
    total = np.zeros(len(reader.frame))
    for option, label in given.items():
        if optional and label not in reader.frame.columns:
            continue
        column = reader.column(label)
        require_numeric(column, f"the {option}")
        values = np.asarray(column.values[:], float)
        if option == "exposure" and (wrong := values <= 0).any():
            raise CamError(
                f"The exposure column {label!r} must be positive, but {wrong.sum()} row(s) have "
                f"values such as {values[wrong][0]:g}. Drop the rows that were never at risk."
            )
        total += np.log(values) if option == "exposure" else values
    return total


def share_and_trials(
    successes: DesignColumn, failures: DesignColumn
) -> tuple[DesignColumn, DesignColumn]:
    for name, _, values in (successes, failures):
        if (values < 0).any():
            raise CamError(
                f"The count {name!r} has negative values. Write a binomial outcome as "
                "'successes + failures', such as 'good + I(total - good)'."
            )
    trials = successes.values + failures.values
    needs = list(dict.fromkeys(successes.needs + failures.needs))
    # A row without trials has no weight, so its share may be anything.
    share = successes.values / np.where(trials == 0, 1.0, trials)
    return DesignColumn(successes.name, needs, share), DesignColumn("trials", needs, trials)
