"""Calling the caller's function on some rows, and noting why it fails."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._typing import Array


class Function(NamedTuple):
    """A caller's function with the frame that it is evaluated on."""

    function: Callable[..., Any]
    frame: pd.DataFrame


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
    # Why each term first failed: the baseline is term 0, and slot k is term k + 1.
    causes: dict[int, str] = field(default_factory=dict)

    def __call__(self, term: int, source: Function, rows: Array, weights: Array) -> Array:
        if len(rows) < 2:
            side = "complete or the incomplete rows" if term else "complete rows"
            return self._fail(term, f"the {side} lie in so few {self.units} that some had none")
        try:
            # Its warnings about the real rows were heard before, and these rows are made up.
            with warnings.catch_warnings(action="ignore"):
                given = weights if self.weighted else None
                value = call(source.function, source.frame.take(rows), given)
        except Exception as error:
            return self._fail(term, f"it raised {type(error).__name__} ({error})")
        found = self._as_numbers(value)
        return found if np.isfinite(found).all() else self._fail(term, "it was NaN or infinite")

    def under(self, source: Function, rows: Array, weights: Array, offsets: Array) -> Array:
        """The baseline under these weights, even if the function takes none.

        It then gets the rows repeated in proportion, by a systematic sample from each offset.
        """
        if self.weighted or len(rows) < 2:
            return self(0, source, rows, weights)
        ends = weights.cumsum() * len(rows) / weights.sum()
        picks = (ends[:-1].searchsorted(np.arange(len(rows)) + start, "right") for start in offsets)
        found = np.array([self(0, source, rows[each], weights) for each in picks])
        worked = np.isfinite(found).all(axis=1)
        return found[worked].mean(axis=0) if worked.any() else found[0]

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
