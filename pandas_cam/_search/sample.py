"""The rows that the search reads: all of a small cell, and a sample of a large one.

The terms that m rows cannot show leave a bias of order 1/m, since both models must lack them. The
standard error of n rows is of order 1/√n. So a sample that grows as √n keeps their ratio.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import Chunk, Rows

ALL_ROWS_UP_TO, _PER_ROOT = 16_384, 64
# Ten complete rows for each incomplete one have nine tenths of the power of all.
_PER_SCARCE_ROW = 11
# Multiples of the golden ratio fall in line with no period of the rows.
_GOLDEN = (np.sqrt(5) - 1) / 2

Found = TypeVar("Found")


def sample_size(rows: Array) -> Array:
    return np.minimum(np.maximum(ALL_ROWS_UP_TO, _PER_ROOT * np.sqrt(rows)), rows).clip(1)


def on_sample(
    rows: Rows, required: Sequence[int], sides: Array, search: Callable[[Chunk], Found]
) -> Found:
    """``sides`` (2, cell) counts the rows that have the ``required`` columns, and the others.

    Each side gets half of the sample if it can, so that a few complete rows among many all count.
    A few incomplete rows can leave only so much bias, and so need a smaller sample.
    """
    size = sample_size(everyone := sides.sum(axis=0))
    enough = np.maximum(_PER_SCARCE_ROW * sides[1], _PER_ROOT * np.sqrt(sides[1]))
    size = np.where(everyone > ALL_ROWS_UP_TO, np.minimum(size, enough.clip(1)), size)
    strides = np.maximum(sides / np.maximum(size / 2, size - sides[::-1]), 1.0)
    design, first_row = rows.design, rows.first_row() if (strides > 1).any() else None

    def pick(chunk: Chunk) -> list[Chunk]:
        if first_row is None:
            return [replace(chunk, source=chunk.values)]
        cells = zip(chunk.observes(required), first_row(chunk), strides.T, strict=True)
        return [_taken(chunk, [_positions(*cell) for cell in cells])]

    return rows.concluded(pick, lambda parts: search(replace(_joined(parts), design=design)))


def _positions(complete: Array, first: int, strides: Array) -> Array:
    """One row from every stride of the cell. This part of the cell begins at its row ``first``."""
    chosen = []
    for side, stride in zip((True, False), strides, strict=True):
        turns = np.arange(int(first / stride), int((first + len(complete)) / stride) + 1)
        jitter = turns * _GOLDEN
        rows = ((turns + jitter - jitter.astype(int)) * stride).astype(int) - first
        rows = rows[(rows >= 0) & (rows < len(complete)) & (np.diff(rows, prepend=-np.inf) > 0)]
        chosen.append(rows[complete[rows] == side])
    return np.concatenate(chosen)


def _taken(chunk: Chunk, by_cell: list[Array]) -> Chunk:
    rows = np.full((len(by_cell), max(map(len, by_cell))), -1)
    for padded, its in zip(rows, by_cell, strict=True):
        padded[: len(its)] = its
    cells, padding = np.arange(len(rows))[:, None], rows < 0
    values = (
        chunk.at(rows[0])[None] if len(rows) == 1 else chunk.values[cells, :, rows].swapaxes(1, 2)
    )
    return Chunk(
        np.where(padding[:, None], np.nan, values),
        None if chunk.weights is None else chunk.weights[cells, rows],
        labels=None if chunk.labels is None else chunk.labels[rows[0]],
        covariates=[each[rows[0]] for each in chunk.covariates],
        padding=padding if chunk.padding is None else padding | chunk.padding[cells, rows],
    )


def _joined(parts: list[Chunk]) -> Chunk:
    if len(parts) == 1:
        return parts[0]

    def joined(arrays: list[Any]) -> Array | None:
        return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

    padding = [
        np.zeros(p.variable(0).shape, bool) if p.padding is None else p.padding for p in parts
    ]
    return Chunk(
        np.concatenate([part.values for part in parts], axis=-1),
        joined([part.weights for part in parts]),
        labels=joined([part.labels for part in parts]),
        covariates=[*map(np.concatenate, zip(*(part.covariates for part in parts), strict=True))],
        padding=np.hstack(padding),
    )
