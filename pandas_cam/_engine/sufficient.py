"""Sufficient statistics: a few rows that stand for many, in sums up to the fourth degree.

A quadratic sum depends on each pattern's count, means and covariances alone. So after one pass over
the data, the outcome model's regressions and the estimate of a mean can run on a few dozen rows.
Each of those stands for as many real rows as ``Chunk.repeats`` says.

The variance of a covariance or a regression needs the moments up to the fourth as well. Those rows
are fixed points, which may stand for a negative number of rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import COLLINEAR, Array, cross, diagonal, divide, outer
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._numerics.summaries import CrossProducts, Range, Scatter, add

# With more columns that have missing values, the patterns are too many for this to pay.
MAX_INCOMPLETE_COLUMNS = 4
# Six variables have 210 such moments. With more, the rows themselves are as quick.
_MAX_VARIABLES = 6


class Sufficient(NamedTuple):
    """Each pattern also has two rows that stand for no real row, and hold its extremes."""

    # Exact for quadratic sums that ignore the sampling weights, such as counts.
    plain: Chunk
    # Exact for quadratic sums under the weights, or under their squares.
    weighted: Chunk
    # Each pattern's moments. Its key is the bytes of the mask of the variables that it observes.
    moments: dict[bytes, CrossProducts]


def sufficient_rows(rows: Rows, columns: int) -> Sufficient | None:
    """None if the first ``columns`` variables have too many patterns, or the rows are few."""
    if "sufficient" not in rows.memo and rows.cells == 1 and rows.only_chunk is None:
        patterns = rows.total(lambda chunk: _ByPattern.of(chunk, columns)).patterns or {}
        observed = {key: each for key, each in sorted(patterns.items()) if any(key)}
        rows.memo["sufficient"] = _as_rows(observed) if observed else None
    return rows.memo.get("sufficient")


def unweighted(rows: Rows, columns: int) -> Rows:
    """The fewest rows that will do for quadratic sums that ignore the weights."""
    sufficient = sufficient_rows(rows, columns)
    return rows if sufficient is None else sufficient.plain


def scatter_of(rows: Rows, layout: Layout) -> Scatter:
    """Each variable's range, mean and spread on all the rows that observe it."""
    few = unweighted(rows, len(layout.labels))
    return few.total(lambda chunk: Scatter.of(chunk.values, chunk.repeats))


def by_pattern(chunk: Chunk, columns: int) -> dict[bytes, Array] | None:
    """The positions of each pattern's rows in one cell; None if there are too many patterns."""
    missing = (np.isnan(chunk.variable(i)[0]) for i in range(columns))
    incomplete = [*islice(filter(np.any, missing), MAX_INCOMPLETE_COLUMNS + 1)]
    if len(incomplete) > MAX_INCOMPLETE_COLUMNS:
        return None
    masks = [np.ones(chunk.variable(0).shape[1], bool)]
    for lacking in incomplete:
        masks = [part for mask in masks for part in (mask & ~lacking, mask & lacking)]
    groups = [rows for rows in map(np.flatnonzero, masks) if len(rows)]
    return {(~np.isnan(chunk.at(rows[:1])[:, 0])).tobytes(): rows for rows in groups}


def observed_by(pattern: bytes) -> Array:
    """The positions of the variables that a pattern observes."""
    return np.flatnonzero(np.frombuffer(pattern, bool))


def with_missing(pattern: bytes, points: Array) -> Array:
    """From the observed variables (variable, row) to all of them."""
    values = np.full((len(pattern), points.shape[1]), np.nan)
    values[observed_by(pattern)] = points
    return values


class _Weighted(NamedTuple):
    """Moments under some weights and under their squares, and the positive weights' range."""

    once: CrossProducts
    twice: CrossProducts
    ends: Range

    @classmethod
    def of(cls, origin: Array, values: Array, weights: Array) -> "_Weighted | None":
        if not (most := weights.max()):
            return None
        least = weights.min() or weights[weights > 0].min()
        once, twice = (CrossProducts.of(origin, values, w) for w in (weights, weights**2))
        return cls(once, twice, Range(least, most))

    def as_two_weights(self) -> Iterator[tuple[float, CrossProducts]]:
        """A row of weight w is w(b - w)/a(b - a) rows of weight a, and likewise some of weight b.

        That keeps the sums of w and of w², and for a < w < b no count is negative.
        """
        light, heavy = float(self.ends.low) / 2, float(self.ends.high) * 2
        for weight, other in (light, heavy), (heavy, light):
            both = self.once.times(other) + self.twice.times(-1.0)
            yield weight, both.times(1 / (weight * (other - weight)))


