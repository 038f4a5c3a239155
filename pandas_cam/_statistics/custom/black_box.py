"""Calling the caller's function on some rows, and noting why it fails."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._outcome_model.draws import Draws
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.plan import Plan

# Draws of each row's missing values, for a statistic that reads several rows at once.
_DRAWS = 8

_HUSHED = ContextVar("hushed", default=False)


class Function(NamedTuple):
    """A caller's function with the frame that it is evaluated on."""

    function: Callable[..., Any]
    # With several ``draws``, it holds all the rows of one after all those of another.
    frame: pd.DataFrame
    draws: int = 1


def decoder(table: Table, position: int) -> Callable[[Array], Any]:
    """What takes a column's numbers or codes to the values that the caller's function expects."""
    if table.layout.kinds[position] in ("number", "boolean"):
        return lambda values: values
    assert table.frame is not None
    codes, rows = np.unique(table.arrays[position][:], return_index=True)
    examples = table.frame.iloc[rows, position].array
    return lambda values: examples.take(codes.searchsorted(values).clip(max=len(codes) - 1))


class Filled(NamedTuple):
    """The analysis variables (draw, column, set, row), with other values for those a set lacks."""

    plan: Plan
    values: Array
    # The slopes (1, set) that were fitted, and whether the values are draws.
    rank: Array
    drawn: bool


def drawn_rows(plan: Plan, held_out: bool) -> Filled:
    """Draws from the outcome model. No complete row has a say in its own, ``held_out`` or not."""
    draws = Draws(plan, _DRAWS)
    plan, model = fit_outcome_model(plan, draws.targets)
    return Filled(plan, draws.whole_rows(plan, model), model.rank * model.complete_share, True)


def predicted_rows(plan: Plan, held_out: bool) -> Filled:
    """Predictions. If they are ``held_out``, no complete row has a say in its own."""
    layout, analysis = plan.data.layout, list(dict.fromkeys(plan.data.layout.analysis))
    numbers = [i for i in analysis if layout.kinds[i] in ("number", "boolean")]
    # Categories and dates are not predicted, so a set must observe them.
    others = plan.patterns.observed[..., [i for i in analysis if i not in numbers]]
    plan = plan.keep(np.asarray(others.all(axis=2)))
    filled = (
        plan.data.table.chunk()
        .values[0, analysis, None]
        .repeat(plan.patterns.active.shape[1], axis=1)
    )
    if not numbers:
        return Filled(plan, filled[None], np.zeros(plan.patterns.active.shape), False)
    plan, fits = fit_regressions(plan, numbers)
    predicted = fits.predict(plan.whole)
    predicted = (fits.held_out(plan.whole, predicted) if held_out else fits.tied(predicted))[0]
    for m, target in np.argwhere(~fits.known[0]):
        column = numbers[target]
        filled[analysis.index(column), m] = predicted[m, target] + plan.data.origin[0, column]
    return Filled(plan, filled[None], fits.rank, False)


def frame_of(table: Table, labels: Sequence[Hashable]) -> pd.DataFrame:
    """Numbers as floats, and anything else as the caller has it."""
    assert table.frame is not None
    positions = [table.layout.labels.index(label) for label in dict.fromkeys(labels)]
    frame = table.frame.iloc[:, positions].reset_index(drop=True)
    for column, position in enumerate(positions):
        if table.layout.kinds[position] in ("number", "boolean"):
            frame.isetitem(column, np.array(table.arrays[position][:], float))
    return frame.copy()


def call(function: Callable[..., Any], frame: pd.DataFrame, weights: Array | None) -> Any:
    # A fresh index, since a resample repeats rows and repeated labels break alignment.
    frame.index = pd.RangeIndex(len(frame))
    with np.errstate(all="ignore"):
        return function(frame) if weights is None else function(frame, weights=weights)


@contextmanager
def hushed() -> Iterator[None]:
    """Hide this thread's warnings. The filters, which all threads share, stay as they are."""
    show, token = warnings.showwarning, _HUSHED.set(True)

    def unless_hushed(*details: Any, **more: Any) -> None:
        if not _HUSHED.get():
            show(*details, **more)

    warnings.showwarning = unless_hushed
    try:
        yield
    finally:
        _HUSHED.reset(token)
        if warnings.showwarning is unless_hushed:
            warnings.showwarning = show


@dataclass
class Evaluator:
    """Gives a function's outputs as numbers, which are NaN where it fails."""

    size: int
    # The outputs' labels, if it returns a Series.
    index: pd.Index | None
    weighted: bool
    # What the rows are resampled by.
    units: str
    # How many systematic samples stand for weighted rows.
    offsets: int = 1
    # Why each term first failed: the baseline is term 0, and set m is term m + 1.
    causes: dict[int, str] = field(default_factory=dict)

    def __call__(self, term: int, source: Function, rows: Array, weights: Array) -> Array:
        """A function that takes no weights gets the rows repeated in proportion to them."""
        if len(rows) < 2:
            side = "complete or the incomplete rows" if term else "complete rows"
            return self._fail(term, f"the {side} lie in so few {self.units} that some had none")
        starts = np.arange(source.draws)[:, None] * (len(source.frame) // source.draws)
        rows, weights = (rows + starts).ravel(), np.tile(weights, source.draws)
        if self.weighted or weights.min() == weights.max():
            return self._on(term, source, rows, weights)
        # Systematic samples, whose rounding cancels over evenly spaced offsets.
        ends = weights.cumsum() * len(rows) / weights.sum()
        count = max(self.offsets // source.draws, 1)
        places = np.arange(len(rows)) + (np.arange(count)[:, None] + 0.5) / count
        outputs = np.array(
            [
                self._on(term, source, rows[ends[:-1].searchsorted(p, "right")], weights)
                for p in places
            ]
        )
        worked = np.isfinite(outputs).all(axis=1)
        return outputs[worked].mean(axis=0) if worked.any() else outputs[0]

    def _on(self, term: int, source: Function, rows: Array, weights: Array) -> Array:
        try:
            value = call(
                source.function, source.frame.take(rows), weights if self.weighted else None
            )
        except Exception as error:
            return self._fail(term, f"it raised {type(error).__name__} ({error})")
        numbers = self._as_numbers(value)
        return numbers if np.isfinite(numbers).all() else self._fail(term, "it was NaN or infinite")

    def _fail(self, term: int, cause: str) -> Array:
        self.causes.setdefault(term, cause)
        return np.full(self.size, np.nan)

    def _as_numbers(self, value: Any) -> Array:
        if isinstance(value, pd.Series) and self.index is not None:
            value = value if value.index.equals(self.index) else value.reindex(self.index)
        try:
            return np.broadcast_to(np.asarray(value, float), self.size)
        except (TypeError, ValueError):
            raise CamError(
                "The statistic and its controls must return a number, or a Series of numbers "
                f"of one length, but one returned a {type(value).__name__} that is neither."
            ) from None
