"""One factor of a formula: its values as statsmodels has them, and which rows they depend on."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, ColumnTypeError, UnsupportedError, listing
from pandas_cam._input import text
from pandas_cam._input.encoding import (
    MAX_LEVELS,
    encode,
    is_calendar,
    is_time,
    numpy_times,
    restore_dtype,
    seconds,
)
from pandas_cam._input.formula.expression import ARITHMETIC, Expression, Values, arithmetic, is_data
from pandas_cam._input.reader import Reader

Data = Mapping[Hashable, pd.Series]
Form = Callable[[pd.Series], Any]
# A sample of so many rows shows whether a factor looks at other rows.
_PROBE_ROWS = 1000


def _as_array(series: pd.Series) -> xr.DataArray:
    """Gives a date xarray's ``.dt``, which knows seasons and model calendars."""
    return xr.DataArray(series.to_numpy())


def _as_seconds(series: pd.Series) -> pd.Series:
    return pd.Series(seconds(series), series.index)


class Evaluation:
    """A factor on some rows, with what patsy's transforms learnt there."""

    def __init__(self, expression: Expression, reader: Reader) -> None:
        self._expression, self._index = expression, reader.frame.index
        self._data: Data = {label: operand(reader, label) for label in expression.columns}
        self._form: Form | None = None
        self._state: dict[str, Any] = {}
        self.overflowed = False
        self.result = self._first()
        integers = [label for label, values in self._data.items() if values.dtype.kind == "i"]
        if integers and expression.calls_functions:
            self._check_integers(integers)

    def is_missing(self, labels: Any) -> Array:
        lacking = np.zeros(len(self._index), bool)
        for label in labels:
            lacking |= self._data[label].isna().to_numpy()
        return lacking

    def _run(self, data: Data, index: pd.Index, state: dict[str, Any], code: str = "") -> Values:
        """An empty ``state`` is filled from these rows."""
        import patsy

        expression = self._expression
        if expression.is_column:
            return Values.of(data[expression.columns[0]], index)
        # Copies, since the caller's function may write to its argument.
        given = {
            label: self._form(values) if self._form and is_time(values) else values.copy()
            for label, values in data.items()
        }
        factor = patsy.EvalFactor(code or expression.checked)
        try:
            with np.errstate(all="ignore"):
                if not state:
                    scope = patsy.EvalEnvironment([expression.names, {ARITHMETIC: arithmetic}])
                    for step in range(factor.memorize_passes_needed(state, scope)):
                        factor.memorize_chunk(state, step, given)
                        factor.memorize_finish(state, step)
                evaluated = Values.of(factor.eval(state, given), index)
        except (patsy.PatsyError, TypeError) as error:
            raise ValueError(getattr(error, "message", error)) from error
        return replace(evaluated, in_seconds=evaluated.in_seconds or self._form is _as_seconds)

    def _on(self, rows: Array | slice, state: dict[str, Any]) -> Values:
        data = {label: values.iloc[rows] for label, values in self._data.items()}
        return self._run(data, self._index[rows], state)

    def _attempts(self, seen: Array) -> Iterator[Array]:
        """The rows to try, for each form of the dates: center() and bs() cannot bear a NaN."""
        unfilled = ~self.is_missing(self._expression.required)
        choices = {rows.sum(): rows for rows in (np.ones(len(seen), bool), unfilled, seen)}
        timed = any(map(is_time, self._data.values()))
        for self._form in [None, _as_array, _as_seconds] if timed else [None]:
            yield from (rows for rows in choices.values() if rows.any() or rows.all())

    def _first(self) -> Values:
        """The values by the first attempt that gives any."""
        if self._expression.is_column and next(iter(self._data.values())).dtype.kind == "f":
            return self._on(slice(None), self._state)
        seen, errors = ~self.is_missing(self._expression.columns), []
        for rows in self._attempts(seen):
            state: dict[str, Any] = {}
            try:
                evaluated = self._on(slice(None) if rows.all() else rows.nonzero()[0], state)
            except ValueError as error:
                errors.append(error)
                continue
            if not rows.all():
                evaluated = evaluated.take(np.where(rows, rows.cumsum() - 1, -1))
            if not (evaluated.is_missing.all() and seen.any()):
                self._state = state
                return evaluated
        self._form = None
        if errors and seen.any():
            raise self._expression.failure(errors[0]) from errors[0].__cause__
        return Values(np.full((len(seen), 1), np.nan))

    def _on_other(self, data: Data, index: pd.Index) -> "Evaluation | None":
        """The same factor on other data; None if it fails there."""
        other = copy.copy(self)
        other._data, other._index = data, index
        try:
            other.result = other._first()
        except CamError:
            return None
        return other

    def _check_integers(self, labels: list[Hashable]) -> None:
        """``arithmetic`` cannot see into a function, so that is tried on floats as well."""
        rows = np.flatnonzero(~self.is_missing(labels))
        as_floats = self.result.take(rows)

        def held_as(dtype: type) -> "Evaluation | None":
            converted = {label: self._data[label].astype(dtype) for label in labels}
            return self._on_other({**self._data, **converted}, self._index)

        if as_floats.levels not in (None, (False, True)) or (wide := held_as(float)) is None:
            return
        if wide.result.levels != as_floats.levels or as_floats.matches(wide.result.take(rows)):
            return
        # Floats differ in other ways too, as in their digits. Python's own integers do not.
        if (exact := held_as(object)) is not None:
            values = exact.result.take(rows)
            if values.levels is not None and as_floats.levels is None:
                values = Values(np.array([*values.levels, np.nan], float)[values.codes, None])
            if as_floats.matches(values):
                return
        vars(self).update(vars(wide), overflowed=True)

    def compared_missing(self) -> Array:
        lacking = np.zeros(len(self._index), bool)
        for code in self._expression.compared:
            try:
                lacking |= self._run(self._data, self._index, {}, code).is_missing
            except ValueError:
                continue
        return lacking

    def _same_on(self, rows: Array) -> bool:
        """Whether these rows get the same values without the others, in this order."""
        rows = rows[~self.is_missing(self._expression.required)[rows]]
        try:
            return not len(rows) or self.result.take(rows).matches(self._on(rows, {}))
        except ValueError:
            return False

    def reads_order(self) -> bool:
        """Whether a row's value depends on its place, as a lag's does."""
        if self._expression.is_column:
            return False
        order = np.random.default_rng(0).permutation(len(self._index))
        data = {label: values.iloc[order] for label, values in self._data.items()}
        other = self._on_other(data, self._index[order])
        return other is None or not self.result.take(order).matches(other.result)

    def reads_index(self) -> bool:
        """Whether a row's value depends on its label."""
        if self._expression.is_column:
            return False
        index = pd.RangeIndex(-1, -1 - len(self._index), -1)
        other = self._on_other({k: v.set_axis(index) for k, v in self._data.items()}, index)
        return other is None or not self.result.matches(other.result)

    def reads_other_rows(self) -> bool:
        """Whether a row's value depends on any others, as a deviation from the mean does."""
        valued = np.flatnonzero(~self.result.is_missing)
        if self._expression.is_column or not len(valued):
            return False
        size = len(self._index)
        some = np.random.default_rng(0).choice(size, min((size + 1) // 2, _PROBE_ROWS), False)
        first = self.result.numbers[valued, 0]
        singles = [
            first.argmin(),
            first.argmax(),
            *self.is_missing(self._data)[valued].nonzero()[0][:1],
        ]
        return not all(map(self._same_on, [some, *valued[singles, None]]))

    def at(self, points: pd.DataFrame, like: Values) -> Values:
        """The values at new rows, with the levels of ``like``."""
        expression, index = self._expression, pd.RangeIndex(len(points))
        new = {
            label: like_operand(points[label], model).set_axis(index)
            for label, model in self._data.items()
        }
        joined = {k: pd.concat([new[k], v], ignore_index=True) for k, v in self._data.items()}
        rows = np.append(np.ones(len(index), bool), ~self.is_missing(expression.required))
        try:
            alone = self._run(new, index, self._state)
            joined = {label: values[rows] for label, values in joined.items()}
            together = self._run(joined, pd.RangeIndex(len(rows))[rows], self._state)
        except ValueError as error:
            remedy = ". Keep to the levels and the range that the data have."
            raise CamError(f"{expression.failure(error, ' on the rows of at')}{remedy}") from error
        if not alone.matches(together.take(np.arange(len(index)))):
            raise CamError(
                f"The term {expression.code!r} looks at its whole column, so it would mean "
                "something else in at. Use center() or standardize(), or compute it as a column."
            )
        if not np.isfinite(alone.numbers).all():
            raise CamError(
                f"The term {expression.code!r} is NaN or infinite in at. Drop those points."
            )
        if like.levels is None:
            return alone
        evaluated = alone.with_levels(like.levels)
        if evaluated.is_missing.any():
            strange = [(alone.levels or ())[code] for code in alone.codes[evaluated.is_missing]]
            raise unknown_level(expression.code, strange, like.levels)
        return evaluated


class Factor:
    """``role`` is "outcome" or "term" in the caller's regression, and else empty."""

    def __init__(self, expression: Expression, role: str) -> None:
        self.expression, self.role = expression, role
        self.code, self.columns = expression.code, expression.columns
        self.key = self.code, role

    def values(self, reader: Reader) -> Values:
        """Worked out once for each reader."""
        if self.key not in reader.factors:
            evaluation = Evaluation(self.expression, reader)
            reader.factors[self.key] = self._settled(evaluation, reader)
            reader.evaluations[self.key] = evaluation
        return reader.factors[self.key]

    def refusal(self, container: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(
            f"On {container} a formula's terms must depend on one row alone, and {self.code!r} "
            "reads other rows, as center(), shift() and bs() without fixed knots do. "
            f"Compute it first, with {remedy}."
        )

    def _settled(self, evaluation: Evaluation, reader: Reader) -> Values:
        values, expression, refused = evaluation.result, self.expression, self._refused(reader)
        if expression.is_column and values.levels is None:
            return values
        if evaluation.overflowed:
            reader.notes.append(
                f"The integers in {self.code!r} overflow, so it was computed in floats. "
                "Convert the columns with astype(float) to confirm that."
            )
        lost = values.is_missing & ~evaluation.is_missing(self.columns)
        outside = any(is_data(v) and len(v) == len(lost) for v in expression.names.values())
        meant = expression.may_empty or outside
        moves = bool(lost.any()) and not meant and evaluation.reads_order()
        unfilled = evaluation.is_missing(() if moves else expression.required)
        unfilled = (unfilled | evaluation.compared_missing()) & ~values.is_missing
        if unfilled.any():
            numbers = np.where(unfilled[:, None], np.nan, values.numbers)
            values = replace(values, numbers=numbers, unfilled=unfilled)
        if np.isinf(values.numbers).any() or (lost.any() and not (meant or moves)):
            raise CamError(
                f"The term {self.code!r} in {expression.source} is NaN or infinite for some "
                "observed values. Change the term, or replace those values with NaN."
            )
        differs = (
            not self.columns or (values.is_missing != evaluation.is_missing(self.columns)).any()
        )
        return replace(self._without_unused(values), own_missing=bool(differs or refused))

    def _refused(self, reader: Reader) -> bool:
        """Whether it makes something of a column that is no use as it is, such as names."""
        try:
            for label in self.columns:
                reader.column(label)
        except CamError:
            if self.expression.is_column:
                raise
            return True
        return False

    def _without_unused(self, values: Values) -> Values:
        import patsy

        if values.levels is None or values.set_by == "formula":
            return values
        kept = np.bincount(values.codes + 1, minlength=len(values.levels) + 1)[1:] > 0
        if not kept.any():
            return Values(values.numbers)
        if self.role == "term" and values.set_by and len(kept) <= MAX_LEVELS:
            # statsmodels gives an unused category a term. As a reference it would spoil the rest.
            if values.contrast is None:
                kept[kept.argmax() :] = True
            elif isinstance(values.contrast, patsy.Treatment):
                kept[0 if values.contrast.reference is not None else kept.argmax() :] = True
        return values if kept.all() else values.with_levels(list(compress(values.levels, kept)))


def operand(reader: Reader, label: Hashable) -> pd.Series:
    """NumPy's dtypes where they can hold the column, since every function knows those."""
    series = reader.series(label)
    if isinstance(series.dtype, pd.PeriodDtype):
        return series
    series = restore_dtype(series)
    dtype = series.dtype
    if is_calendar(series):
        return series.astype(object)
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.remove_categories(list(filter(text.is_blank, dtype.categories)))
    if dtype.kind in "OUS":
        return series.astype(object).where(reader.observed(reader.position(label)))
    if dtype.kind in "biu":
        plain, nullable = (bool, "boolean") if dtype.kind == "b" else (np.int64, "Int64")
        if dtype.kind == "u" and series.notna().any() and series.max() >= 2**63:
            return series.astype(float)
        return series.astype(nullable if series.hasnans else plain)
    if dtype.kind == "f" and not isinstance(dtype, np.dtype):
        return pd.Series(series.to_numpy(float, na_value=np.nan), series.index, name=label)
    series = numpy_times(series)
    # Dividing a duration rounds it to its own unit.
    return series.dt.as_unit("us") if dtype.kind == "m" and series.dt.unit != "ns" else series


def like_operand(series: pd.Series, model: pd.Series) -> pd.Series:
    """New values for a column, in the dtype that ``operand`` gave to that column's."""
    wanted = _kind(model)
    if wanted == "category":
        if isinstance(model.dtype, pd.CategoricalDtype):
            if (strange := ~series.isin(model.cat.categories)).any():
                raise unknown_level(series.name, series[strange], model.dropna().unique().tolist())
            return series.astype(object).astype(model.dtype)
        return series.astype(object)
    new = operand(Reader(series.to_frame("new")), "new").rename(series.name)
    kind = _kind(new)
    mismatch = wanted == "boolean" and not new.isin((0, 1, False, True)).all()
    if mismatch or (kind != wanted and {kind, wanted} != {"number", "boolean"}):
        raise ColumnTypeError(
            f"Column {series.name!r} holds a {wanted} in the data, and a {kind} in at= or "
            "margins=. Convert it there."
        )
    if wanted == "time":
        return _like_times(new, model)
    if wanted == "boolean":
        return new.astype(bool)
    values = encode(new).values[:].astype(float)
    whole = model.dtype.kind == "i" and (values == values.round()).all()
    return new.astype(np.int64 if whole else float)


def unknown_level(label: Hashable, values: Any, levels: Any) -> CamError:
    return CamError(
        f"at= or margins= has the value {listing(pd.Series(values).unique().tolist())} in "
        f"{label!r}, but the data have only {listing(levels)}. Use those."
    )


def _kind(series: pd.Series) -> str:
    if is_time(series):
        return "time"
    return {"b": "boolean", "i": "number", "f": "number"}.get(series.dtype.kind, "category")


def _like_times(new: pd.Series, model: pd.Series) -> pd.Series:
    if new.dtype.kind != "M" or new.dtype == model.dtype:
        return new
    if isinstance(model.dtype, pd.PeriodDtype):
        return new.dt.tz_localize(None).astype(model.dtype)
    zone = getattr(model.dtype, "tz", None)
    return new.dt.tz_localize(zone) if new.dt.tz is None else new.dt.tz_convert(zone)
