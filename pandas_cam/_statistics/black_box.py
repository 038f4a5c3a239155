"""Calling the caller's function on some rows, and noting why it fails."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._cam.plan import Plan
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._outcome_model.draws import Draws
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._typing import Array

# Draws of each row's missing values, for a statistic that reads several rows at once.
_DRAWS = 8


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


def filled_rows(plan: Plan, held_out: bool) -> tuple[Plan, Array, Array]:
    """The analysis variables (draw, column, set, row), with other values for those a set lacks.

    Those are draws from the outcome model, or its predictions under the classic method. If
    ``held_out``, no complete row has a say in its own. Also the slopes (1, set) that were fitted.
    """
    layout, own = plan.layout, list(dict.fromkeys(plan.layout.own))
    if not plan.options.classic:
        draws = Draws(plan, _DRAWS)
        plan, model = fit_outcome_model(plan, draws.targets, ranked=True)
        return plan, draws.whole_rows(plan, model), model.rank * model.complete_share
    numbers = [i for i in own if layout.kinds[i] in ("number", "boolean")]
    # Categories and dates are not predicted, so a set must observe them.
    others = plan.sets.observed[..., [i for i in own if i not in numbers]]
    plan = plan.keep(np.asarray(others.all(axis=2)))
    filled = plan.table.chunk().values[0, own, None].repeat(plan.sets.active.shape[1], axis=1)
    if not numbers:
        return plan, filled[None], np.zeros(plan.sets.active.shape)
    plan, fits = fit_regressions(plan, numbers, ranked=True)
    predicted = fits.predict(plan.whole)
    predicted = (fits.held_out(plan.whole, predicted) if held_out else fits.tied(predicted))[0]
    for slot, target in np.argwhere(~fits.known[0]):
        column = numbers[target]
        filled[own.index(column), slot] = predicted[slot, target] + plan.centre[0, column]
    return plan, filled[None], fits.rank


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
    # Why each term first failed: the baseline is term 0, and slot k is term k + 1.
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
        ends, count = (
            weights.cumsum() * len(rows) / weights.sum(),
            max(self.offsets // source.draws, 1),
        )
        places = np.arange(len(rows)) + (np.arange(count)[:, None] + 0.5) / count
        found = np.array(
            [
                self._on(term, source, rows[ends[:-1].searchsorted(p, "right")], weights)
                for p in places
            ]
        )
        worked = np.isfinite(found).all(axis=1)
        return found[worked].mean(axis=0) if worked.any() else found[0]

    def _on(self, term: int, source: Function, rows: Array, weights: Array) -> Array:
        try:
            # Its warnings about the real rows were heard before, and these rows are made up.
            with warnings.catch_warnings(action="ignore"):
                given = weights if self.weighted else None
                value = call(source.function, source.frame.take(rows), given)
        except Exception as error:
            return self._fail(term, f"it raised {type(error).__name__} ({error})")
        found = self._as_numbers(value)
        return found if np.isfinite(found).all() else self._fail(term, "it was NaN or infinite")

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
