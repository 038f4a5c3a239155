"""Kernels, and the kernel terms of a curve. Each is a product of one factor for each column.

Term 0 is the baseline's kernel and term m + 1 is set m's control. A control keeps the kernel
for the columns that its set observes. For a column that it lacks, the classic method has no
factor, and the pooled one has the kernel's expected value given what the row does observe. A
regression's response is likewise replaced by its prediction.
Positions are in bandwidths from the baseline mean.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._summaries import Range

# No kernel has mass beyond this many bandwidths.
_FURTHEST = 8
_PEAK = 1 / math.sqrt(2 * math.pi)
# A factor is (column, set), with this in place of a set for the column's own kernel.
OWN = -1
Factor = tuple[int, int]


class Kernel(NamedTuple):
    name: str
    # May overwrite its argument.
    evaluate: Callable[[Array], Array]
    variance: float
    # The integral of its square.
    roughness: float
    # Beyond this distance it has next to no mass.
    reach: float

    @property
    def smooth(self) -> bool:
        return self.name == "gaussian"

    def from_gaussian(self, dimensions: int) -> float:
        """What turns a Gaussian bandwidth into one that smooths as much with this kernel."""
        ratio = (self.roughness / GAUSSIAN.roughness) ** dimensions / self.variance**2
        return ratio ** (1 / (dimensions + 4))


def _gaussian(distance: Array) -> Array:
    distance *= distance
    distance *= -0.5
    distance += math.log(_PEAK)
    return np.exp(distance, out=distance)


def normal_density(distance: Array, variance: float) -> Array:
    spread = math.sqrt(variance)
    values = _gaussian(distance / spread)
    values /= spread
    return values


def _epanechnikov(distance: Array) -> Array:
    return 0.75 * np.maximum(1 - distance**2, 0.0)


def _box(distance: Array) -> Array:
    # The margin keeps a row exactly one bandwidth away inside, whatever the rounding.
    return 0.5 * (np.abs(distance) <= 1 + 1e-10)


GAUSSIAN = Kernel("gaussian", _gaussian, 1.0, _PEAK / math.sqrt(2), 3.0)
_KERNELS = [
    GAUSSIAN,
    Kernel("epanechnikov", _epanechnikov, 1 / 5, 3 / 5, 1.0),
    Kernel("box", _box, 1 / 3, 1 / 2, 1.0),
]


def kernel_named(name: str) -> Kernel:
    for kernel in _KERNELS:
        if kernel.name == name:
            return kernel
    raise CamError(f"kernel must be 'gaussian', 'epanechnikov' or 'box', not {name!r}.")


def images(points: Array, low: float, high: float) -> list[Array]:
    """The points' reflections, in bandwidths. Between two bounds they are reflected again."""
    mirrored = [2 * end - points for end in (low, high) if math.isfinite(end)]
    if len(mirrored) == 2 and high - low < _FURTHEST:
        period, (below, above) = 2 * (high - low), mirrored
        for turn in range(1, math.ceil(_FURTHEST / period) + 1):
            step = turn * period
            mirrored += [points - step, points + step, below - step, above + step]
    return mirrored


class TermGroup(NamedTuple):
    """Terms that are summed over the same rows."""

    is_complete: bool
    terms: tuple[int, ...]


class Donors(NamedTuple):
    """A factor that mixes the Gaussian with kernels at similar baseline rows."""

    gaussian_share: float
    # A sparse (row, donor) matrix of shares.
    shares: Any
    positions: Array


class Drawn(NamedTuple):
    """One side's rows of a block."""

    rows: Array | slice
    size: int
    weights: dict[int, Array]
    centres: dict[Factor, Array]
    # By term; see ``KernelTerms.response_of``.
    responses: dict[int, Array]


