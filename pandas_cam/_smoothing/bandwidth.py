"""Bandwidths: a diagonal plug-in rule for densities, and leave-one-out error for regressions.

The former minimises the asymptotic integrated squared error, with the curvature estimated
in two pilot stages. In one column this is the Sheather-Jones direct plug-in rule. Everything
comes from binned counts, so the time is linear in the rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, outer
from pandas_cam._engine.rows import Chunk, Rows, canonical_order
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.points import Extent, baseline_rows
from pandas_cam._smoothing.sums import linear_bin
from pandas_cam._smoothing.terms import GAUSSIAN

# By number of columns: lattice nodes per axis, and how many scales it reaches from the median.
# With more columns a pilot estimate says little, and the normal reference stands.
_LATTICES = {1: (4096, 40.0), 2: (256, 10.0), 3: (64, 6.0)}
_QUANTILE_NODES = 8192
# The middle 90% of the rows should span this many nodes; each closer look is 100 times finer.
_NODES_ACROSS, _ZOOMS = 40, 3
_MAX_CORRELATION = 0.999
# In the kernel's standard deviations. At the longest step, the trapezoid rule still gets a
# Gaussian's mass to 0.03%; a new axis has the fine one, which also draws it smoothly.
LONGEST_STEP, _FINE_STEP = 1.5, 0.5
_REACH = 4.0
# The most points on an axis by the number of columns, and the most that stay evenly spaced.
MOST_POINTS = {1: 4096, 2: 512}
_EVEN_SHARE = 0.25
# Cross-validation runs on at most this many rows, and scales its answer to the rest.
MAX_ROWS = 1500
_NOISE_POINTS, _NOISE_ROWS = 200, 2000
# The search range, in standard deviations. At the top a feature is in effect ignored.
_BOUNDS = np.log([0.01, 20.0])


def plugin_bandwidth(plan: Plan, columns: list[int], extent: Extent) -> Array:
    """Standard deviations for a Gaussian kernel."""
    size, rows = len(columns), extent.rows
    median, scale = _robust_scale(plan, columns, extent)
    correlation = extent.covariance / outer(extent.spread, extent.spread)
    correlation = _MAX_CORRELATION * correlation + (1 - _MAX_CORRELATION) * np.eye(size)
    precision = np.linalg.inv(2 * correlation)
    peak = math.sqrt(np.linalg.det(precision) / (2 * math.pi) ** size)
    if size not in _LATTICES:
        curvature = peak * (outer(precision.diagonal(), precision.diagonal()) + 2 * precision**2)
        return scale * _minimise_error(curvature, rows)

    squares, power = _spectrum(plan, columns, extent, median, scale)
    radius = squares.sum(axis=0)
    roughness = peak * _fourth_moment(precision)
    for order in (3, 2):
        # The pilot at which the pairs of a row with itself cancel the smoothing bias.
        self_pairs = math.prod(range(size, size + 2 * order, 2)) / (2 * math.pi) ** (size / 2)
        pilot = (2 * self_pairs / (rows * roughness)) ** (1 / (size + 2 * order + 2))
        smoothed = power * np.exp(-0.5 * pilot**2 * radius)
        roughness = smoothed @ radius**order
    return scale * _minimise_error((squares * smoothed) @ squares.T, rows)


def _fourth_moment(matrix: Array) -> float:
    """E (z'Az)⁴ for standard normal z, from its cumulants."""
    values = np.linalg.eigvalsh(matrix)
    k1, k2, k3, k4 = (factor * (values**p).sum() for p, factor in enumerate((1, 2, 8, 48), 1))
    return k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4


def _robust_scale(plan: Plan, columns: list[int], extent: Extent) -> tuple[Array, Array]:
    """The median, and the standard deviation unless long tails inflate it."""
    centre, spread, unit = np.zeros(len(columns)), extent.spread, extent.spread * 1e-3
    quantiles, resolution = _quantiles(plan, columns, extent, centre, unit)
    for _ in range(_ZOOMS):
        # A far outlier can leave all the other rows within a few nodes, so look closer.
        blurred = quantiles[4] - quantiles[0] < _NODES_ACROSS * resolution
        if not blurred.any():
            break
        centre = np.where(blurred, (quantiles[0] + quantiles[4]) / 2, centre)
        unit = np.where(blurred, resolution * 1e-2, unit)
        quantiles, resolution = _quantiles(plan, columns, extent, centre, unit)
        bulk = quantiles[4] - quantiles[0]
        spread = np.where(blurred & (bulk > 4 * resolution), np.minimum(spread, bulk), spread)
    lower, median, upper = quantiles[1:4]
    # With half of the rows on one value, the quartiles say nothing about the scale.
    informative = upper - lower > 4 * resolution
    # The 1.25 leaves roughly normal data with its standard deviation.
    robust = np.where(informative, 1.25 * (upper - lower) / 1.349, np.inf)
    return median, np.minimum(spread, robust)


def _quantiles(
    plan: Plan, columns: list[int], extent: Extent, centre: Array, unit: Array
) -> tuple[Array, Array]:
    """Five quantiles from nodes that crowd round ``centre``, and the nodes' step at the median."""
    ends = extent.baseline
    reach = np.arcsinh(np.maximum(ends.high - centre, centre - ends.low) / unit)
    step = 2 * reach / (_QUANTILE_NODES - 2)

    def histogram(block: Block) -> Array:
        values, weights = baseline_rows(block, columns)
        positions = np.maximum(np.arcsinh((values.T - centre) / unit) + reach, 0.0) / step
        return np.array([linear_bin([p], [_QUANTILE_NODES], [weights])[0] for p in positions.T])

    places = []
    for counts in plan.complete_total(histogram):
        nodes = (counts > 1e-9 * counts.max()).nonzero()[0]
        shares = (counts.cumsum() - counts / 2)[nodes] / counts.sum()
        # Interpolated, the outer ones could lie far along an empty stretch.
        low, high = counts.cumsum().searchsorted(np.array([0.05, 0.95]) * counts.sum())
        places.append([low, *np.interp([0.25, 0.5, 0.75], shares, nodes), high])
    quantiles = np.sinh(np.transpose(places) * step - reach) * unit
    return quantiles + centre, step * np.hypot(quantiles[2], unit)


def _spectrum(
    plan: Plan, columns: list[int], extent: Extent, median: Array, scale: Array
) -> tuple[Array, Array]:
    """Squared frequencies (column, frequency), and the sample's power times their volume."""
    nodes, reach = _LATTICES[len(columns)]
    low = np.maximum((extent.baseline.low - median) / scale, -reach) - 1e-6
    high = np.minimum((extent.baseline.high - median) / scale, reach) + 1e-6
    # The margin keeps the two ends apart when the transform wraps them round.
    step = (high - low + 4.0) / nodes

    def counts(block: Block) -> tuple[Array, float]:
        values, weights = baseline_rows(block, columns)
        values = (values.T - median) / scale
        inside = ((values >= low) & (values <= high)).all(axis=1)
        positions = list(((values[inside] - low) / step).T)
        return linear_bin(positions, [nodes] * len(columns), [weights[inside]])[0], weights.sum()

    binned, total = plan.complete_total(counts)
    cycles = np.array(np.meshgrid(*[np.fft.fftfreq(nodes)] * len(columns), indexing="ij"))
    cycles = cycles.reshape(len(columns), -1)
    # Linear binning damps each frequency by sinc², and its power by the square of that.
    power = np.abs(np.fft.fftn(binned / total).ravel() / np.sinc(cycles).prod(axis=0) ** 2) ** 2
    return (2 * np.pi * cycles / step[:, None]) ** 2, power / np.prod(nodes * step)


def _minimise_error(curvature: Array, rows: float) -> Array:
    """Minimise R / (n ∏h) + (h²)'Ψ(h²) / 4, which is convex in log h."""
    size = len(curvature)
    log_widths = -np.log(curvature.diagonal()) / 4
    log_widths += -np.log(rows) / (size + 4) - log_widths.mean()
    for _ in range(100):
        squares = np.exp(2 * log_widths)
        variance = GAUSSIAN.roughness**size / (rows * np.exp(log_widths.sum()))
        bias = curvature * outer(squares, squares)
        hessian = variance + 2 * bias + 2 * np.diag(bias.sum(axis=1))
        step = np.linalg.solve(hessian, bias.sum(axis=1) - variance)
        log_widths -= step
        if np.abs(step).max() < 1e-12:
            break
    return np.exp(log_widths)


class Need(NamedTuple):
    """One cell's rows, and the standard deviation of its kernel."""

    rows: Rows
    spread: float


def resolving(even: Array, needs: Sequence[Need], column: int, most: int) -> tuple[Array, float]:
    """The ``even`` axis with more points where rows lie, and the share of rows beyond its ends."""
    start, step = even[0], even[1] - even[0]
    finest = _FINE_STEP * min(need.spread for need in needs)
    if (count := int((even[-1] - start) / finest) + 2) <= _EVEN_SHARE * most:
        return np.linspace(start, even[-1], max(count, len(even))), 0.0
    # Positions are in steps of the even axis. Those are halved, so that cells share their points.
    by_cell = []
    for rows, spread in needs:
        size = min(2.0 ** np.floor(np.log2(_FINE_STEP * spread / step)), 1.0)
        by_cell.append((*_occupied(rows, column, start, size * step), size, spread / step))
    for coarser in (1, 2):
        near = [_around(bins * size, size * coarser, spread) for bins, _, size, spread in by_cell]
        places = np.unique(np.concatenate([np.arange(len(even)), *near]))
        places = places[(places >= 0) & (places <= len(even) - 1)]
        if len(places) <= most:
            return np.interp(places, np.arange(len(even)), even), 0.0
    mass = np.zeros(len(places))
    for bins, counts, size, _ in by_cell:
        np.add.at(mass, places.searchsorted(bins * size).clip(max=len(places) - 1), counts)
    totals = np.append(0.0, mass.cumsum())
    first = int((totals[most:] - totals[:-most]).argmax())
    kept = places[first : first + most]
    return np.interp(kept, np.arange(len(even)), even), 1 - mass[
        first : first + most
    ].sum() / mass.sum()


def _occupied(rows: Rows, column: int, start: float, width: float) -> tuple[Array, Array]:
    """The bins that hold rows, perhaps each several times, and how many they hold."""

    def summarise(chunk: Chunk) -> tuple[list[Array], list[Array]]:
        values = chunk.values[0, column]
        bins, counts = np.unique(
            np.round((values[values == values] - start) / width), return_counts=True
        )
        return [bins], [counts]

    bins, counts = rows.total(summarise)
    return np.concatenate(bins), np.concatenate(counts)


def _around(centres: Array, step: float, spread: float) -> Array:
    """Multiples of ``step`` within the kernel's reach of the centres."""
    reach = int(_REACH * spread / step) + 1
    # Out there the density is zero, so that a line across an empty stretch adds no mass.
    guards = [-2 * reach, 2 * reach]
    offsets = np.append(np.arange(-reach, reach + 1), guards)
    return np.unique(np.unique(np.round(centres / step))[:, None] + offsets) * step


def spaced(size: int, limit: int) -> Array:
    return np.arange(min(size, limit)) * size // min(size, limit)


class Sample:
    """The baseline rows, in an order that does not depend on the frame's."""

    def __init__(self, plan: Plan, features: list[int], response: int) -> None:
        parts = plan.complete_total(lambda block: [baseline_rows(block, [*features, response])])
        values, weights = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        order = canonical_order(np.vstack([values, weights]))
        self._x, self._y, self._weights = values[:-1, order], values[-1, order], weights[order]
        # Rows of a cluster resemble each other, so they are left out together.
        self._units = order
        if (clusters := plan.data.table.design.clusters) is not None:
            parts = plan.complete_total(lambda b: [b.among_all(clusters)[b.baseline[0] > 0]])
            self._units = np.concatenate(parts)[order]
        if np.ptp(self._units) == 0:
            self._units = order

    def _prepare(self, held: Array, rows: Array, scale: Array) -> tuple[Array, Array]:
        """Squared distances (feature, held, row), and each pair's log weight."""
        x = self._x / scale[:, None]
        apart = self._units[held, None] != self._units[rows]
        prior = np.where(apart, np.log(self._weights[rows]), -1e30)
        return (x[:, held, None] - x[:, None, rows]) ** 2, prior

    @staticmethod
    def _shares(squares: Array, prior: Array, precision: Array) -> Array:
        shares = np.tensordot(-0.5 * precision, squares, 1)
        shares += prior
        shares -= shares.max(axis=1, keepdims=True)
        # The floor avoids subnormal numbers, which are very slow.
        np.exp(np.maximum(shares, -300.0, out=shares), out=shares)
        shares /= shares.sum(axis=1, keepdims=True)
        return shares

    def noise(self, bandwidth: Array) -> float:
        """The mean squared leave-one-out error, with Gaussian bandwidths."""
        rows = spaced(len(self._y), _NOISE_ROWS)
        held = rows[spaced(len(rows), _NOISE_POINTS)]
        shares = self._shares(*self._prepare(held, rows, bandwidth), np.ones(len(bandwidth)))
        errors = self._y[held] - shares @ self._y[rows]
        return float(np.average(errors**2, weights=self._weights[held]))

    def bandwidth(self, extent: Extent) -> Array:
        """Gaussian bandwidths, one for each feature."""
        from scipy.optimize import minimize

        rows, size = spaced(len(self._y), MAX_ROWS), len(self._x)
        spread = extent.spread[:size]
        squares, prior = self._prepare(rows, rows, spread)
        y, weights = self._y[rows] / (self._y.std() or 1.0), self._weights[rows]
        weights = weights / weights.sum()

        def loss(log_widths: Array) -> tuple[float, Array]:
            precision = np.exp(-2 * log_widths)
            shares = self._shares(squares, prior, precision)
            fitted = shares @ y
            error = weights @ (y - fitted) ** 2 + 1e-12
            shares *= y - fitted[:, None]
            pull = np.einsum("jab,ab->ja", squares, shares) @ (weights * (fitted - y))
            return np.log(error), 2 * precision * pull / error

        starts = [np.full(size, width) for width in np.log([0.04, 0.1, 0.25, 0.6, 1.5])]
        start = min(starts, key=lambda widths: loss(widths)[0])
        best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[_BOUNDS] * size)
        return spread * np.exp(best.x) * (len(rows) / len(self._y)) ** (1 / (size + 4))
