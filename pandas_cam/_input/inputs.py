"""What a statistic can read. It lists its inputs, and each one checks and encodes itself."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate, dimension_names, pandas_attrs
from pandas_cam._engine.rows import Chunk, Layout, Rows, Variable
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, listing, refuse_beyond
from pandas_cam._input.encoding import indicators, require_numeric, restore_dtype
from pandas_cam._input.formula.formula import DesignColumn, Formula
from pandas_cam._input.reader import Reader
from pandas_cam._options import as_numbers

# Each cell of a table is a variable of the outcome model.
_MOST_CELLS = 500


class Reading(NamedTuple):
    """What an input is read with."""

    reader: Reader
    # The statistic's name, its formula if it has one, and the attributes that its result will have.
    statistic: str
    parsed: Formula | None
    attrs: dict[str, Any]

    @property
    def formula(self) -> Formula:
        assert self.parsed is not None
        return self.parsed


class Input:
    # Its key among the rows that a statistic is given.
    name: Hashable = None
    # The analysis variables that it names, and any further columns that it reads.
    columns: Sequence[Hashable] = ()
    further: Sequence[Hashable] = ()
    # The formula that it comes from, and whether it is the left side of that.
    formula: str | None = None
    is_outcome = moves_missing_values = is_strata = False

    def read(self, table: Table, reading: Reading) -> Table:
        """Check its columns, and add any variables. A Dask frame has a table for each partition."""
        return table

    def prepare(self, reading: Reading) -> None:
        """Settle what it needs once for the call. The reader has rows of every level."""

    def rescaled(self, table: Table) -> Table:
        """One cell's rows, with its columns on the scale on which they are predicted and drawn."""
        return table

    def variables(self, layout: Layout) -> list[int]:
        """The positions of those that the statistic gets."""
        return []

    def decoder(self, table: Table) -> Callable[[Sequence[Array]], Any]:
        """What takes those variables' values to the form in which the statistic gets them."""
        return lambda values: values[0]

    def limits(self) -> dict[Hashable, tuple[float, float]]:
        """The range of each column that will not do with any made-up values, for a lazy result."""
        return {}


class Number(Input):
    """A column of numbers or booleans."""

    def __init__(self, label: Hashable, name: Hashable = None) -> None:
        self.label, self.columns, self.name = label, [label], label if name is None else name

    def read(self, table: Table, reading: Reading) -> Table:
        require_numeric(reading.reader.column(self.label), f"a column for {reading.statistic}")
        return table

    def variables(self, layout: Layout) -> list[int]:
        return [layout.labels.index(self.label)]


class AnyColumn(Number):
    """A column of any kind. Numbers come as floats, and anything else as the caller has it."""

    def read(self, table: Table, reading: Reading) -> Table:
        if table.frame is not None:
            return table
        return replace(table, frame=reading.reader.select(table.layout.labels))

    def decoder(self, table: Table) -> Callable[[Sequence[Array]], Any]:
        decode = table.decoder(*self.variables(table.layout))
        return lambda values: np.asarray(decode(values[0]))


class Duration(Number):
    """A time to an event, as a number or a timedelta."""

    def read(self, table: Table, reading: Reading) -> Table:
        if restore_dtype(reading.reader.series(self.label)).dtype.kind != "m":
            use = "the time from a row's entry to its event or censoring"
            require_numeric(reading.reader.column(self.label), use)
        return table


class Entry(Duration):
    """The time from which a row is at risk, which must come before that in the column ``exit``."""

    def __init__(self, label: Hashable, exit: Hashable) -> None:
        super().__init__(label, "entry")
        self._exit = exit

    def read(self, table: Table, reading: Reading) -> Table:
        start, stop = (reading.reader.column(each) for each in (self.label, self._exit))
        if start.kind != stop.kind or (late := start.values[:] >= stop.values[:]).any():
            found = (
                f"{late.sum()} row(s) do not" if start.kind == stop.kind else "its dtype differs"
            )
            raise CamError(
                f"entry={self.label!r} must come before time={self._exit!r} on the same clock, and "
                f"{found}. Correct that, or drop the rows that were never at risk."
            )
        return super().read(table, reading)


