"""Some cells of a Dask DataFrame as rows. Requests that come together share one pass."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._dask.passes import ask, empty_like, partition_number, reduce_partitions, together
from pandas_cam._dask.reader import PartitionDesign, PartitionGroups, PartitionReader
from pandas_cam._engine.rows import INDEPENDENT, Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._input.groups import GroupCells
from pandas_cam._search.sample import sample_size
from pandas_cam._summaries import Summary
from pandas_cam._variance.design import Design

# The most sampled rows that one pass collects. Those of further groups wait for another.
_MAX_SAMPLED = 2**21
# The largest share of the rows that the workers are asked to keep.
_FEW = 0.1


class Recipe(NamedTuple):
    """How one statistic's rows come from a partition."""

    read: PartitionReader
    design: PartitionDesign | None = None
    changes: tuple[Callable[[Any], Rows], ...] = ()


class _Request(NamedTuple):
    # The cells, or None for all the rows.
    cells: Array | None
    recipes: list[Recipe]
    summarise: Callable[[list[Chunk]], Any]
    # Only its result is kept for a task that runs again.
    conclude: Callable[[Any], Any] | None = None


@dataclass
class Partitions(Rows):
    frame: Any
    groups: PartitionGroups | None
    recipe: Recipe
    places: Array | None = None
    design: Design = INDEPENDENT
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    in_memory = False

    @property
    def cells(self) -> int:
        return 1 if self.places is None else len(self.places)

    def total(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        return self.beside([], lambda chunks: summarise(*chunks))

    def beside(
        self, others: Sequence["Partitions"], summarise: Callable[[list[Chunk]], Summary]
    ) -> Summary:
        recipes = [each.recipe for each in (self, *others)]
        return ask(self._serve, [_Request(self.places, recipes, summarise)])[0]

    def concluded(
        self, summarise: Callable[[Chunk], Summary], conclude: Callable[[Summary], Any]
    ) -> Any:
        request = _Request(self.places, [self.recipe], lambda chunks: summarise(*chunks), conclude)
        return ask(self._serve, [request])[0]

    def first_row(self) -> Callable[[Chunk], Array]:
        def count(chunk: Chunk) -> list[tuple[int, Array]]:
            padding = (
                chunk.padding.sum(axis=1) if chunk.cells > 1 and chunk.padding is not None else 0
            )
            return [(partition_number(), chunk.variable(0).shape[1] - padding)]

        starts, before = dict[int, Array](), np.zeros(self.cells, int)
        for number, rows in self.total(count):
            starts.setdefault(number, before)
            before = before + rows
        return lambda chunk: starts[partition_number()] + (chunk.span.start or 0)

    def mapped(self, change: Callable[[Any], Rows]) -> "Partitions":
        return replace(self, recipe=self.recipe._replace(changes=(*self.recipe.changes, change)))

    def narrowed(self, cells: Array) -> "Partitions":
        """If these cells have few of the rows, the workers keep those, to spare the many passes.

        A few groups in a hundred call for fitted weights by chance, and so are run again.
        """
        groups = self.groups
        if groups is None or groups.cells.sizes[cells].sum() > _FEW * groups.cells.sizes.sum():
            return self
        frame = self.frame[list(dict.fromkeys([*groups.columns, *self.recipe.read.columns]))]
        kept = frame.map_partitions(
            lambda part: part[np.isin(groups(part).codes, cells)], meta=empty_like(frame)
        )
        return replace(self, frame=kept.persist())

    def each(self, task: Callable[[Any], Summary], items: Iterable[Any]) -> list[Summary]:
        return together(self._serve, task, items)

    def _serve(self, requests: list[_Request]) -> Sequence[Any]:
        if self.groups is not None and (half := len(requests) // 2):
            sampled = (self.groups.cells.sizes[each.cells] for each in requests if each.conclude)
            if sum(sample_size(sizes).sum() for sizes in sampled) > _MAX_SAMPLED:
                return [*self._serve(requests[:half]), *self._serve(requests[half:])]
        used: dict[Hashable, None] = dict.fromkeys(self.groups.columns if self.groups else ())
        for read in {recipe.read: None for each in requests for recipe in each.recipes}:
            used |= dict.fromkeys(read.columns)
        sent = [each._replace(conclude=None) for each in requests]
        totals = reduce_partitions(self.frame[list(used)], partial(_visit, self.groups, sent))
        return [r.conclude(t) if r.conclude else t for r, t in zip(requests, totals, strict=True)]


def _visit(
    groups: PartitionGroups | None, requests: list[_Request], partition: pd.DataFrame
) -> tuple[Any, ...]:
    """Each request's summary of one partition, or None if that has none of its rows."""
    cells = None if groups is None else groups(partition)

    @cache
    def table(read: PartitionReader, design: PartitionDesign | None) -> Table:
        unlabelled = read(partition)
        return unlabelled if design is None else design.labelled(partition, unlabelled, cells)

    def answer(request: _Request) -> Any:
        if cells is not None and request.cells is not None and not cells.sizes[request.cells].any():
            return None
        parts = []
        for read, design, changes in request.recipes:
            rows = _of_cells(table(read, design), design, cells, request.cells)
            for change in changes:
                rows = change(rows)
            parts.append(rows)
        return parts[0].beside(parts[1:], request.summarise)

    return tuple(map(answer, requests))


def _of_cells(
    table: Table, design: PartitionDesign | None, cells: GroupCells | None, places: Array | None
) -> Rows:
    if cells is not None and places is not None:
        if len(rows := cells.rows(places)) > 1:
            return table.batch(rows)
        table = table.take(rows[0])
    return table if design is None else design.in_cell(table, 0 if places is None else places[0])
