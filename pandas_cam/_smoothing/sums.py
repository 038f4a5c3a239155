"""Kernel sums: exact in blocks of rows and points, or for many rows binned and convolved.

The bins are tied to the data and not to the grid, so a value does not depend on which
other points were asked for.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, outer
from pandas_cam._smoothing.points import Points
from pandas_cam._smoothing.terms import OWN, Drawn, KernelTerms, normal_density

_BLOCK_VALUES, _POINTS_AT_ONCE = 2**19, 128
# Spacings in bandwidths. The finest whose lattice stays in cache is used.
_SPACINGS = [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 3, 1 / 2]
_CACHED_NODES, _MAX_NODES = 2**16, 2**23
# A Gaussian counts as zero this many standard deviations out.
_CUTOFF = 12
# On an axis with more nodes, long tails leave most of them empty.
_SPARSE_AXIS = 512
# A few points at a time meet only the nodes within their reach.
_BAND_POINTS = 32
_CELL_SAMPLES = (np.arange(16) + 0.5) / 16 - 0.5


class Sum(NamedTuple):
    """Σ over a side's rows of these terms' kernels × these terms' weights × these responses."""

    side: int
    kernels: tuple[int, ...]
    weights: tuple[int, ...]
    responses: tuple[int, ...]


def coefficients(drawn: Drawn, request: Sum) -> Array:
    parts = [drawn.weights[term] for term in request.weights]
    parts += [drawn.responses[term] for term in request.responses]
    return reduce(np.multiply, parts) if parts else np.ones(drawn.size)


def spans(size: int, step: int) -> Iterator[slice]:
    return (slice(start, start + max(step, 1)) for start in range(0, size, max(step, 1)))


def kernel_factors(
    model: KernelTerms, drawn: Drawn, rows: Array, points: Points
) -> Callable[[tuple[int, ...]], tuple[Array, Array, list[int]]]:
    """Takes some terms to the product of their kernels, in two factors and with its shape.

    The factors (row, point) are for all axes of a grid but the last, and for that one. So a sum
    over the rows is their matrix product, and no row has to meet every point.
    """
    value = cache(lambda factor: model.evaluate(factor, drawn, rows, points.values[factor[0]]))

    def of_terms(terms: tuple[int, ...]) -> tuple[Array, Array, list[int]]:
        by_axis: list[list[Array]] = [[] for _ in points.shape]
        for factor in (factor for term in terms for factor in model.factors(term)):
            by_axis[factor[0] if points.grid else 0].append(value(factor))
        leading = ones = np.ones((len(rows), 1))
        *others, last = (reduce(np.multiply, each) if each else ones for each in by_axis)
        for each in others:
            leading = outer(leading, each).reshape(len(rows), -1)
        return leading, last, [each.shape[1] for each in (*others, last)]

    return of_terms