class Ranked(Number):
    """A column that is predicted and drawn as the normal scores of its ranks, safe from skew."""

    def _original(self, layout: Layout) -> list[int]:
        needs = tuple(self.variables(layout))
        return [i for i in layout.with_role("original") if layout.variables[i].needs == needs]

    def rescaled(self, table: Table) -> Table:
        if self._original(table.layout):
            return table
        (position,), arrays = self.variables(table.layout), list(table.arrays)
        values = pd.Series(np.asarray(arrays[position][:], float))
        arrays[position] = ndtri((values.rank().to_numpy() - 0.5) / values.count())
        original = Variable(str(self.label), (position,), "original")
        kinds = tuple("number" if i == position else k for i, k in enumerate(table.layout.kinds))
        table = replace(table, arrays=arrays, layout=replace(table.layout, kinds=kinds))
        return table.extend([original], [values.to_numpy()])

    def decoder(self, table: Table) -> Callable[[Sequence[Array]], Any]:
        places = *self.variables(table.layout), *self._original(table.layout)
        scores, values = (np.unique(table.arrays[i][:]) for i in places)
        seen = np.count_nonzero(scores == scores)
        return lambda drawn: np.interp(drawn[0], scores[:seen], values[:seen])


class RankedDuration(Ranked, Duration):
    pass


class Event(Number):
    """True or 1 for an event, and False or 0 for a censored time. It counts as the response."""

    def read(self, table: Table, reading: Reading) -> Table:
        event = reading.reader.column(self.label)
        values = np.asarray(event.values[:], float)
        if event.kind == "category" and set(event.levels) <= {0, 1}:
            values = np.array([*event.levels, np.nan], float)[
                np.nan_to_num(values, nan=-1).astype(int)
            ]
            event = replace(event, kind="boolean")
        others = np.unique(values[(values != 0) & (values != 1) & ~np.isnan(values)]).tolist()
        if others or event.kind not in ("number", "boolean"):
            raise CamError(
                f"The event column {self.label!r} must be True or 1 for an event, and False or 0 "
                f"for a censored time, but it holds {listing(event.levels or others)}. Pass a "
                "comparison of it with the value that marks an event."
            )
        return with_columns(
            table, [DesignColumn(str(self.label), [self.label], values)], "response"
        )

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("response")

    def limits(self) -> dict[Hashable, tuple[float, float]]:
        return {self.label: (1, 1)}


class Levels(Input):
    """An indicator for each level of a column, or for each pair of two columns' levels."""

    def __init__(self, *labels: Hashable) -> None:
        self.columns, self.name = labels, labels[0]

    def read(self, table: Table, reading: Reading) -> Table:
        reader, self.axis, crossed = reading.reader, Axis({}, {}), []
        names = dimension_names(self.columns) if len(self.columns) > 1 else ["category"]
        for name, label in zip(names, self.columns, strict=True):
            series, column = reader.series(label), reader.column(label)
            levels, arrays = indicators(series, column, unused=len(names) == 1)
            attrs = pandas_attrs(label, pd.Index([]), series.dtype)
            self.axis = self.axis.times(Axis.of(name, coordinate(levels), attrs))
            named = zip(levels, arrays, strict=True)
            crossed.append(
                [DesignColumn(f"{label}={level}", [label], each) for level, each in named]
            )
            if len(names) > 1 and column.kind != "category":
                # Numeric codes must each predict for themselves, as categories do.
                table = with_columns(table, crossed[-1], "feature")
        if len(crossed) == 1:
            return with_columns(table, crossed[0], "level")
        what = f"The table of {listing(self.columns)} would have {{}} cells"
        refuse_beyond(_MOST_CELLS, self.axis.size, what, "Merge the rare levels.")
        cells = [
            DesignColumn(f"{a.name}:{b.name}", [*self.columns], a.values[:] * b.values[:])
            for a, b in product(*crossed)
        ]
        return with_columns(table, cells, "level")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("level")


