"""One frame's columns, each checked and encoded at most once."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._input import text
from pandas_cam._input.clock import Clock, frame_clock
from pandas_cam._input.columns import Column, encode, factorize, restore_dtype
from pandas_cam._input.labels import locate
from pandas_cam._typing import Array


class Reader:
    def __init__(
        self,
        frame: pd.DataFrame,
        levels: Mapping[Hashable, list[Any]] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.frame, self.clock = frame, clock or frame_clock(frame.index)
        self._levels = levels or {}
        self._columns: dict[int, Column] = {}
        # Why each column is no use as a helper, or None; filled in as columns are judged.
        self.objections: dict[Hashable, str | None] = {}
        # Warnings about the columns that were used.
        self.notes: list[str] = []

    def position(self, label: Any) -> int:
        return locate(self.frame, label)

    def series(self, label: Any) -> pd.Series:
        position = self.position(label)
        found = self.frame[label]
        return found if isinstance(found, pd.Series) else self.frame.iloc[:, position]

    def column(self, label: Any) -> Column:
        position = self.position(label)
        if position not in self._columns:
            self._columns[position] = encode(self.series(label), self._levels.get(label))
        return self._columns[position]

    def codes(self, series: pd.Series) -> tuple[Array, pd.Index]:
        """Codes for a column of labels, such as clusters or groups, with -1 for a gap."""
        codes, levels = factorize(series)
        if levels.dtype.kind not in "OU":
            return codes, levels
        found = levels.tolist()
        self.notes += text.hidden_gaps(series.name, found)
        self.notes += text.near_duplicates(series.name, found)
        kept = np.array([not text.is_blank(level) for level in found], bool)
        return np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[codes], levels[kept]

    def observed(self, position: int) -> Array:
        """Where a column of any kind has a value."""
        series = restore_dtype(self.frame.iloc[:, position])
        if series.dtype.kind == "f":
            # Arrow and nullable floats can hold a NaN that is not their own kind of gap.
            return ~np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
        seen = series.notna().to_numpy()
        if series.dtype.kind not in "OU":
            return seen
        try:
            found = series.dropna().unique().tolist()
        except (TypeError, NotImplementedError):
            return seen
        self.notes += text.hidden_gaps(series.name, found)
        return seen & ~series.isin([value for value in found if text.is_blank(value)]).to_numpy()
