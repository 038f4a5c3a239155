"""A result's hold on its rows, from which its correlations with other results follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._variance.design import Design, Scores


class Part(NamedTuple):
    rows: Rows
    # Gives (layer, estimate or baseline, cell, output, row). Layers after the first are
    # missingness's.
    of: Callable[[Chunk], Array]


@dataclass(frozen=True)
class Influences:
    """Each row's influence on the estimates and on the baseline, worked out when it is asked for.

    They are right up to a positive factor for each output, so they give correlations.
    """

    design: Design
    # Some outputs each. They have the same rows, but may each have their own variables.
    parts: tuple[Part, ...]

    @property
    def rows(self) -> Rows:
        return self.parts[0].rows

    def by_row(self, limit: int | None = None) -> Array:
        """For rows in memory; with a ``limit``, for so many of a table's first."""
        layers = []
        for rows, of in self.parts:
            if isinstance(rows, Table):
                spans = (span for span in rows.spans() if limit is None or span.start < limit)
                layers.append(np.concatenate([of(rows.chunk(s)) for s in spans], -1)[..., :limit])
            else:
                layers.append(rows.total(of))
        return np.concatenate(layers, axis=-2)

    def scores_of(self, layers: Array, rows: Array | None = None) -> Scores:
        return self.design.scores(layers[0], layers[1:] if len(layers) > 1 else None, rows)

    def scores(self, cell: int = 0) -> Scores:
        """In one pass. Those of different cells can be joined, if the cells share no rows."""
        design, (first, *others) = self.design, (part.rows for part in self.parts)
        functions = [part.of for part in self.parts]

        def summarise(chunks: list[Chunk]) -> Any:
            pairs = zip(functions, chunks, strict=True)
            layers = np.concatenate([of(chunk) for of, chunk in pairs], axis=-2)
            return design.gather(
                layers[0], chunks[0].labels, layers[1:] if len(layers) > 1 else None
            )

        return design.scores_from(first.beside(others, summarise), cell)

    def lean(self) -> "Influences":
        """Without the copies of their rows that tables keep, for holding many at once."""
        lean = {id(rows): replace(rows) for rows, _ in self.parts if isinstance(rows, Table)}
        parts = tuple(Part(lean.get(id(rows), rows), of) for rows, of in self.parts)
        return replace(self, parts=parts)

    def changed(self, change: Callable[[Chunk, Array], Array]) -> "Influences":
        ((rows, of),) = self.parts
        return replace(self, parts=(Part(rows, lambda chunk: change(chunk, of(chunk))),))

    def mapped(self, matrix: Array) -> "Influences":
        return self.changed(lambda chunk, layers: matrix @ layers)

    def plus(self, more: Array) -> "Influences":
        """For a table: with further influences, as ``by_row`` gives them or without its layers."""

        def change(chunk: Chunk, layers: Array) -> Array:
            total = layers.copy()
            total[: len(more)] += more[..., chunk.span]
            return total

        return self.changed(change)

    def with_totals(self, values: Callable[[Chunk], Array]) -> "Influences":
        """With one more output: the total of some value (cell, row) that is never missing."""

        def change(chunk: Chunk, layers: Array) -> Array:
            more = np.zeros((*layers.shape[:-2], 1, layers.shape[-1]))
            more[0] = values(chunk)[:, None]
            return np.concatenate([layers, more], axis=-2)

        return self.changed(change)

    def with_baseline_of(self, other: "Influences") -> "Influences":
        """With another's influences on the baseline, which must read only these variables."""

        def joined(part: Part, plain: Callable[[Chunk], Array]) -> Part:
            of = part.of
            return Part(part.rows, lambda chunk: np.hstack([of(chunk)[:, :1], plain(chunk)[:, 1:]]))

        pairs = zip(self.parts, other.parts, strict=True)
        return replace(self, parts=tuple(joined(part, plain.of) for part, plain in pairs))

    @staticmethod
    def stacked(several: Sequence["Influences"]) -> "Influences":
        return replace(several[0], parts=tuple(part for each in several for part in each.parts))
