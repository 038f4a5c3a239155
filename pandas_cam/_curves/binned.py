"""Kernel sums on a grid for many rows: bin them once, then convolve along each axis.

The lattice is tied to the data and not to the grid, so a value does not depend on which
other points were asked for.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_cam._curves.exact import Sum, coefficients, spans
from pandas_cam._curves.kernels import GAUSSIAN, normal_density
from pandas_cam._curves.lattice import linear_bin
from pandas_cam._curves.terms import OWN, Drawn, Model
from pandas_cam._typing import Array

# Spacings in bandwidths, each with the most nodes at which it is used.
_SPACINGS = [(1 / 32, 2**14), (1 / 16, 2**18), (1 / 8, 2**18), (1 / 4, 2**22), (1 / 2, 2**23)]
_MAX_AXIS_NODES = 2**20
_CELL_SAMPLES = (np.arange(16) + 0.5) / 16 - 0.5


class Binning(NamedTuple):
    """What gets binned: for each column, the slots whose centres are merged."""

    side: int
    sources: tuple[tuple[int, ...], ...]
    weights: tuple[int, ...]
    power: int


class Lattice:
    def __init__(self, model: Model, spacing: float, nodes: list[int]) -> None:
        self._model, self._spacing, self._nodes = model, spacing, nodes

    @classmethod
    def fitting(cls, model: Model) -> "Lattice | None":
        """The finest affordable lattice; None if the data span too many bandwidths."""
        for spacing, limit in _SPACINGS:
            nodes = [int(span / spacing) + 2 for span in model.limits.high - model.limits.low]
            fine_enough = spacing**2 <= model.kernel.variance / 3
            if math.prod(nodes) <= limit and max(nodes) <= _MAX_AXIS_NODES and fine_enough:
                return cls(model, spacing, nodes)
        return None

    def _slots(self, request: Sum) -> list[list[int]]:
        factors = [factor for term in request.kernels for factor in self._model.factors(term)]
        return [[slot for j, slot in factors if j == column] for column in range(len(self._nodes))]

    def binning(self, request: Sum) -> Binning:
        sources = tuple(tuple(sorted(set(slots))) for slots in self._slots(request))
        return Binning(request.side, sources, request.weights, request.power)

    def _variance(self, column: int, slot: int) -> float:
        model = self._model
        return model.kernel.variance if slot == OWN else float(model.variance[slot, column])

    def bin(self, drawn: Drawn, wanted: Sequence[Binning]) -> dict[Binning, Array]:
        groups = defaultdict(list)
        for binning in wanted:
            groups[binning.sources].append(binning)
        binned: dict[Binning, Array] = {}
        for sources, group in groups.items():
            weights = [coefficients(drawn, Sum(b.side, (), b.weights, b.power)) for b in group]
            positions = []
            for column, slots in enumerate(sources):
                if not slots:
                    continue
                centre = drawn.centres[column, slots[0]]
                if len(slots) == 2:
                    centre, overlap = self._merge(drawn, column, slots)
                    weights = [weight * overlap for weight in weights]
                positions.append((centre - self._model.limits.low[column]) / self._spacing)
            shape = [
                nodes if slots else 1 for nodes, slots in zip(self._nodes, sources, strict=True)
            ]
            if positions:
                counts = linear_bin(positions, [nodes for nodes in shape if nodes > 1], weights)
            else:
                counts = [np.array(weight.sum()) for weight in weights]
            binned |= {b: array.reshape(shape) for b, array in zip(group, counts, strict=True)}
        return binned

    def _merge(self, drawn: Drawn, column: int, slots: tuple[int, ...]) -> tuple[Array, Array]:
        """Two Gaussians multiply to one between them, scaled by how far they overlap."""
        first, second = (drawn.centres[column, slot] for slot in slots)
        a, b = (self._variance(column, slot) for slot in slots)
        overlap = normal_density(first - second, a + b)
        kernel = self._model.kernel
        if slots[0] == OWN and kernel is not GAUSSIAN:
            # A Gaussian stands in for the kernel here, which only standard errors feel.
            # This factor makes their average product right.
            nodes = (np.arange(400) + 0.5) / 200 - 1
            actual = normal_density(nodes, 2 * b - a) @ kernel.evaluate(nodes.copy()) / 200
            overlap *= actual * math.sqrt(4 * math.pi * b)
        return first + (second - first) * (a / (a + b)), overlap

    def convolve(self, request: Sum, counts: Array, axes: Sequence[Array]) -> Array:
        for column, slots in enumerate(self._slots(request)):
            if not slots:
                continue
            others = tuple(axis for axis in range(counts.ndim) if axis != column)
            occupied = np.flatnonzero(counts.any(axis=others))
            nodes = self._model.limits.low[column] + self._spacing * occupied
            counts = np.moveaxis(counts.take(occupied, axis=column), column, -1)
            blocks = [
                counts @ self._profile(column, slots, nodes[:, None] - axes[column][points])
                for points in spans(len(axes[column]), 2**18 // max(len(nodes), 1))
            ]
            counts = np.moveaxis(np.concatenate(blocks, axis=-1), -1, column)
        return counts

    def _profile(self, column: int, slots: list[int], distance: Array) -> Array:
        kernel = self._model.kernel
        if kernel is not GAUSSIAN and set(slots) == {OWN}:
            # The average over a node's cell, so that the kernel's edge cannot alias.
            shifted = (kernel.evaluate(distance + self._spacing * step) for step in _CELL_SAMPLES)
            return np.sum([values ** len(slots) for values in shifted], axis=0) / len(_CELL_SAMPLES)
        variances = [self._variance(column, slot) for slot in slots]
        # Linear binning has already smoothed with a variance of spacing²/6.
        variance = 1 / sum(1 / v for v in variances) - self._spacing**2 / 6
        values = normal_density(distance, variance)
        # Subnormal numbers would slow the matrix product a hundredfold.
        values[values < 1e-150] = 0.0
        squared = len(slots) == 2 and slots[0] == slots[1]
        return values / math.sqrt(4 * math.pi * variances[0]) if squared else values
