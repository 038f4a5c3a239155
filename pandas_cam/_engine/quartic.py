"""Stand-in rows that keep each pattern's moments up to the fourth.

A covariance or a regression has influences that are quadratic in the rows, so its variances depend
on nothing else. The stand-ins are fixed points, which may stand for a negative number of rows.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._engine.condense import condense, with_gaps
from pandas_cam._engine.cross_products import CrossProducts
from pandas_cam._engine.linalg import COLLINEAR, cross, diagonal, divide, outer
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.sorting import Alike
from pandas_cam._typing import Array

# Six variables have 210 such moments. With more, the rows themselves are as quick.
_MAX_VARIABLES = 6


class _Axes(NamedTuple):
    """A pattern's variables as ``mean + loadings @ z``, for uncorrelated z of variance 1."""

    mean: Array
    loadings: Array
    # The variables that fix the others.
    pivots: list[int]

    @classmethod
    def of(cls, moments: CrossProducts) -> "_Axes":
        spread = np.sqrt(diagonal(moments.scatter).clip(0))
        left, columns, pivots = divide(moments.scatter, outer(spread, spread)), [], []
        while diagonal(left).max() > COLLINEAR:
            pivots.append(pivot := int(diagonal(left).argmax()))
            columns.append(left[pivot] / np.sqrt(left[pivot, pivot]))
            left = left - outer(columns[-1], columns[-1])
        loadings = np.reshape(columns, (-1, len(spread))).T * spread[:, None]
        return cls(moments.mean, loadings / np.sqrt(moments.size), pivots)

    def products(self, group: Alike) -> Array:
        values = np.empty((len(self.pivots), len(group.rows)))
        for variable, out in zip(np.flatnonzero(group.seen)[self.pivots], values, strict=True):
            group.fill(variable, out)
        values -= self.mean[self.pivots, None]
        terms = _quadratics(np.linalg.inv(self.loadings[self.pivots]) @ values)
        return cross(terms, terms)


def _quadratics(values: Array) -> Array:
    """1, the values, and their products."""
    size, (left, right) = len(values), np.triu_indices(len(values))
    terms = np.empty((1 + size + len(left), values.shape[1]))
    terms[0], terms[1 : 1 + size] = 1.0, values
    for out, i, j in zip(terms[1 + size :], left, right, strict=True):
        np.multiply(values[i], values[j], out=out)
    return terms


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Points, and what takes the products of some rows' quadratics to the points' repeats.

    Any points in general position will do. Twice as many as there are moments keep the digits.
    """
    points = np.random.default_rng(0).normal(size=(size, 2 * math.comb(size + 4, 4)))
    terms = _quadratics(points).T
    return points, np.linalg.pinv(outer(terms, terms).reshape(len(terms), -1).T, 1e-10)


def quartic_stand_ins(rows: Rows, columns: int) -> Chunk | None:
    """For rows without weights; None if they have too many patterns or variables, or are few."""
    if (found := condense(rows, columns)) is None:
        return None
    axes = {key: _Axes.of(moments) for key, moments in found.moments.items()}
    if max(len(each.pivots) for each in axes.values()) > _MAX_VARIABLES:
        return None

    def summarise(chunk: Chunk) -> tuple[Any, ...]:
        groups = {group.seen.tobytes(): group for group in chunk.by_pattern(columns) or ()}
        return tuple(axes[key].products(groups[key]) if key in groups else None for key in axes)

    if "quartic" not in rows.memo:
        values, repeats = [], []
        for (key, each), products in zip(axes.items(), rows.total(summarise), strict=True):
            points, solve = _rule(len(each.pivots))
            values.append(with_gaps(key, each.mean[:, None] + each.loadings @ points))
            repeats.append(solve @ np.ravel(products))
        rows.memo["quartic"] = Chunk(np.hstack(values)[None], repeats=np.concatenate(repeats))
    return rows.memo["quartic"]