@dataclass
class KernelTerms:
    kernel: Kernel
    bandwidth: Array
    columns: list[int]
    response: int | None
    # Whether each (set, column) is observed.
    observed: Array
    limits: Range
    # The terms whose sets lack the response.
    predicted_terms: list[int]
    fits: Regressions | None = None
    # The share (set, target) of a prediction that is kept; each factor's variance (set, column).
    trust: Array = field(default_factory=lambda: np.ones(0))
    variance: Array = field(default_factory=lambda: np.ones(0))
    # Leaving a row out of its own prediction matters only in small samples.
    hold_out: bool = True
    donors: dict[Factor, Donors] = field(default_factory=dict)
    # Where the columns' own kernels are reflected. A control may be anything, so it is not.
    bounds: Range | None = None

    def images(self, column: int, points: Array) -> list[Array]:
        if self.bounds is None:
            return []
        return images(points, self.bounds.low[column], self.bounds.high[column])

    def factors(self, term: int) -> tuple[Factor, ...]:
        m = term - 1
        return tuple(
            (j, OWN if term == 0 or self.observed[m, j] else m)
            for j in range(len(self.columns))
            if term == 0 or self.observed[m, j] or self.fits is not None
        )

    def response_of(self, term: int) -> int:
        """The term itself if it has a prediction for a response, and 0 for the actual one."""
        return term if term in self.predicted_terms else 0

    def predictions(self, block: Block) -> Array:
        """The centres (set, column, row) of the modelled factors, and then any response."""
        assert self.fits is not None
        predicted = self.fits.predict(block)
        if self.hold_out:
            predicted = self.fits.held_out(block, predicted)
        mean, trust = self.fits.complete_side.mean[0][:, self.fits.targets], self.trust
        predicted = predicted[0] * trust[..., None] + ((1 - trust) * mean)[..., None]
        centres = predicted[:, : len(self.columns)]
        centres /= self.bandwidth[:, None]
        np.clip(centres, self.limits.low[:, None], self.limits.high[:, None], out=centres)
        return predicted

    def draw(self, block: Block, sides: list[TermGroup]) -> list[Drawn]:
        predicted = None if self.fits is None else self.predictions(block)
        return [self._draw(block, side, predicted) for side in sides]

    def draw_all(self, block: Block, terms: tuple[int, ...]) -> Drawn:
        """Every row, whichever side it is on."""
        ones = np.broadcast_to(1.0, block.baseline.shape)
        predicted = None if self.fits is None else self.predictions(block)
        return self._draw(block._replace(baseline=ones), TermGroup(True, terms), predicted)

    def _draw(self, block: Block, side: TermGroup, predicted: Array | None) -> Drawn:
        if not (block.has_complete if side.is_complete else block.has_incomplete):
            return Drawn(slice(0), 0, {}, {}, {})
        by_set = block.complete_side[0] if side.is_complete else block.incomplete_side[0]
        values = block.values[0]
        weights = {term: by_set[term - 1] if term else block.baseline[0] for term in side.terms}
        # The baseline, term 0, includes every row of the complete side.
        inside = reduce(np.add, [weights[0]] if side.is_complete else weights.values())
        rows = slice(None) if inside.min(initial=1.0) > 0 else np.flatnonzero(inside > 0)
        centres = {
            (j, m): values[self.columns[j], rows] * (1 / self.bandwidth[j])
            if predicted is None or m == OWN
            else predicted[m, j, rows]
            for j, m in {factor for term in side.terms for factor in self.factors(term)}
        }
        weights = {term: weight[rows] for term, weight in weights.items()}
        responses = {} if self.response is None else {0: values[self.response, rows]}
        if predicted is not None:
            responses |= {term: predicted[term - 1, -1, rows] for term in self.predicted_terms}
        return Drawn(rows, len(weights[side.terms[0]]), weights, centres, responses)

    def evaluate(self, factor: Factor, drawn: Drawn, rows: Array | slice, points: Array) -> Array:
        """A factor's values, (row, point)."""
        column, m = factor
        distance = drawn.centres[factor][rows, None] - points
        if m == OWN:
            values = self.kernel.evaluate(distance)
            for image in self.images(column, points):
                values += self.kernel.evaluate(drawn.centres[factor][rows, None] - image)
            return values
        values = normal_density(distance, self.variance[m, column])
        if factor in self.donors:
            share, shares, positions = self.donors[factor]
            values *= share
            values += shares[drawn.rows][rows] @ self.kernel.evaluate(positions[:, None] - points)
        return values