class Terms(Input):
    """A formula's right side, as (term, row).

    If the model ``absorbs_intercept``, as a baseline hazard does, that is coded and then left out.
    """

    name = "terms"

    def __init__(self, formula: str, absorbs_intercept: bool = False) -> None:
        if not isinstance(formula, str):
            raise CamError(f"formula must be text such as 'y ~ x + z', not {formula!r}.")
        self.formula, self.absorbs_intercept = formula, absorbs_intercept

    def read(self, table: Table, reading: Reading) -> Table:
        reader, formula = reading.reader, reading.formula
        if timed := formula.in_seconds(reader):
            reading.attrs["in_seconds"] = ", ".join(timed)
        reader.notes += formula.notes(reader)
        if len(terms := formula.design(reader, self.absorbs_intercept)) <= self.absorbs_intercept:
            raise CamError(
                f"{reading.statistic} needs one or more terms, and {self.formula!r} has none."
            )
        return with_columns(table, terms, "term")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("term")[self.absorbs_intercept :]

    def decoder(self, table: Table) -> Callable[[Sequence[Array]], Any]:
        return np.array


class Strata(Input):
    """A number for each combination of the values in a formula's ``strata(...)``, if it has any."""

    name, is_strata = "stratum", True

    def read(self, table: Table, reading: Reading) -> Table:
        return with_columns(table, reading.formula.strata(reading.reader), "stratum")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("stratum")


class Classes(Input):
    """A formula's left side, as an indicator (level, row) for each of its ``levels``."""

    name, is_outcome = "response", True

    def __init__(self, ordered: bool) -> None:
        self._ordered = ordered

    def read(self, table: Table, reading: Reading) -> Table:
        self.levels, columns = reading.formula.classes(reading.reader, self._ordered)
        return with_columns(table, columns, "class")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("class")

    def decoder(self, table: Table) -> Callable[[Sequence[Array]], Any]:
        return np.array


class Response(Input):
    """A formula's left side: a number, or else as the arguments allow.

    Of ``two_levels`` the later counts as 1. ``two_counts`` are successes and failures, which become
    a share and a number of trials.
    """

    name, is_outcome = "response", True

    def __init__(self, two_levels: bool = False, two_counts: bool = False) -> None:
        self._allowed = two_levels, two_counts

    def read(self, table: Table, reading: Reading) -> Table:
        columns, level = reading.formula.outcome(reading.reader, *self._allowed)
        if level is not None:
            reading.attrs["modelled_level"] = level
        if len(columns) == 1:
            return with_columns(table, columns, "response")
        for name, _, values, _ in columns:
            if (values < 0).any():
                raise CamError(
                    f"The count {name!r} has negative values. Write a binomial outcome as "
                    "'successes + failures', such as 'good + I(total - good)'."
                )
        successes, failures = columns
        trials = successes.values + failures.values
        needs = list(dict.fromkeys(successes.needs + failures.needs))
        # A row without trials has no weight, so its share may be anything.
        share = successes.values / np.where(trials == 0, 1.0, trials)
        table = with_columns(table, [DesignColumn(successes.name, needs, share)], "response")
        return with_columns(table, [DesignColumn("trials", needs, trials)], "trials")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("response")


