"""One frame's columns, each found by its label, and checked and encoded at most once."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, ColumnNotFoundError, listing
from pandas_cam._input import text
from pandas_cam._input.clock import Clock, frame_clock
from pandas_cam._input.encoding import Column, encode, factorize, restore_dtype

# Byte-order marks, as they look when decoded rightly and wrongly.
_MARKS = re.compile("\ufeff|ï»¿|ÿþ|þÿ|\x00|\u200b")
_SEPARATORS = ";\t|,"


def is_label(value: Any, columns: pd.Index) -> bool:
    """Whether ``value`` is one label and not a collection of them."""
    if isinstance(value, tuple):
        return pd.api.types.is_hashable(value) and value in columns
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def as_labels(value: Any, columns: pd.Index) -> list[Hashable]:
    if value is None:
        return []
    if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset):
        raise CamError("Pass column labels, not the data. Add new values with df.assign(...).")
    return [value] if is_label(value, columns) else list(value)


def locate(frame: pd.DataFrame, label: Any) -> int:
    """The position of the one column with this label."""
    if not pd.api.types.is_hashable(label):
        raise CamError(
            f"Expected the label of one column, not a {type(label).__name__}. "
            "Add new values with df.assign(...), then pass their label."
        )
    try:
        position = frame.columns.get_loc(label)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        raise ColumnNotFoundError(f"No column {label!r}. {_hint(frame, label)}") from None
    if isinstance(position, Integral):
        return int(position)
    matches = pd.RangeIndex(frame.shape[1])[position]
    if len(matches) > 1:
        raise CamError(
            f"The label {label!r} is duplicated: it names {len(matches)} columns. "
            "Rename or drop all but one."
        )
    return int(matches[0])


def _plain(label: Any) -> str:
    return " ".join(_MARKS.sub("", str(label)).replace('"', "").casefold().split())


def _hint(frame: pd.DataFrame, label: Hashable) -> str:
    wanted, columns = _plain(label), list(frame.columns)
    if any(re.search("ÿþ|þÿ|\x00", str(column)) for column in columns):
        return "The header looks like UTF-16. Read the file again with encoding='utf-16'."
    by_plain = {_plain(column): column for column in columns}
    for column in columns:
        if _plain(column).replace(" ", "") == wanted.replace(" ", ""):
            return (
                f"Did you mean {column!r}? It differs only in type, case, spaces or a byte-order "
                "mark (which encoding='utf-8-sig' removes)."
            )
    for column in columns:
        for separator in _SEPARATORS:
            if wanted in map(_plain, str(column).split(separator)):
                return (
                    f"The column {column!r} looks like a whole header line. "
                    f"Read the file again with sep={separator!r}."
                )
    top = frame.head(10).reset_index(allow_duplicates=True).to_numpy().ravel()
    cells = (part for cell in top if isinstance(cell, str) for part in re.split("[;\t|,]", cell))
    if wanted in map(_plain, cells):
        return (
            "It appears in the first rows, so the header is not on the file's first line. "
            "Read the file again with skiprows= or header=."
        )
    if label in frame.index.names:
        return "It is in the index; call reset_index() first."
    close = difflib.get_close_matches(wanted, by_plain, n=1)
    suggestion = f"Did you mean {by_plain[close[0]]!r}? " if close else ""
    return f"{suggestion}The columns are {listing(columns, 12)}."


class Reader:
    def __init__(
        self,
        frame: pd.DataFrame,
        levels: Mapping[Hashable, list[Any]] | None = None,
        clock: Clock | None = None,
        scope: Mapping[str, Any] | None = None,
    ) -> None:
        """``scope`` has the names that formulas may use, if the caller is out of sight."""
        self.frame, self.clock, self.scope = frame, clock or frame_clock(frame.index), scope
        # Columns that the frame lacks, such as a formula's lag. None holds a place for one.
        self.added: dict[Hashable, pd.Series | None] = {}
        # The values of formulas' factors, and the evaluations behind them.
        self.factors: dict[Hashable, Any] = {}
        self.evaluations: dict[Hashable, Any] = {}
        # For some very many columns: what merges them into one auxiliary variable, and their wild
        # values.
        self.mergers: dict[Hashable, Any] = {}
        self._levels = levels or {}
        self._columns: dict[int, Column] = {}
        # Why each column is no use as an auxiliary variable, or None; filled in as columns are
        # judged.
        self.objections: dict[Hashable, str | None] = {}
        # Warnings about the columns that were used.
        self.notes: list[str] = []
        # For one partition: the largest sampling weight in any.
        self.largest_weight = 0.0

    def reserve(self, name: str) -> str:
        """The label of an added column, which comes after those of the frame."""
        while name in self.frame.columns:
            name += "_"
        self.added.setdefault(name, None)
        return name

    def add(self, name: str, values: Any) -> str:
        """The label under which these values, one for each row, are now a column."""
        label = self.reserve(name)
        self.added[label] = pd.Series(values, self.frame.index, name=label, copy=False)
        return label

    def position(self, label: Any) -> int:
        if isinstance(label, str) and label in self.added:
            return self.frame.shape[1] + list(self.added).index(label)
        return locate(self.frame, label)

    def series(self, label: Any) -> pd.Series:
        position = self.position(label)
        if position >= self.frame.shape[1]:
            added = self.added[label]
            # A Dask frame's reader has no rows, and so no more than the place.
            return pd.Series(name=label, dtype=float) if added is None else added
        selected = self.frame[label]
        return selected if isinstance(selected, pd.Series) else self.frame.iloc[:, position]

    def select(self, labels: Sequence[Hashable]) -> pd.DataFrame:
        """These columns, of which the added ones must come last."""
        in_frame = [place for place in map(self.position, labels) if place < self.frame.shape[1]]
        added = {str(label): self.series(label).array for label in labels[len(in_frame) :]}
        return (
            self.frame.iloc[:, in_frame].assign(**added) if added else self.frame.iloc[:, in_frame]
        )

    def taken(self, donors: Mapping[Hashable, Array], rows: Array) -> "Reader":
        """A reader of these ``rows``, in which some columns have the values of others."""

        def of_column(label: Hashable, series: pd.Series) -> pd.Series:
            return series.iloc[donors.get(label, rows)].reset_index(drop=True)

        frame = self.frame.iloc[rows].reset_index(drop=True)
        for label in (label for label in donors if label not in self.added):
            frame.isetitem(self.position(label), of_column(label, self.series(label)))
        levels = {each.label: each.levels for each in self._columns.values() if each.levels}
        reader = Reader(frame, levels, scope=self.scope)
        reader.added = {k: v if v is None else of_column(k, v) for k, v in self.added.items()}
        reader.evaluations = self.evaluations
        return reader

    def column(self, label: Any) -> Column:
        position = self.position(label)
        if position not in self._columns:
            self._columns[position] = encode(self.series(label), self._levels.get(label))
        return self._columns[position]

    def codes(self, series: pd.Series) -> tuple[Array, pd.Index]:
        """Codes for a column of labels, such as clusters or groups, with -1 for a missing value."""
        codes, levels = factorize(series)
        if levels.dtype.kind not in "OU":
            return codes, levels
        names = levels.tolist()
        self.notes += text.hidden_missing(series.name, names)
        self.notes += text.near_duplicates(series.name, names)
        kept = np.array([not text.is_blank(level) for level in names], bool)
        return np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[codes], levels[kept]

    def observed(self, position: int) -> Array:
        """Where a column of any kind has a value."""
        series = restore_dtype(self.frame.iloc[:, position])
        if series.dtype.kind == "f":
            # Arrow and nullable floats can hold a NaN that is not their own kind of missing value.
            return ~np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
        seen = series.notna().to_numpy()
        if series.dtype.kind not in "OU":
            return seen
        try:
            distinct = series.dropna().unique().tolist()
        except (TypeError, NotImplementedError):
            return seen
        self.notes += text.hidden_missing(series.name, distinct)
        return seen & ~series.isin([value for value in distinct if text.is_blank(value)]).to_numpy()
