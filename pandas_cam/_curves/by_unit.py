"""A curve's variance under a design or fitted weights.

A row's influence is a sum of pieces: its own coefficient × a product of kernels × a multiplier
that depends on the point alone. On a grid, a unit's total of such a piece is a small matrix
product, so no row has to meet every point.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pandas_cam._core.design import Design
from pandas_cam._core.reweighting import Reweighting
from pandas_cam._core.rows import Chunk
from pandas_cam._core.survey import Survey
from pandas_cam._curves.exact import spans, term_values
from pandas_cam._curves.points import Points
from pandas_cam._curves.terms import Drawn, Model
from pandas_cam._progress import steps
from pandas_cam._typing import Array

# Values in a work array.
_ROOM = 2**17


class Piece(NamedTuple):
    # The terms whose kernels it has; none for a constant.
    kernels: tuple[int, ...]
    coefficients: Array
    # By (curve, *points), since several curves can share their pieces.
    multipliers: Array
    far: bool = False

    def times(self, other: "Piece", scale: Array | float) -> "Piece":
        kernels = tuple(sorted(self.kernels + other.kernels))
        product = self.multipliers * other.multipliers
        return Piece(kernels, self.coefficients * other.coefficients * scale, product)


class _Totals:
    """Takes some labels to the totals (curve, label, *points) of pieces with the same kernels."""

    def __init__(
        self,
        model: Model,
        drawn: Drawn,
        points: Points,
        pieces: Sequence[Piece],
        labels: Array,
        count: int,
    ) -> None:
        self._model, self._drawn, self._points, self._pieces = model, drawn, points, pieces
        rows = np.flatnonzero(
            np.any([piece.coefficients for piece in pieces], axis=0) & (labels < count)
        )
        self._rows = rows[np.argsort(labels[rows], kind="stable")]
        self._sizes = np.bincount(labels[rows], minlength=count)
        self._starts = self._sizes.cumsum() - self._sizes

    def sums(self, labels: Array) -> list[Array]:
        """Each piece's, without its multipliers."""
        shape, sizes = self._points.shape, self._sizes[labels, None]
        width = max(math.prod(shape[:-1]), shape[-1]) if self._pieces[0].kernels else 1
        found = [np.zeros((len(labels), *[1] * len(shape)))] * len(self._pieces)
        for span in spans(sizes.max(), max(_ROOM // (len(labels) * width), 8)):
            places = np.arange(sizes.max())[span]
            rows = self._rows.take(self._starts[labels, None] + places, mode="clip")
            leading, last, own = self._factors(rows)
            for i, piece in enumerate(self._pieces):
                weighted = leading * (piece.coefficients[rows] * (places < sizes))[..., None]
                total = (weighted.swapaxes(1, 2) @ last).reshape(len(labels), *own)
                found[i] = found[i] + total if span.start else total
        return found

    def _factors(self, rows: Array) -> tuple[Array, Array, list[int]]:
        """Those (label, row, point) of all axes but the last, and of that; and their shape."""
        model, axes, kernels = self._model, self._points.values, self._pieces[0].kernels
        by_axis = [[np.ones((rows.size, 1))] for _ in self._points.shape]
        if self._points.grid:
            for factor in (factor for term in kernels for factor in model.factors(term)):
                by_axis[factor[0]].append(
                    model.evaluate(factor, self._drawn, rows.ravel(), axes[factor[0]])
                )
        else:
            by_axis[0] += map(term_values(model, self._drawn, rows.ravel(), axes), kernels)
        *others, last = (reduce(np.multiply, each[1:] or each) for each in by_axis)
        leading = np.ones((rows.size, 1))
        for count, each in enumerate(others):
            leading = (
                (leading[:, :, None] * each[:, None]).reshape(rows.size, -1) if count else each
            )
        shape = [each.shape[1] for each in (*others, last)]
        return leading.reshape(*rows.shape, -1), last.reshape(*rows.shape, -1), shape

    def __call__(self, labels: Array) -> Array:
        pairs = zip(self._pieces, self.sums(labels), strict=True)
        return reduce(np.add, (piece.multipliers[:, None] * sums for piece, sums in pairs))


class ByUnit:
    """For rows that all have a centre for every factor."""

    def __init__(self, model: Model, drawn: Drawn, chunk: Chunk, design: Design) -> None:
        self._model, self._drawn, self._chunk, self._design = model, drawn, chunk, design
        self._nobody = np.zeros(drawn.size, np.intp)

    def variance(
        self, pieces: list[Piece], points: Points, reweighting: Reweighting | None
    ) -> Array:
        """By (curve, *points)."""
        if reweighting is not None and reweighting.terms is not None:
            pieces = self._through_weights(pieces, points, reweighting)
        design, shape = self._design, (len(pieces[0].multipliers), *points.shape)
        if not design.independent and not isinstance(design, Survey):
            return self._over_time(pieces, points).reshape(shape)
        variance = (
            self._of_survey(pieces, points, design)
            if isinstance(design, Survey)
            else self._squares(pieces, points, 1.0)
        )
        return np.broadcast_to(np.maximum(variance, 0.0) * np.ravel(design.factor)[0], shape)

    def _totals(
        self, pieces: Sequence[Piece], points: Points, labels: Array, count: int
    ) -> Callable[[Array], Array]:
        alike = defaultdict(list)
        for piece in pieces:
            alike[piece.kernels, piece.far].append(piece)
        parts = [
            _Totals(self._model, self._drawn, points, own, labels, count) for own in alike.values()
        ]
        return lambda some: reduce(np.add, (part(some) for part in parts))

    def _through_weights(
        self, pieces: list[Piece], points: Points, reweighting: Reweighting
    ) -> list[Piece]:
        """With a piece for each coefficient of the response model."""
        assert reweighting.terms is not None
        terms = reweighting.terms(self._chunk)
        scores = terms.scores(np.zeros((0, self._drawn.size)))
        gradient = np.zeros((len(scores), len(pieces[0].multipliers), *points.shape))
        for piece in pieces:
            if (slopes := terms.slopes(piece.far)).any():
                own = [piece._replace(coefficients=piece.coefficients * each) for each in slopes]
                totals = _Totals(self._model, self._drawn, points, own, self._nobody, 1)
                gradient += np.array(totals.sums(np.zeros(1, int))) * piece.multipliers
        moved = np.tensordot(reweighting.inverse.T, gradient, 1)
        pieces = pieces + [Piece((), *each) for each in zip(scores, moved, strict=True)]
        return [piece._replace(coefficients=terms.restored(piece.coefficients)) for piece in pieces]

    def _squares(self, pieces: list[Piece], points: Points, scale: Array | float) -> Array:
        """The sum over rows of their squared influences, times a ``scale``."""
        alike = defaultdict(list)
        for a, b in combinations_with_replacement(pieces, 2):
            alike[tuple(sorted(a.kernels + b.kernels))].append((a, b))
        groups, total = list(alike.values()), np.zeros(())
        for step in steps(len(groups), "standard errors"):
            products = (a.times(b, scale * (1 + (a is not b))) for a, b in groups[step])
            if own := [product for product in products if product.coefficients.any()]:
                total = total + self._totals(own, points, self._nobody, 1)(np.zeros(1, int))[:, 0]
        return total

    def _of_survey(self, pieces: list[Piece], points: Points, design: Survey) -> Array:
        units, labels, count = design.as_units(), design.labels, design.label_count
        totals, variance = self._totals(pieces, points, labels, count), np.zeros(())
        centring = units.multipliers / np.maximum(units.sampled, 1) * design.stratified
        if units.strata is None:
            variance = self._squares(pieces, points, np.append(units.multipliers, 0.0)[labels])
            for some in _of_like_size(labels, count, points):
                variance = variance - np.tensordot(centring[some], totals(some) ** 2, (0, 1))
            return variance
        by_stratum = np.zeros(
            (len(centring) * design.stratified, len(pieces[0].multipliers), *points.shape)
        )
        for some in _of_like_size(labels, count, points):
            found, strata = totals(some).swapaxes(0, 1), units.strata[some]
            variance = variance + np.einsum(
                "c,c...,c...->...", units.multipliers[strata], found, found
            )
            for stratum in np.unique(strata) if design.stratified else ():
                by_stratum[stratum] += found[strata == stratum].sum(axis=0)
        return variance - np.tensordot(centring[: len(by_stratum)], by_stratum**2, 1)

    def _over_time(self, pieces: list[Piece], points: Points) -> Array:
        """A time series needs the totals of all its times at once, so a few points take turns."""
        design, flat, found = self._design, points.scattered().values, []
        assert design.labels is not None
        curves, times = len(pieces[0].multipliers), np.arange(design.label_count)
        multipliers = [
            np.broadcast_to(p.multipliers, (curves, *points.shape)).reshape(curves, -1)
            for p in pieces
        ]
        turns = list(spans(len(flat[0]), 8 * _ROOM // self._drawn.size))
        for step in steps(len(turns), "standard errors"):
            own = [
                p._replace(multipliers=m[:, turns[step]])
                for p, m in zip(pieces, multipliers, strict=True)
            ]
            some = Points([axis[turns[step]] for axis in flat], False)
            totals = self._totals(own, some, design.labels, len(times))(times)
            found.append(design.scores_from(totals.swapaxes(1, 2)).variance())
        return np.hstack(found)


def _of_like_size(labels: Array, count: int, points: Points) -> Iterator[Array]:
    """A few labels at a time. None has over twice the rows of another, so little is padding."""
    sizes = np.bincount(labels, minlength=count)[:count]
    order, most = np.argsort(sizes), max(_ROOM // math.prod(points.shape), 1)
    alike = np.split(order, np.flatnonzero(np.diff(np.frexp(sizes[order])[1])) + 1)
    parts = [each[span] for each in alike for span in spans(len(each), most)]
    return (parts[step] for step in steps(len(parts), "standard errors"))