def exact_sums(
    model: KernelTerms, drawn: Drawn, requests: Sequence[Sum], points: Points
) -> dict[Sum, Array]:
    """One side's sums. Each has the points' shape, or broadcasts to it."""
    if not drawn.size:
        return dict.fromkeys(requests, np.zeros(()))
    if not points.grid and (size := points.shape[0]) > _POINTS_AT_ONCE:
        some = (
            Points([axis[s] for axis in points.values], False) for s in spans(size, _POINTS_AT_ONCE)
        )
        parts = [(exact_sums(model, drawn, requests, each), each.shape) for each in some]
        return {r: np.hstack([np.broadcast_to(p[r], n) for p, n in parts]) for r in requests}
    groups: dict[tuple[int, ...], list[Sum]] = defaultdict(list)
    for request in requests:
        groups[request.kernels].append(request)
    weights = {
        key: np.array([coefficients(drawn, r) for r in group]) for key, group in groups.items()
    }
    totals: dict[tuple[int, ...], Any] = {}
    width = max(math.prod(points.shape[:-1]), 8 * points.shape[-1])
    # Donors' kernels are shared by all rows, so it pays to take those in one go.
    for span in spans(drawn.size, drawn.size if model.donors else _BLOCK_VALUES // width):
        factors = kernel_factors(model, drawn, np.arange(drawn.size)[span], points)
        for terms, weight in weights.items():
            leading, last, shape = factors(terms)
            weighted = (weight[:, None, span] * leading.T).reshape(-1, len(last))
            totals[terms] = totals.get(terms, 0) + (weighted @ last).reshape(-1, *shape)
    return {
        r: total
        for key, group in groups.items()
        for r, total in zip(group, totals[key], strict=True)
    }


def linear_bin(
    positions: Sequence[Array], shape: Sequence[int], weights: Sequence[Array | None]
) -> list[Array]:
    """Share each weight among the nodes around its position, given in units of nodes.

    The positions are overwritten.
    """
    corner: Array = np.zeros(())
    shares = {0: np.ones(())}
    for position, nodes in zip(positions, shape, strict=True):
        # Positions are not negative, so this rounds down. 32 bits convert fastest.
        below = position.astype(np.int32)
        upper = np.subtract(position, below, out=position)
        if corner.ndim:
            corner *= nodes
            below += corner
        corner = below
        split = {}
        for offset, share in shares.items():
            split[offset * nodes + 1] = share * upper if share.ndim else upper
            split[offset * nodes] = share - split[offset * nodes + 1]
        shares = split
    index, binned = corner.astype(np.intp), []
    for weight in weights:
        counts = np.zeros(math.prod(shape))
        for offset, share in shares.items():
            np.add.at(counts[offset:], index, share if weight is None else share * weight)
        binned.append(counts.reshape(shape))
    return binned


class Binning(NamedTuple):
    """What gets binned: for each column, the sets whose centres are merged."""

    side: int
    sources: tuple[tuple[int, ...], ...]
    weights: tuple[int, ...]
    responses: tuple[int, ...]


class Lattice:
    def __init__(self, model: KernelTerms, spacing: float, nodes: list[int]) -> None:
        self._model, self._spacing, self._nodes = model, spacing, nodes

    @classmethod
    def fitting(cls, model: KernelTerms) -> "Lattice | None":
        """The finest affordable lattice; None if the data span too many bandwidths."""
        # A kernel with an edge needs the finer lattice more than it needs the speed.
        budget = _CACHED_NODES if model.kernel.smooth else _MAX_NODES // 2
        for spacing in (s for s in _SPACINGS if s**2 <= model.kernel.variance / 3):
            nodes = [int(span / spacing) + 2 for span in model.limits.high - model.limits.low]
            lattice = cls(model, spacing, nodes)
            if math.prod(nodes) <= budget:
                break
        return lattice if math.prod(nodes) <= _MAX_NODES else None

    def _sets_of(self, request: Sum) -> list[list[int]]:
        factors = [factor for term in request.kernels for factor in self._model.factors(term)]
        return [[m for j, m in factors if j == column] for column in range(len(self._nodes))]

    def binning(self, request: Sum) -> Binning:
        sources = tuple(tuple(sorted(set(sets))) for sets in self._sets_of(request))
        return Binning(request.side, sources, request.weights, request.responses)

    def _variance(self, column: int, m: int) -> float:
        model = self._model
        return model.kernel.variance if m == OWN else float(model.variance[m, column])

    def _reach(self, column: int, sets: tuple[int, ...]) -> float:
        return _CUTOFF * math.sqrt(min(self._variance(column, m) for m in sets))

    def bin(self, drawn: Drawn, wanted: Sequence[Binning]) -> dict[Binning, Array]:
        if not drawn.size:
            return dict.fromkeys(wanted, np.zeros(()))
        groups = defaultdict(list)
        for binning in wanted:
            groups[binning.sources].append(binning)
        binned: dict[Binning, Array] = {}
        for sources, group in groups.items():
            binned |= zip(group, self._bin(drawn, sources, group), strict=True)
        return binned

    def _bin(
        self, drawn: Drawn, sources: tuple[tuple[int, ...], ...], group: list[Binning]
    ) -> list[Array]:
        shape = [nodes if sets else 1 for nodes, sets in zip(self._nodes, sources, strict=True)]
        weights = [
            coefficients(drawn, Sum(b.side, (), b.weights, b.responses))
            if b.weights or b.responses
            else None
            for b in group
        ]
        positions = []
        for column, sets in enumerate(sources):
            if len(sets) == 2:
                centre, overlap = self._merge(drawn, column, sets)
                weights = [overlap if weight is None else weight * overlap for weight in weights]
            elif sets:
                centre = drawn.centres[column, sets[0]]
            if sets:
                positions.append(centre - self._model.limits.low[column])
                positions[-1] *= 1 / self._spacing
        if not positions:
            return [np.full(shape, drawn.size if w is None else w.sum(), float) for w in weights]
        counts = linear_bin(positions, [nodes for nodes in shape if nodes > 1], weights)
        return [array.reshape(shape) for array in counts]

    def _merge(self, drawn: Drawn, column: int, sets: tuple[int, ...]) -> tuple[Array, Array]:
        """Two Gaussians multiply to one between them, scaled by how far they overlap."""
        first, second = (drawn.centres[column, m] for m in sets)
        a, b = (self._variance(column, m) for m in sets)
        overlap = normal_density(first - second, a + b)
        kernel = self._model.kernel
        if sets[0] == OWN and not kernel.smooth:
            # A Gaussian stands in for the kernel here, which only standard errors feel.
            # This factor makes their average product right.
            nodes = (np.arange(400) + 0.5) / 200 - 1
            actual = normal_density(nodes, 2 * b - a) @ kernel.evaluate(nodes.copy()) / 200
            overlap *= actual * math.sqrt(4 * math.pi * b)
        return first + (second - first) * (a / (a + b)), overlap

    def convolve(self, counts: dict[Sum, Array], axes: Sequence[Array]) -> dict[Sum, Array]:
        """Each request's binned counts, smoothed onto the grid one axis at a time."""
        sets = {request: self._sets_of(request) for request in counts}
        smoothed = dict(counts)
        for column, axis in enumerate(axes):
            groups = defaultdict(list)
            for request in counts:
                groups[tuple(sets[request][column])].append(request)
            for request in groups.pop((), []):
                smoothed[request] = smoothed[request].sum(axis=column, keepdims=True)
            for key, group in groups.items():
                arrays = [smoothed[request].swapaxes(column, -1) for request in group]
                for request, array in zip(
                    group, self._along(column, key, arrays, axis), strict=True
                ):
                    smoothed[request] = array.swapaxes(column, -1)
        return smoothed

    def _along(
        self, column: int, sets: tuple[int, ...], arrays: list[Array], axis: Array
    ) -> list[Array]:
        nodes = self._model.limits.low[column] + self._spacing * np.arange(self._nodes[column])
        if len(nodes) > _SPARSE_AXIS:
            occupied = np.any([a.reshape(-1, len(nodes)).any(axis=0) for a in arrays], axis=0)
            nodes, arrays = nodes[occupied], [array[..., occupied] for array in arrays]
        smoothed = [np.empty((*array.shape[:-1], len(axis))) for array in arrays]
        reach = self._reach(column, sets)
        for points in spans(len(axis), min(2**18 // max(len(nodes), 1), _BAND_POINTS)):
            at = axis[points]
            band = slice(*nodes.searchsorted([at.min() - reach, at.max() + reach]))
            mirrored = [nodes[band, None] - image for image in self._model.images(column, at)]
            profile = self._profile(column, sets, nodes[band, None] - at, mirrored)
            for array, out in zip(arrays, smoothed, strict=True):
                out[..., points] = array[..., band] @ profile
        return smoothed

    def _profile(
        self, column: int, sets: tuple[int, ...], distance: Array, mirrored: list[Array]
    ) -> Array:
        """``mirrored`` has the distances to the points' reflections."""
        kernel = self._model.kernel
        if not kernel.smooth and set(sets) == {OWN}:
            # The average over a node's cell, so that the kernel's edge cannot alias.
            shifted = (
                sum(kernel.evaluate(each + self._spacing * step) for each in [distance, *mirrored])
                for step in _CELL_SAMPLES
            )
            return np.sum([values ** len(sets) for values in shifted], axis=0) / len(_CELL_SAMPLES)
        variances = [self._variance(column, m) for m in sets]
        # Linear binning has already smoothed with a variance of spacing²/6.
        variance = 1 / sum(1 / v for v in variances) - self._spacing**2 / 6
        values, reach = np.zeros(distance.shape), self._reach(column, sets)
        for each in product(*([distance, *mirrored * (m == OWN)] for m in sets)):
            merged, overlap = each[0], np.ones(())
            if each[0] is not each[-1]:
                # Kernels at a point and at its reflection multiply to one between them. With a
                # control, which only standard errors need, this takes the two centres as one.
                apart, (a, b) = (each[1] - each[0])[:1], variances
                merged, overlap = each[0] + apart * a / (a + b), np.exp(-(apart**2) / (2 * (a + b)))
            # Subnormal numbers would slow the exponential and the matrix product a hundredfold.
            near = (np.abs(merged) < reach) & (overlap > 1e-30)
            part = np.zeros(distance.shape)
            part[near] = normal_density(merged[near], variance)
            values += part * overlap
        squared = len(sets) == 2 and sets[0] == sets[1]
        return values / math.sqrt(4 * math.pi * variances[0]) if squared else values
