"""Evaluate one factor of a formula on all the rows, as statsmodels does, and find its gaps."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._errors import CamError, UnsupportedError
from pandas_cam._input.columns import MAX_LEVELS
from pandas_cam._input.expression import ARITHMETIC, Expression, arithmetic, is_data
from pandas_cam._input.factor_values import Values
from pandas_cam._input.operands import like_operand, operand, unknown_level
from pandas_cam._input.reader import Reader
from pandas_cam._input.times import is_time, seconds
from pandas_cam._typing import Array

Data = Mapping[Hashable, pd.Series]
Form = Callable[[pd.Series], Any]
# A sample of so many rows shows whether a factor looks at other rows.
_PROBE_ROWS = 1000


def _as_array(series: pd.Series) -> xr.DataArray:
    """Gives a date xarray's ``.dt``, which knows seasons and model calendars."""
    return xr.DataArray(series.to_numpy())


def _as_seconds(series: pd.Series) -> pd.Series:
    return pd.Series(seconds(series), series.index)


class Factor:
    """``role`` is "outcome" or "term" in the caller's regression, and else empty."""

    def __init__(self, expression: Expression, source: str, role: str) -> None:
        self.expression, self._source, self.role = expression, source, role
        self.code, self.columns = expression.code, expression.columns
        self.key = self.code, role

    def values(self, reader: Reader) -> Values:
        """Worked out once for each reader."""
        if self.key not in reader.factors:
            evaluation = Evaluation(self, reader)
            reader.factors[self.key] = self._settled(evaluation, reader)
            reader.evaluations[self.key] = evaluation
        return reader.factors[self.key]

    def failure(self, cause: object, where: str = "") -> CamError:
        reason = str(getattr(cause, "message", cause)).splitlines()[0]
        reason = reason.removeprefix("Error evaluating factor: ")
        return CamError(f"Cannot evaluate {self.code!r} in {self._source}{where}: {reason}")

    def refusal(self, container: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(
            f"On {container} a formula's terms must depend on one row alone, and {self.code!r} "
            "reads other rows, as center(), shift() and bs() without fixed knots do. "
            f"Compute it first, with {remedy}."
        )

    def _settled(self, evaluation: "Evaluation", reader: Reader) -> Values:
        found, expression, refused = evaluation.found, self.expression, self._refused(reader)
        if evaluation.overflowed:
            reader.notes.append(
                f"The integers in {self.code!r} overflow, so it was computed in floats. "
                "Convert the columns with astype(float) to confirm that."
            )
        lost = found.gaps & ~evaluation.gaps(self.columns)
        outside = any(is_data(v) and len(v) == len(lost) for v in expression.names.values())
        meant = expression.may_empty or outside
        moves = bool(lost.any()) and not meant and evaluation.reads_order()
        unfilled = evaluation.gaps(() if moves else expression.required)
        unfilled = (unfilled | evaluation.compared_gaps()) & ~found.gaps
        if unfilled.any():
            numbers = np.where(unfilled[:, None], np.nan, found.numbers)
            found = replace(found, numbers=numbers, unfilled=unfilled)
        if np.isinf(found.numbers).any() or (lost.any() and not (meant or moves)):
            raise CamError(
                f"The term {self.code!r} in {self._source} is NaN or infinite for some observed "
                "values. Change the term, or make those values gaps."
            )
        own = not self.columns or (found.gaps != evaluation.gaps(self.columns)).any()
        return replace(self._without_unused(found), own_gaps=bool(own or refused))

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

    def _without_unused(self, found: Values) -> Values:
        import patsy

        if found.levels is None or found.set_by == "formula":
            return found
        kept = np.bincount(found.codes + 1, minlength=len(found.levels) + 1)[1:] > 0
        if not kept.any():
            return Values(found.numbers)
        if self.role == "term" and found.set_by and len(kept) <= MAX_LEVELS:
            # statsmodels gives an unused category a term. As a reference it would spoil the rest.
            if found.contrast is None:
                kept[kept.argmax() :] = True
            elif isinstance(found.contrast, patsy.Treatment):
                kept[0 if found.contrast.reference is not None else kept.argmax() :] = True
        return found if kept.all() else found.with_levels(list(compress(found.levels, kept)))


class Evaluation:
    """A factor on some rows, with what patsy's transforms learnt there."""

    def __init__(self, factor: Factor, reader: Reader) -> None:
        self._factor, self._index = factor, reader.frame.index
        self._data: Data = {label: operand(reader, label) for label in factor.columns}
        self._form: Form | None = None
        self._state: dict[str, Any] = {}
        self.overflowed = False
        self.found = self._first()
        integers = [label for label, values in self._data.items() if values.dtype.kind == "i"]
        if integers and factor.expression.calls_functions:
            self._check_integers(integers)

    def gaps(self, labels: Any) -> Array:
        found = np.zeros(len(self._index), bool)
        for label in labels:
            found |= self._data[label].isna().to_numpy()
        return found

    def _run(self, data: Data, index: pd.Index, state: dict[str, Any], code: str = "") -> Values:
        """An empty ``state`` is filled from these rows."""
        import patsy

        expression = self._factor.expression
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
                found = Values.of(factor.eval(state, given), index)
        except (patsy.PatsyError, TypeError) as error:
            raise ValueError(getattr(error, "message", error)) from error
        return replace(found, in_seconds=found.in_seconds or self._form is _as_seconds)

    def _on(self, rows: Array | slice, state: dict[str, Any]) -> Values:
        data = {label: values.iloc[rows] for label, values in self._data.items()}
        return self._run(data, self._index[rows], state)

    def _attempts(self, seen: Array) -> Iterator[Array | slice]:
        timed = any(map(is_time, self._data.values()))
        for self._form in [None, _as_array, _as_seconds] if timed else [None]:
            yield slice(None)
            # center(), bs() and the like cannot bear a NaN.
            if seen.any() and not seen.all():
                yield seen.nonzero()[0]

    def _first(self) -> Values:
        seen, errors = ~self.gaps(self._factor.columns), []
        for rows in self._attempts(seen):
            try:
                found = self._on(rows, state := dict[str, Any]())
            except ValueError as error:
                errors.append(error)
                continue
            if not isinstance(rows, slice):
                found = found.take(np.where(seen, seen.cumsum() - 1, -1))
            if not (found.gaps.all() and seen.any()):
                self._state = state
                return found
        self._form = None
        if errors and seen.any():
            raise self._factor.failure(errors[0]) from errors[0].__cause__
        return Values(np.full((len(seen), 1), np.nan))

    def _check_integers(self, labels: list[Hashable]) -> None:
        """``arithmetic`` cannot see into a function, so that is tried on floats as well."""
        found, data = self.found, self._data
        numeric = found.levels in (None, (False, True))
        if not numeric or any((data[label].abs() >= 2**53).any() for label in labels):
            return
        self._data = {**data, **{label: data[label].astype(float) for label in labels}}
        kept = self._form, self._state
        try:
            wide = self._first()
        except CamError:
            wide = found
        # Nullable integers and floats differ in what they make of a gap.
        rows = np.flatnonzero(~self.gaps(labels) & ~wide.gaps)
        self.overflowed = wide.levels == found.levels and not wide.take(rows).matches(
            found.take(rows)
        )
        if self.overflowed:
            self.found = wide
        else:
            self._data, (self._form, self._state) = data, kept

    def compared_gaps(self) -> Array:
        found = np.zeros(len(self._index), bool)
        for code in self._factor.expression.compared:
            try:
                found |= self._run(self._data, self._index, {}, code).gaps
            except ValueError:
                continue
        return found

    def _same_on(self, rows: Array) -> bool:
        """Whether these rows get the same values without the others, in this order."""
        rows = rows[~self.gaps(self._factor.expression.required)[rows]]
        try:
            return not len(rows) or self.found.take(rows).matches(self._on(rows, {}))
        except ValueError:
            return False

    def reads_order(self) -> bool:
        """Whether a row's value depends on its place, as a lag's does."""
        if self._factor.expression.is_column:
            return False
        other, order = copy.copy(self), np.random.default_rng(0).permutation(len(self._index))
        other._data = {label: values.iloc[order] for label, values in self._data.items()}
        other._index = self._index[order]
        try:
            return not self.found.take(order).matches(other._first())
        except CamError:
            return True

    def reads_other_rows(self) -> bool:
        """Whether a row's value depends on any others, as a deviation from the mean does."""
        valued = np.flatnonzero(~self.found.gaps)
        if self._factor.expression.is_column or not len(valued):
            return False
        size = len(self._index)
        some = np.random.default_rng(0).choice(size, min((size + 1) // 2, _PROBE_ROWS), False)
        first = self.found.numbers[valued, 0]
        singles = [first.argmin(), first.argmax(), *self.gaps(self._data)[valued].nonzero()[0][:1]]
        return not all(map(self._same_on, [some, *valued[singles, None]]))

    def at(self, points: pd.DataFrame, like: Values) -> Values:
        """The values at new rows, with the levels of ``like``."""
        factor, index = self._factor, pd.RangeIndex(len(points))
        new = {
            label: like_operand(points[label], model).set_axis(index)
            for label, model in self._data.items()
        }
        joined = {k: pd.concat([new[k], v], ignore_index=True) for k, v in self._data.items()}
        rows = np.append(np.ones(len(index), bool), ~self.gaps(factor.expression.required))
        try:
            alone = self._run(new, index, self._state)
            joined = {label: values[rows] for label, values in joined.items()}
            together = self._run(joined, pd.RangeIndex(len(rows))[rows], self._state)
        except ValueError as error:
            remedy = ". Keep to the levels and the range that the data have."
            raise CamError(f"{factor.failure(error, ' on the rows of at')}{remedy}") from error
        if not alone.matches(together.take(np.arange(len(index)))):
            raise CamError(
                f"The term {factor.code!r} looks at its whole column, so it would mean something "
                "else in at. Use center() or standardize(), or compute that term as a column."
            )
        if not np.isfinite(alone.numbers).all():
            raise CamError(f"The term {factor.code!r} is NaN or infinite in at. Drop those points.")
        if like.levels is None:
            return alone
        found = alone.with_levels(like.levels)
        if found.gaps.any():
            strange = [(alone.levels or ())[code] for code in alone.codes[found.gaps]]
            raise unknown_level(factor.code, strange, like.levels)
        return found