class _Pattern(NamedTuple):
    moments: CrossProducts
    ends: Range
    weighted: _Weighted | None

    @classmethod
    def of(cls, chunk: Chunk, pattern: bytes, rows: Array) -> "_Pattern":
        values = chunk.at(rows, observed_by(pattern))
        # Measured from a real value, a constant column is exactly zero.
        ends, origin = Range(values.min(axis=1), values.max(axis=1)), values[:, 0].copy()
        values -= origin[:, None]
        weighted = None
        if chunk.weights is not None:
            weighted = _Weighted.of(origin, values, chunk.weights[0].take(rows))
        return cls(CrossProducts.of(origin, values), ends, weighted)


@dataclass(frozen=True)
class _ByPattern:
    """Each pattern's moments, or None once there are too many patterns. They add up."""

    patterns: dict[bytes, _Pattern] | None

    @classmethod
    def of(cls, chunk: Chunk, columns: int) -> "_ByPattern":
        if (groups := by_pattern(chunk, columns)) is None:
            return cls(None)
        return cls({key: _Pattern.of(chunk, key, rows) for key, rows in groups.items()})

    def __add__(self, other: "_ByPattern") -> "_ByPattern":
        left, right = self.patterns, other.patterns
        if left is None or right is None or len(left | right) > 2**MAX_INCOMPLETE_COLUMNS:
            return _ByPattern(None)
        return _ByPattern({key: add(left.get(key), right.get(key)) for key in left | right})


def _as_rows(patterns: dict[bytes, _Pattern]) -> Sufficient:
    plain, weighted = [], []
    for key, (moments, ends, under_weights) in patterns.items():
        extremes = _rows(key, np.column_stack([ends.low, ends.high]), 0.0)
        plain += [extremes, _rows(key, moments.points(), moments.size)]
        if under_weights is not None:
            parts = under_weights.as_two_weights()
            weighted += [extremes, *(_rows(key, m.points(), m.size, w) for w, m in parts)]
    values, repeats, _ = map(np.hstack, zip(*plain, strict=True))
    first = second = Chunk(values[None], repeats=repeats)
    if weighted:
        values, repeats, weights = map(np.hstack, zip(*weighted, strict=True))
        second = Chunk(values[None], weights[None], repeats=repeats)
    return Sufficient(first, second, {key: each.moments for key, each in patterns.items()})


def _rows(pattern: bytes, points: Array, count: float, weight: float = 1.0) -> tuple[Array, ...]:
    """The points with their missing values, the rows that each stands for, and their weights."""
    ones = np.ones(points.shape[1])
    return with_missing(pattern, points), ones * count / len(ones), ones * weight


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

    def terms(self, values: Array) -> Array:
        """The quadratics in z, from the pivots' values, which are overwritten."""
        values -= self.mean[self.pivots, None]
        return _quadratics(np.linalg.inv(self.loadings[self.pivots]) @ values)

    def products(self, chunk: Chunk, pattern: bytes, rows: Array) -> Array:
        terms = self.terms(chunk.at(rows, observed_by(pattern)[self.pivots]))
        return cross(terms, terms)

    def stand_ins(self, products: Array) -> tuple[Array, Array]:
        """The values and the repeats of a few rows that have these products."""
        points, solve = _rule(len(self.pivots))
        values = self.mean[:, None] + self.loadings @ points
        repeats = solve @ np.ravel(products)
        # Far from zero the points are rounded, which repeats of both signs would magnify.
        terms = self.terms(values[self.pivots])
        return values, repeats + solve @ np.ravel(products - cross(terms * repeats, terms))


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


def quartic_rows(rows: Rows, columns: int) -> Chunk | None:
    """For rows without weights; None if they have too many patterns or variables, or are few."""
    if (sufficient := sufficient_rows(rows, columns)) is None:
        return None
    axes = {key: _Axes.of(moments) for key, moments in sufficient.moments.items()}
    if max(len(each.pivots) for each in axes.values()) > _MAX_VARIABLES:
        return None

    def summarise(chunk: Chunk) -> tuple[Any, ...]:
        groups = by_pattern(chunk, columns) or {}
        return tuple(axes[p].products(chunk, p, groups[p]) if p in groups else None for p in axes)

    if "quartic" not in rows.memo:
        values, repeats = [], []
        for (key, each), products in zip(axes.items(), rows.total(summarise), strict=True):
            points, counts = each.stand_ins(products)
            values.append(with_missing(key, points))
            repeats.append(counts)
        rows.memo["quartic"] = Chunk(np.hstack(values)[None], repeats=np.concatenate(repeats))
    return rows.memo["quartic"]
