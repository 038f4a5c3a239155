"""A curve's variance under a design or fitted weights, from the totals of its influences by unit.

A row's influence is a sum of pieces. Each is the row's own coefficient × a product of kernels × a
multiplier that depends on the point alone. On a grid, a unit's total of a piece is a small matrix
product, so no row has to meet every point.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._progress import steps
from pandas_cam._response_model.weights import Passage, failing_log_slope
from pandas_cam._smoothing.points import Points
from pandas_cam._smoothing.sums import kernel_factors, spans
from pandas_cam._smoothing.terms import Drawn, KernelTerms
from pandas_cam._variance.design import Design
from pandas_cam._variance.survey import Survey

# Values in a work array.
ROOM = 2**17
# The label of rows that are all summed together.
_ONLY = np.zeros(1, int)
_ROWS_AT_ONCE = 2**14


class Piece(NamedTuple):
    # The terms whose kernels it has; none for a constant.
    kernels: tuple[int, ...]
    coefficients: Array
    # By (curve, *points), since several curves can share their pieces.
    multipliers: Array
    is_incomplete: bool = False

    def times(self, other: "Piece", scale: Array | float) -> "Piece":
        kernels = tuple(sorted(self.kernels + other.kernels))
        product = self.multipliers * other.multipliers
        return Piece(kernels, self.coefficients * other.coefficients * scale, product)


class Pieces(NamedTuple):
    """Some rows, which all have a centre for every factor, and the pieces of their influences."""

    model: KernelTerms
    drawn: Drawn
    block: Block
    pieces: list[Piece]

    def totals(self, points: Points, labels: Array, count: int) -> Callable[[Array], Array]:
        """Takes some of the rows' labels to their totals (curve, label, *points)."""
        alike = defaultdict(list)
        for piece in self.pieces:
            alike[piece.kernels, piece.is_incomplete].append(piece)
        parts = [_Totals(self, points, group, labels, count) for group in alike.values()]
        return lambda some: reduce(np.add, (part(some) for part in parts))

    def squares(self, points: Points, scale: Array | float) -> Array:
        """The sum over rows of their squared influences, times a ``scale``."""
        alike = defaultdict(list)
        for a, b in combinations_with_replacement(self.pieces, 2):
            alike[tuple(sorted(a.kernels + b.kernels))].append((a, b))
        groups, total = list(alike.values()), np.zeros(())
        for step in steps(len(groups), "standard errors"):
            products = (a.times(b, scale * (1 + (a is not b))) for a, b in groups[step])
            if nonzero := [product for product in products if product.coefficients.any()]:
                total = total + self._of_all(points, nonzero)(_ONLY)[:, 0]
        return total

    def gradient(self, points: Points, passages: list[Passage]) -> Array:
        """The curves' slopes (coefficient, curve, *points) in the response model."""
        size = sum(step.design.shape[1] for step in passages)
        gradient = np.zeros((size, len(self.pieces[0].multipliers), *points.shape))
        for piece in self.pieces:
            rates = (
                failing_log_slope(passages)
                if piece.is_incomplete
                else [p.log_slope for p in passages]
            )
            slopes = np.hstack([p.design * r for p, r in zip(passages, rates, strict=True)])[0]
            if slopes.any():
                scaled = [piece._replace(coefficients=piece.coefficients * each) for each in slopes]
                gradient += np.array(self._of_all(points, scaled).sums(_ONLY)) * piece.multipliers
        return gradient

    def through_weights(self, passages: list[Passage], moved: Array, leverage: Array) -> "Pieces":
        """With a piece for each of the response model's scores, which ``moved`` the curves."""
        scores = np.hstack([step.design * step.residual for step in passages])[0]
        pieces = self.pieces + [Piece((), *each) for each in zip(scores, moved, strict=True)]
        restored = [p._replace(coefficients=p.coefficients / np.sqrt(1 - leverage)) for p in pieces]
        return self._replace(pieces=restored)

    def _of_all(self, points: Points, pieces: list[Piece]) -> "_Totals":
        return _Totals(self, points, pieces, np.zeros(self.drawn.size, np.intp), 1)


