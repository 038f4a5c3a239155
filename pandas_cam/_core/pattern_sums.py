"""Each pattern's cross-products, which are all that a Gaussian likelihood needs of the rows."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pandas_cam._cam.census import distinct
from pandas_cam._typing import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Groups(NamedTuple):
    """Rows that share a cell and a pattern: the cell, and the pattern (group, variable)."""

    cells: Array
    seen: Array

    @classmethod
    def of(cls, cells: Array, seen: Array) -> tuple["Groups", Array]:
        """The groups in order of their cells, and each row's. ``seen`` is (variable, row)."""
        patterns, ids = distinct(seen)
        keys, members = np.unique(cells * len(patterns) + ids, return_inverse=True)
        return cls(keys // len(patterns), patterns[keys % len(patterns)]), members


def adder(members: Array, count: int, weights: Array | float = 1.0) -> "csr_array":
    """The matrix that sums rows into the ``count`` groups of which they are members."""
    from scipy.sparse import csr_array

    entries = np.broadcast_to(weights, members.shape)
    return csr_array((entries, (members, np.arange(len(members)))), (count, len(members)))


def add_up(by: "csr_array", values: Array) -> Array:
    return (by @ values.reshape(len(values), math.prod(values.shape[1:]))).reshape(
        -1, *values.shape[1:]
    )


class PatternSums:
    """By group: weighted products (group, variable, variable), and the rows. They add up.

    Variable 0 is the constant 1, so the products hold the weights and the plain sums too.
    """

    def __init__(self, groups: Groups, products: Array, rows: Array) -> None:
        self.groups, self.products, self.rows = groups, products, rows

    @classmethod
    def of(
        cls, cells: Array, values: Array, seen: Array, weights: Array, repeats: Array
    ) -> "PatternSums":
        """From rows along the last axis, with zeros in their gaps."""
        groups, members = Groups.of(cells, seen)
        by, rows = adder(members, len(groups.cells), weights * repeats), values.T.copy()
        products = np.stack([by @ (rows * column[:, None]) for column in values], axis=1)
        return cls(groups, products, np.bincount(members, repeats))

    def __add__(self, other: "PatternSums") -> "PatternSums":
        both = zip(
            *((*each.groups, each.products, each.rows) for each in (self, other)), strict=True
        )
        cells, seen, products, rows = map(np.concatenate, both)
        return PatternSums(Groups(cells, seen), products, rows).merged()

    def merged(self) -> "PatternSums":
        groups, members = Groups.of(self.groups.cells, self.groups.seen.T)
        by = adder(members, len(groups.cells))
        return PatternSums(groups, add_up(by, self.products), by @ self.rows)
