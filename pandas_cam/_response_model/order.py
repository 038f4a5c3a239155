"""The order in which values are taken to go missing, so that each depends on what came before.

The chance of being complete is a product of *steps*: one for each analysis variable that has
missing values, and one for each column without which those are hardly ever seen, as in dropout.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, diagonal, divide

# A column is nested in another if it is observed under a tenth as often where that one is missing.
_NESTED = 0.1
# That says nothing unless so many rows would have it by chance; none does with a chance under 1%.
_EXPECTED_ROWS = 5


@dataclass(frozen=True)
class Overlap:
    """How the columns' missing values coincide. Matrices are (cell, column, other column)."""

    # Which columns each pattern observes (pattern, column), and its rows (cell, pattern).
    patterns: Array
    counts: Array

    @cached_property
    def both(self) -> Array:
        """The rows that observe both columns."""
        seen = self.patterns.astype(float)
        return (seen.T * self.counts[:, None]) @ seen

    @property
    def observed(self) -> Array:
        return diagonal(self.both)

    @cached_property
    def incomplete(self) -> Array:
        """Which columns (cell, column) have missing values."""
        return self.observed < self.counts.sum(axis=1, keepdims=True)

    @cached_property
    def within(self) -> Array:
        """Whether the column is never observed without the other."""
        return self.both == self.observed[..., None]

    @cached_property
    def same(self) -> Array:
        """Whether the two are missing in the same rows."""
        return self.within & self.within.swapaxes(1, 2)

    @cached_property
    def first_of_kind(self) -> Array:
        """Which columns (cell, column) come first among those that are missing in the same rows."""
        return self.same.argmax(axis=2) == np.arange(self.patterns.shape[1])

    @cached_property
    def nested(self) -> Array:
        """Whether the column is all but never observed without the other."""
        other = self.observed[:, None]
        expected = divide(self.both, other) * (self.counts.sum(axis=1)[:, None, None] - other)
        alone = self.observed[..., None] - self.both
        return (alone < _NESTED * expected) & (expected >= _EXPECTED_ROWS)

    def with_rows(self, rows: Array) -> "Overlap":
        """With so many rows (cell) in all, of which the new ones observe nothing."""
        if not (empty := rows - self.counts.sum(axis=1)).any():
            return self
        seen = self.patterns.any(axis=1)
        patterns = np.pad(self.patterns[seen], ((0, 1), (0, 0)))
        return Overlap(patterns, np.column_stack([self.counts[:, seen], empty]))

    def complete(self, required: Sequence[int]) -> Array:
        """The rows (cell) that observe all of these columns."""
        return self.counts @ self.patterns[:, required].all(axis=1)

    def steps(self, required: list[int]) -> Array:
        """The columns (cell, column) whose missing values get a model."""
        steps = np.zeros(self.incomplete.shape, bool)
        steps[:, required] = self.incomplete[:, required]
        if (steps == self.incomplete).all():
            return steps
        # No row without such a column can stand for the others, so it needs a step of its own.
        leads_to = self.same | self.nested & (self.observed[:, None] > self.observed[..., None])
        while not ((more := (steps[..., None] & leads_to).any(axis=1)) == steps).all():
            steps = np.asarray(more)
        return steps

    def passing(
        self, column: Array, exists: Array, required: list[int], forgiving: bool
    ) -> "Overlap":
        """The same for the rows that pass each cell's step. If ``forgiving``, complete rows do."""
        complete = self.patterns[:, required].all(axis=1) & forgiving
        passes = self.patterns.T[column] | complete | ~exists[:, None]
        return Overlap(self.patterns, self.counts * passes)


class Step(NamedTuple):
    # By cell: one of its columns, and whether the cell has so many steps.
    column: Array
    exists: Array
    # The columns (cell, column) that its model may read.
    earlier: Array


def in_order(overlap: Overlap, required: list[int], links: Array) -> list[Step]:
    """The steps by which a row comes to be complete.

    ``links`` (cell, column, other) is the evidence that the column's values predict whether the
    other is observed. A column comes before those with more missing values, and of two with equally
    many, the one with the stronger link comes first. A column without a step comes before all
    those that it is not nested in.
    """
    same, steps = overlap.same, overlap.steps(required)
    links = (
        (same[..., None] * links[:, None]).max(axis=2) if (same.sum(axis=2) > 1).any() else links
    )
    keys = same.argmax(axis=2), -links.max(axis=2), -overlap.observed
    place = np.lexsort(keys).argsort(axis=1)
    before = (place[:, None] < place[..., None]) & ~same

    depends = (overlap.nested | overlap.within).swapaxes(1, 2)
    jumps = ~steps[:, None] & ~depends

    heads = steps & overlap.first_of_kind
    order = np.argsort(np.where(heads, place, np.inf), axis=1)[:, : heads.sum(axis=1).max()]
    ordered, earlier, cells = [], ~overlap.incomplete, np.arange(len(heads))
    for column in order.T:
        exists = heads[cells, column]
        earlier = earlier | (before | jumps)[cells, column] & exists[:, None]
        ordered.append(Step(column, exists, earlier))
    return ordered
