"""Replace many rows by a few that have the same patterns, counts, means and covariances.

The working regressions, and a mean with their predictions as controls, depend on nothing
else. So one pass over the data is enough, and those steps run on a few dozen rows.
"""

import numpy as np

from pandas_cam._core.census import distinct
from pandas_cam._core.linalg import diagonal, divide
from pandas_cam._core.rows import Chunk, Rows
from pandas_cam._typing import Array

# With more columns that have gaps, patterns are too many for this to pay.
MAX_GAPPY_COLUMNS = 4


class _Summary:
    """Count, mean and scatter by pattern; None once there are too many patterns."""

    def __init__(self, patterns: dict[bytes, tuple[int, Array, Array]] | None) -> None:
        self.patterns = patterns

    def __add__(self, other: "_Summary") -> "_Summary":
        if self.patterns is None or other.patterns is None:
            return _Summary(None)
        merged = self.patterns | other.patterns
        for key in self.patterns.keys() & other.patterns.keys():
            (n, mean, scatter), (m, other_mean, other_scatter) = (
                self.patterns[key],
                other.patterns[key],
            )
            step = other_mean - mean
            between = np.outer(step, step) * (n * m / (n + m))
            merged[key] = n + m, mean + step * (m / (n + m)), scatter + other_scatter + between
        return _Summary(merged if len(merged) <= 2**MAX_GAPPY_COLUMNS else None)


def _summarise(chunk: Chunk, columns: int) -> _Summary:
    values = chunk.values[0]
    missing = np.isnan(values[:columns])
    gappy = missing[missing.any(axis=1)]
    if len(gappy) > MAX_GAPPY_COLUMNS:
        return _Summary(None)
    patterns, ids = distinct(gappy)
    found = {}
    for pattern in range(len(patterns)):
        rows = (ids == pattern).nonzero()[0]
        if len(rows):
            seen = ~np.isnan(values[:, rows[0]])
            found[seen.tobytes()] = _moments(values, seen, rows)
    return _Summary(found)


def _moments(values: Array, seen: Array, rows: Array) -> tuple[int, Array, Array]:
    part = np.empty((seen.sum(), len(rows)))
    for out, variable in zip(part, seen.nonzero()[0], strict=True):
        values[variable].take(rows, out=out, mode="clip")
    # Taking off a real value leaves a constant column exactly zero.
    origin = part[:, 0].copy()
    part -= origin[:, None]
    mean = part.sum(axis=1) / len(rows)
    # BLAS is slow on very thin matrices, and quick on single vectors.
    squares = np.array([part @ row for row in part]) if 0 < len(part) < 6 else part @ part.T
    return len(rows), origin + mean, squares - np.outer(mean, mean) * len(rows)


def condense(rows: Rows, columns: int) -> Chunk | None:
    """Stand-in rows, or None if there are too many patterns."""
    patterns = rows.total(lambda chunk: _summarise(chunk, columns)).patterns
    if not patterns:
        return None
    blocks, repeats = [], []
    for key, (count, mean, scatter) in sorted(patterns.items()):
        seen, size = np.frombuffer(key, bool), len(mean)
        if not size:
            continue
        spread = np.sqrt(np.maximum(diagonal(scatter), 0.0))
        values, vectors = np.linalg.eigh(divide(scatter, np.outer(spread, spread)))
        # A pair of points on each principal axis, either side of the mean.
        axes = spread[:, None] * vectors * np.sqrt(np.maximum(values, 0.0) * size / count)
        block = np.full((len(seen), 2 * size), np.nan)
        block[seen] = mean[:, None] + np.hstack([axes, -axes])
        blocks.append(block)
        repeats.append(np.full(2 * size, count / (2 * size)))
    return Chunk(np.hstack(blocks)[None], repeats=np.concatenate(repeats)) if blocks else None
