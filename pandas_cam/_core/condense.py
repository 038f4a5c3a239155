"""Replace many rows by a few that have the same patterns, counts, means and covariances.

The working regressions, and a mean with their predictions as controls, depend on nothing
else. So one pass over the data is enough, and those steps run on a few dozen rows.
"""

from typing import NamedTuple

import numpy as np

from pandas_cam._core.linalg import cross, diagonal, divide, outer
from pandas_cam._core.rows import Chunk, Rows, is_one_block
from pandas_cam._core.sorting import MAX_GAPPY_COLUMNS, Alike
from pandas_cam._typing import Array


class _Moments(NamedTuple):
    size: int
    mean: Array
    scatter: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, group: Alike) -> "_Moments":
        size, seen = len(group.rows), group.seen.nonzero()[0].tolist()
        part = np.empty((len(seen), size))
        for variable, out in zip(seen, part, strict=True):
            group.fill(variable, out)
        low, high = part.min(axis=1), part.max(axis=1)
        # Taking off a real value leaves a constant column exactly zero.
        origin = part[:, 0].copy()
        part -= origin[:, None]
        mean = part.sum(axis=1) / size
        scatter = cross(part, part) - outer(mean, mean) * size
        return cls(size, origin + mean, scatter, low, high)

    def merge(self, other: "_Moments") -> "_Moments":
        size, step = self.size + other.size, other.mean - self.mean
        between = outer(step, step) * (self.size * other.size / size)
        return _Moments(
            size,
            self.mean + step * (other.size / size),
            self.scatter + other.scatter + between,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


class _Summary:
    """Moments by pattern; None once there are too many patterns."""

    def __init__(self, patterns: dict[bytes, _Moments] | None) -> None:
        self.patterns = patterns

    def __add__(self, other: "_Summary") -> "_Summary":
        if self.patterns is None or other.patterns is None:
            return _Summary(None)
        merged = self.patterns | other.patterns
        for key in self.patterns.keys() & other.patterns.keys():
            merged[key] = self.patterns[key].merge(other.patterns[key])
        return _Summary(merged if len(merged) <= 2**MAX_GAPPY_COLUMNS else None)


def _summarise(chunk: Chunk, columns: int) -> _Summary:
    groups = chunk.by_pattern(columns)
    if groups is None:
        return _Summary(None)
    return _Summary({group.seen.tobytes(): _Moments.of(group) for group in groups})


def condense(rows: Rows, columns: int) -> Chunk | None:
    """Stand-in rows; None if there are too many patterns, or too few rows for it to pay.

    Two more rows for each pattern stand for no real row, and hold its extremes.
    """
    if "stand-ins" not in rows.memo and not is_one_block(rows):
        summary = rows.total(lambda chunk: _summarise(chunk, columns))
        rows.memo["stand-ins"] = _stand_ins(summary.patterns)
    return rows.memo.get("stand-ins")


def _stand_ins(patterns: dict[bytes, _Moments] | None) -> Chunk | None:
    if not patterns:
        return None
    blocks, repeats = [], []
    for key, (count, mean, scatter, low, high) in sorted(patterns.items()):
        seen, size = np.frombuffer(key, bool), len(mean)
        if not size:
            continue
        spread = np.sqrt(np.maximum(diagonal(scatter), 0.0))
        values, vectors = np.linalg.eigh(divide(scatter, outer(spread, spread)))
        # A pair of points on each principal axis, either side of the mean.
        axes = spread[:, None] * vectors * np.sqrt(np.maximum(values, 0.0) * size / count)
        block = np.full((len(seen), 2 * size + 2), np.nan)
        block[seen] = np.column_stack([low, high, mean[:, None] + axes, mean[:, None] - axes])
        blocks.append(block)
        repeats.append(np.append([0.0, 0.0], np.full(2 * size, count / (2 * size))))
    return Chunk(np.hstack(blocks)[None], repeats=np.concatenate(repeats)) if blocks else None
