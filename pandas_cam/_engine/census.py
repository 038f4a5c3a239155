"""Count the missingness patterns."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array

COMPLETE = "complete"
# Columns packed into an id before the ids are renumbered, which keeps them within 64 bits.
_BITS = 24
_DIRECT_BITS = 6
_MIN_PARTS = 16


class Census:
    """Distinct patterns (pattern, column) and their counts (cell, pattern). They add up."""

    def __init__(self, parts: list[tuple[Array, Array]]) -> None:
        self._parts = parts

    @classmethod
    def of(cls, observed: Array, repeats: Array | None = None) -> "Census":
        """Count ``observed``, of shape (cell, column, row)."""
        cells, width, rows = observed.shape
        patterns, ids = distinct(observed.transpose(1, 0, 2).reshape(width, cells * rows))
        if cells > 1:
            ids = (ids.reshape(cells, rows) + len(patterns) * np.arange(cells)[:, None]).ravel()
        counts = np.bincount(ids, repeats, cells * len(patterns)).reshape(cells, -1)
        seen = counts.any(axis=0)
        return cls([(patterns[seen], counts[:, seen])])

    def __add__(self, other: "Census") -> "Census":
        merged = Census(self._parts + other._parts)
        # Merging only when the list has grown threefold keeps the total work linear.
        sizes = [len(patterns) for patterns, _ in merged._parts]
        due = len(sizes) >= _MIN_PARTS and sum(sizes) > 3 * sizes[0]
        return Census([merged._merge()]) if due else merged

    def _merge(self) -> tuple[Array, Array]:
        if len(self._parts) == 1:
            return self._parts[0]
        patterns, ids = distinct(np.concatenate([part[0] for part in self._parts]).T)
        stacked = np.concatenate([part[1] for part in self._parts], axis=1)
        counts = np.array([np.bincount(ids, cell, len(patterns)) for cell in stacked])
        seen = counts.any(axis=0)
        return patterns[seen], counts[:, seen]

    def table(self) -> tuple[Array, Array]:
        patterns, counts = self._merge()
        return patterns, counts.round().astype(np.int64)


def distinct(observed: Array) -> tuple[Array, Array]:
    """Patterns that include those in ``observed`` (column, row), and each row's among them."""
    width, rows = observed.shape
    if width <= _DIRECT_BITS:
        patterns = (np.arange(1 << width)[:, None] >> np.arange(width) & 1).astype(bool)
        return patterns, _byte(observed)
    if not (incomplete := ~observed.all(axis=1)).all():
        of_incomplete, ids = distinct(observed[incomplete])
        patterns = np.ones((len(of_incomplete), width), bool)
        patterns[:, incomplete] = of_incomplete
        return patterns, ids
    ids = np.zeros(rows, np.int64)
    for start in range(0, width, _BITS):
        for first in range(start, min(start + _BITS, width), 8):
            ids <<= 8
            ids |= _byte(observed[first : first + 8])
        ids = pd.factorize(ids)[0].astype(np.int64, copy=False)
    example = np.zeros(ids.max(initial=-1) + 1, np.intp)
    example[ids] = np.arange(rows)
    return observed[:, example].T, ids


def _byte(observed: Array) -> Array:
    """Up to eight columns as the bits of one byte a row."""
    codes = np.zeros(observed.shape[1], np.uint8)
    for column in observed[::-1].view(np.uint8):
        codes += codes
        codes += column
    return codes


def column_names(labels: Sequence[Hashable]) -> list[str]:
    """Labels as text. Those that would read alike, as 1 and "1" do, keep their quotes."""
    uses = Counter(map(str, labels))
    return [str(label) if uses[str(label)] == 1 else repr(label) for label in labels]


def pattern_labels(patterns: Array, labels: Sequence[Hashable]) -> list[str]:
    """Each pattern's missing columns joined by "+"."""
    names = column_names(labels)
    # Brackets keep a column called "a+b" or "complete" apart from the pattern of that name.
    names = [
        f"({name})"
        if name == COMPLETE or ("+" in name and set(name.split("+")) <= set(names))
        else name
        for name in names
    ]
    return [
        "+".join(name for name, seen in zip(names, pattern, strict=True) if not seen)
        if not all(pattern)
        else COMPLETE
        for pattern in patterns.tolist()
    ]


def pattern_order(patterns: Array) -> Array:
    """Fewest missing columns first, then by their positions."""
    return np.lexsort((*patterns.T[::-1], -patterns.sum(axis=1)))


def distinct_in_order(patterns: Array) -> tuple[Array, Array]:
    """The distinct ones of some patterns (pattern, column), and each one's place among those."""
    if len(patterns) < 2:
        return patterns, np.arange(len(patterns))
    candidates, ids = distinct(patterns.T)
    used = np.unique(ids)
    used = used[pattern_order(candidates[used])]
    places = np.zeros(len(candidates), int)
    places[used] = np.arange(len(used))
    return candidates[used], places[ids]