class Offset(Input):
    """An offset plus the logarithm of an exposure, from the columns of those two options."""

    name = "offset"

    def __init__(self, given: Mapping[str, Hashable]) -> None:
        self._given, self.columns = given, list(given.values())

    def read(self, table: Table, reading: Reading) -> Table:
        if not self._given:
            return table
        offset = DesignColumn("offset", list(self.columns), self.values(reading.reader))
        return with_columns(table, [offset], "offset")

    def variables(self, layout: Layout) -> list[int]:
        return layout.with_role("offset")

    def values(self, reader: Reader, optional: bool = False) -> Array:
        """If the columns are ``optional``, one that the reader lacks is neutral."""
        total = np.zeros(len(reader.frame))
        for option, label in self._given.items():
            if optional and label not in reader.frame.columns:
                continue
            column = reader.column(label)
            require_numeric(column, f"the {option}")
            values = np.asarray(column.values[:], float)
            if option == "exposure" and (wrong := values <= 0).any():
                raise CamError(
                    f"The exposure column {label!r} must be positive, but {wrong.sum()} row(s) "
                    f"have values such as {values[wrong][0]:g}. Drop the rows that were never at "
                    "risk."
                )
            total += np.log(values) if option == "exposure" else values
        return total


class Shifts(Input):
    """By how much to move the missing values, in some ``unit``, and in which ``rows``."""

    moves_missing_values = True

    def __init__(self, shift: Any, rows: Hashable, unit: str) -> None:
        if shift is None:
            raise CamError("shift_rows= says whose missing values to shift. Pass shift= as well.")
        if not np.isfinite(shifts := as_numbers(shift)).all():
            raise CamError(f"shift must be one or more finite numbers, {unit}, not {shift!r}.")
        self.values, self.further = np.atleast_1d(shifts), [] if rows is None else [rows]
        meaning = {"role": "shift", "long_name": "shift of the missing values"}
        self.axis = Axis.of("shift", shifts, meaning) if shifts.ndim else Axis({}, {})

    def read(self, table: Table, reading: Reading) -> Table:
        for label in self.further:
            column = reading.reader.column(label)
            values = np.asarray(column.values[:], float)
            if column.kind not in ("boolean", "number") or not np.isin(values, (0, 1)).all():
                raise CamError(
                    f"shift_rows={label!r} must be True or False in every row. Pass a comparison, "
                    "such as df['arm'] == 'active', and fill any missing values."
                )
            table = table.extend([Variable("shifted", (), "shift")], [values])
            reading.attrs["shift_rows"] = str(label)
        if not self.axis.sizes:
            reading.attrs["shift"] = float(self.values[0])
        return table

    def limits(self) -> dict[Hashable, tuple[float, float]]:
        return dict.fromkeys(self.further, (1, 1))

    @staticmethod
    def idle_notes(rows: Rows, layout: Layout, outcome: int) -> list[str]:
        """A warning if there is nothing to shift."""
        if rows.total(lambda c: (np.isnan(c.variable(outcome)) * Shifts.chosen(c, layout)).sum()):
            return []
        return [
            f"shift= moves missing values of {layout.variables[outcome].name!r}, and there are "
            "none to move, so every shift gives the same answer. It does not move predictors."
        ]

    @staticmethod
    def chosen(chunk: Chunk, layout: Layout) -> Array:
        """The rows (cell, row) whose missing values move; by default, all."""
        marks = layout.with_role("shift")
        return chunk.variable(marks[0]) > 0 if marks else np.ones(chunk.sample_weights.shape, bool)


class Outcome(NamedTuple):
    """The positions of a model's response, and of any offset and trials."""

    response: int
    offset: list[int]
    trials: list[int]

    @classmethod
    def of(cls, layout: Layout) -> "Outcome":
        (response,), *others = map(layout.with_role, ("response", "offset", "trials"))
        return cls(response, *others)

    def read(self, variable: Callable[[int], Array]) -> tuple[Array, Array, Array]:
        """Their values for one cell. Without the last two, those are 0 and 1."""
        response = variable(self.response)[0]
        offset, trials = (
            variable(positions[0])[0] if positions else np.broadcast_to(usual, response.shape)
            for positions, usual in [(self.offset, 0.0), (self.trials, 1.0)]
        )
        return response, offset, trials


def with_columns(table: Table, design: list[DesignColumn], role: str) -> Table:
    labels = table.layout.labels
    variables = [Variable(c.name, tuple(map(labels.index, c.needs)), role) for c in design]
    return table.extend(variables, [column.values for column in design])
