"""The range of a curve's columns, and where it is evaluated: on a grid, or at scattered points."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, divide
from pandas_cam._axes import Axis, dimension_names
from pandas_cam._errors import CamError
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.terms import KernelTerms
from pandas_cam._summaries import Range

MAX_GRID_POINTS = 2**22
# The most nodes per axis by number of columns, for the Gaussian and for the other kernels.
# More columns get quasi-random points.
_MAX_NODES = {1: (2048, 4096), 2: (160, 500), 3: (48, 80)}
_SOBOL_WORK = 2**25


@dataclass(frozen=True)
class Extent:
    """Measured from the complete rows' mean."""

    # The ranges on all rows, and on the complete ones.
    observed: Range
    baseline: Range
    covariance: Array
    # Kish's effective number of complete rows.
    rows: float

    @classmethod
    def of(cls, plan: Plan) -> "Extent":
        data, columns = plan.data, plan.data.layout.analysis
        observed, complete = (
            Range((ends.low - data.means)[0, columns], (ends.high - data.means)[0, columns])
            for ends in (data.scatter.ends, data.complete_range)
        )
        sums = plan.complete_products(columns)
        covariance = divide(sums.products * sums.weight, sums.weight**2 - sums.squared_weight)
        return cls(observed, complete, covariance[0], sums.effective_rows[0])

    @property
    def spread(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def baseline_rows(block: Block, columns: list[int]) -> tuple[Array, Array]:
    """The complete rows' centred values (column, row), and their weights."""
    values, weights = block.values[0, columns], block.baseline[0]
    if weights.all():
        return values, weights
    return values.compress(weights > 0, axis=1), weights[weights > 0]


class Points(NamedTuple):
    """One array for each column: the axes of a grid, or the points' coordinates."""

    values: Sequence[Array]
    grid: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values if self.grid else self.values[:1]))

    def stacked(self, arrays: Sequence[Array | float]) -> Array:
        """Values for these points, side by side along a last axis."""
        stack = np.empty((*self.shape, len(arrays)))
        for i, values in enumerate(arrays):
            stack[..., i] = values
        return stack

    def scattered(self) -> "Points":
        if not self.grid:
            return self
        return Points([axis.ravel() for axis in np.meshgrid(*self.values, indexing="ij")], False)

    def scaled(self, centre: Array, bandwidth: Array) -> "Points":
        scaled = [(v - c) / h for v, c, h in zip(self.values, centre, bandwidth, strict=True)]
        return Points(scaled, self.grid)

    def axis(self, columns: Sequence[Hashable]) -> Axis:
        names = dimension_names(columns)
        coords = {
            name: (
                (name if self.grid else "point",),
                values,
                {"long_name": str(label), "role": "feature"},
            )
            for name, label, values in zip(names, columns, self.values, strict=True)
        }
        return Axis(dict(zip(names if self.grid else ["point"], self.shape, strict=True)), coords)


def check_size(points: int, limit: int = MAX_GRID_POINTS) -> None:
    if points > limit:
        raise CamError(
            f"The grid would have {points:,} points, and the limit is {limit:,}. "
            "Ask for fewer points per axis with grid=, or give the ones you need with at=."
        )


def quadrature(model: KernelTerms, extent: Extent) -> tuple[Points, Array]:
    """A rule that depends on the data alone, in bandwidth units."""
    size = len(model.columns)
    if size not in _MAX_NODES:
        return _sobol(model, extent)
    spread, margin = np.sqrt(model.kernel.variance), model.kernel.reach
    # A kernel with an edge needs far closer nodes than the Gaussian does.
    per_spread, most = (
        (2, _MAX_NODES[size][0]) if model.kernel.smooth else (40, _MAX_NODES[size][1])
    )
    axes, steps = [], []
    ends = Range(model.limits.low - margin, model.limits.high + margin).within(model.bounds)
    for low, high in zip(ends.low, ends.high, strict=True):
        nodes = min(int((high - low) / spread * per_spread) + 2, most)
        # Where even steps would be too long, they stay short in the bulk and grow in the tails.
        knee = 8 * spread if (high - low) / nodes > 1.5 * spread else 1e3 * (high - low)
        warped = np.linspace(np.arcsinh(low / knee), np.arcsinh(high / knee), nodes)
        axes.append(knee * np.sinh(warped))
        steps.append(knee * np.cosh(warped) * (warped[1] - warped[0]))
        steps[-1][[0, -1]] /= 2
    return Points(axes, True), reduce(np.multiply.outer, steps)


def _sobol(model: KernelTerms, extent: Extent) -> tuple[Points, Array]:
    """Importance sampling from a wider normal distribution, at quasi-random points."""
    from scipy.stats import qmc

    size = len(model.columns)
    # With many rows the correction is small everywhere, so few points measure it well.
    exponent = int(np.clip(np.log2(_SOBOL_WORK / extent.rows), 7, 14))
    uniform = qmc.Sobol(size, scramble=False).random_base2(exponent) + 0.5 ** (exponent + 1)
    normal = ndtri(uniform)
    covariance = extent.covariance / np.outer(model.bandwidth, model.bandwidth)
    root = np.linalg.cholesky(1.3 * (covariance + model.kernel.variance * np.eye(size)))
    weights = np.exp(0.5 * (normal**2).sum(axis=1)) * root.diagonal().prod()
    nodes = root @ normal.T
    if model.bounds is not None:
        weights *= ~model.bounds.excludes(nodes).any(axis=0)
    return Points(list(nodes), False), weights * (2 * np.pi) ** (size / 2) / len(normal)