class _Totals:
    """Takes some labels to the totals (curve, label, *points) of pieces with the same kernels."""

    def __init__(
        self, rows: Pieces, points: Points, pieces: Sequence[Piece], labels: Array, count: int
    ) -> None:
        self._model, self._drawn, self._points, self._pieces = (
            rows.model,
            rows.drawn,
            points,
            pieces,
        )
        counted = np.any([piece.coefficients for piece in pieces], axis=0)
        inside = np.flatnonzero(counted & (labels < count))
        self._rows = inside[np.argsort(labels[inside], kind="stable")]
        self._sizes = np.bincount(labels[inside], minlength=count)
        self._starts = self._sizes.cumsum() - self._sizes

    def sums(self, labels: Array) -> list[Array]:
        """Each piece's, without its multipliers."""
        shape, sizes = self._points.shape, self._sizes[labels, None]
        width = max(math.prod(shape[:-1]), shape[-1]) if self._pieces[0].kernels else 1
        totals = [np.zeros((len(labels), *[1] * len(shape)))] * len(self._pieces)
        for span in spans(sizes.max(), max(ROOM // (len(labels) * width), 8)):
            places = np.arange(sizes.max())[span]
            rows = self._rows.take(self._starts[labels, None] + places, mode="clip")
            factors = kernel_factors(self._model, self._drawn, rows.ravel(), self._points)
            *both, lengths = factors(self._pieces[0].kernels)
            leading, last = (np.reshape(each, (*rows.shape, -1)) for each in both)
            for i, piece in enumerate(self._pieces):
                weighted = leading * (piece.coefficients[rows] * (places < sizes))[..., None]
                total = (weighted.swapaxes(1, 2) @ last).reshape(len(labels), *lengths)
                totals[i] = totals[i] + total if span.start else total
        return totals

    def __call__(self, labels: Array) -> Array:
        pairs = zip(self._pieces, self.sums(labels), strict=True)
        return reduce(np.add, (piece.multipliers[:, None] * sums for piece, sums in pairs))


# Gives the pieces of the rows at these positions.
Read = Callable[[Array], Pieces]


def variance_by_unit(
    plan: Plan, design: Design, pieces_of: Callable[[Block], Pieces], points: Points, whole: bool
) -> Array:
    """By (curve, *points). ``whole`` says that the pieces need all the rows at once."""
    by_label = not design.independent and not isinstance(design, Survey)
    size = len(plan.data.table)
    at_once = whole or by_label or size <= _ROWS_AT_ONCE
    parts = [np.arange(size)] if at_once else _in_order(design, size)
    of_all_rows = cache(lambda: pieces_of(plan.whole))

    def of_rows(rows: Array) -> Pieces:
        return (
            of_all_rows() if at_once else pieces_of(plan.blocker.whole(plan.data.table.chunk(rows)))
        )

    read = _through_weights(plan, of_rows, parts, points)
    if isinstance(design, Survey):
        variance = _of_survey(design, read, parts, points)
    elif design.independent:
        each = steps(len(parts), "standard errors")
        variance = sum((read(parts[i]).squares(points, 1.0) for i in each), np.zeros(()))
    else:
        return _by_label(design, read(parts[0]), points)
    return np.maximum(variance, 0.0) * np.ravel(design.factor)[0]


def _in_order(design: Design, size: int) -> list[Array]:
    """The rows' positions in parts, with each label's together."""
    order = np.arange(size) if design.labels is None else np.argsort(design.labels, kind="stable")
    return [order[span] for span in spans(size, _ROWS_AT_ONCE)]


def _through_weights(plan: Plan, read: Read, parts: list[Array], points: Points) -> Read:
    """With what each row does through the classic method's fitted response model.

    The default takes its weights as given, since their error is of smaller order than a kernel's.
    """
    response, blocker = plan.response, plan.blocker
    if response is None or response.inverse is None or response.augmented:
        return read
    gradient = sum(
        pieces.gradient(points, pieces.block.kept(blocker.passages)) for pieces in map(read, parts)
    )
    moved = np.tensordot(response.inverse[0].T, gradient, 1)

    def adjusted(rows: Array) -> Pieces:
        pieces = read(rows)
        passages = pieces.block.kept(blocker.passages)
        return pieces.through_weights(passages, moved, np.ravel(response.leverage(passages)))

    return adjusted


def _of_survey(design: Survey, read: Read, parts: list[Array], points: Points) -> Array:
    """The formula of ``survey.py``, as each stratum's Σ t² − (Σ t)²/n, for unit totals t."""
    units, count = design.as_units(), design.label_count
    variance, by_stratum = np.zeros(()), defaultdict[int, Array | float](float)
    # The last label of a part may go on in the next, so its total waits.
    waiting: Array | float = 0.0
    for step in steps(len(parts), "standard errors"):
        pieces, labels = read(parts[step]), design.labels[parts[step]]
        following = design.labels[parts[step + 1][0]] if step + 1 < len(parts) else count
        if units.strata is None:
            variance = variance + pieces.squares(points, np.append(units.multipliers, 0.0)[labels])
        first, carried, waiting = labels.min(), waiting, 0.0
        for some, totals in _totals(pieces, labels, count, points):
            totals[some == first] += carried
            if following in some:
                waiting = totals[some == following][0]
                totals[some == following] = 0.0
            if units.strata is None:
                shares = -(units.multipliers / np.maximum(units.sampled, 1))[some]
            else:
                strata = units.strata[some]
                shares = units.multipliers[strata]
                for stratum in np.unique(strata) if design.stratified else ():
                    by_stratum[stratum] += totals[strata == stratum].sum(axis=0)
            variance = variance + np.einsum("c,c...,c...->...", shares, totals, totals)
    for stratum, total in by_stratum.items():
        variance = variance - units.multipliers[stratum] / units.sampled[stratum] * total**2
    return variance


def _totals(
    rows: Pieces, labels: Array, count: int, points: Points
) -> Iterator[tuple[Array, Array]]:
    """A few of the labels at a time, and their totals (label, curve, *points).

    None has over twice the rows of another, so little is padding.
    """
    present, places, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    inside = int(np.count_nonzero(present < count))
    totals, order = rows.totals(points, places, inside), np.argsort(sizes[:inside])
    alike = np.split(order, np.flatnonzero(np.diff(np.frexp(sizes[order])[1])) + 1)
    most = ROOM // math.prod(points.shape)
    batches = [each[span] for each in alike for span in spans(len(each), most)]
    for step in steps(len(batches), "standard errors"):
        yield present[batches[step]], totals(batches[step]).swapaxes(0, 1)


def _by_label(design: Design, rows: Pieces, points: Points) -> Array:
    """Any other design needs the totals of all its labels at once, so the points take turns."""
    assert design.labels is not None
    flat, labels, variances = points.scattered().values, np.arange(design.label_count), []
    shape = (len(rows.pieces[0].multipliers), *points.shape)
    multipliers = [np.broadcast_to(p.multipliers, shape).reshape(shape[0], -1) for p in rows.pieces]
    turns = list(spans(len(flat[0]), 8 * ROOM // rows.drawn.size))
    for step in steps(len(turns), "standard errors"):
        pairs = zip(rows.pieces, multipliers, strict=True)
        of_turn = rows._replace(
            pieces=[p._replace(multipliers=m[:, turns[step]]) for p, m in pairs]
        )
        some = Points([axis[turns[step]] for axis in flat], False)
        totals = of_turn.totals(some, design.labels, len(labels))(labels)
        variances.append(
            design.scores_from(design.gather(totals.swapaxes(1, 2), labels)).variance()
        )
    return np.hstack(variances).reshape(shape)
