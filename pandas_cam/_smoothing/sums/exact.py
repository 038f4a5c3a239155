"""Kernel sums, evaluated exactly in blocks of rows and points."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from pandas_cam._smoothing.points import Points
from pandas_cam._smoothing.terms import Drawn, Factor, Model
from pandas_cam._typing import Array

_BLOCK_VALUES = 1 << 15
_GRID_BLOCK_VALUES = 1 << 20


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


def term_values(
    model: Model, drawn: Drawn, rows: Array | slice, points: Sequence[Array]
) -> Callable[[int], Array]:
    """Each term's values (row, point) at scattered points, computed once and on demand."""
    factor = cache(lambda factor: model.evaluate(factor, drawn, rows, points[factor[0]]))

    @cache
    def values(term: int) -> Array:
        parts = list(map(factor, model.factors(term)))
        shape = len(range(drawn.size)[rows] if isinstance(rows, slice) else rows), len(points[0])
        return reduce(np.multiply, parts) if parts else np.ones(shape)

    return values


def exact_sums(
    model: Model, drawn: Drawn, requests: Sequence[Sum], points: Points
) -> dict[Sum, Array]:
    """One side's sums. Each has the points' shape, or broadcasts to it."""
    if not drawn.size:
        return dict.fromkeys(requests, np.zeros(()))
    groups: dict[tuple[int, ...], list[Sum]] = defaultdict(list)
    for request in requests:
        groups[request.kernels].append(request)
    weights = {
        key: np.array([coefficients(drawn, r) for r in group]) for key, group in groups.items()
    }
    totals: dict[tuple[int, ...], Array] = {}
    if () in weights:
        totals[()] = weights.pop(()).sum(axis=1)
    on_grid = points.grid and len(points.values) > 1
    totals |= (_on_grid if on_grid else _at_points)(model, drawn, weights, points.values)
    return {
        r: total
        for key, group in groups.items()
        for r, total in zip(group, totals[key], strict=True)
    }


def _at_points(
    model: Model, drawn: Drawn, weights: dict[tuple[int, ...], Array], points: Sequence[Array]
) -> dict[tuple[int, ...], Array]:
    size = len(points[0])
    totals = {key: np.zeros((len(rows), size)) for key, rows in weights.items()}
    # Donors' kernels are shared by all rows, so it pays to take those in one go.
    tall = drawn.size if model.donors else _BLOCK_VALUES // min(size, 512)
    for rows in spans(drawn.size, tall):
        for columns in spans(size, 64 if model.donors else 512):
            values = term_values(model, drawn, rows, [axis[columns] for axis in points])
            for terms, total in totals.items():
                total[:, columns] += weights[terms][:, rows] @ reduce(
                    np.multiply, map(values, terms)
                )
    return totals


def _on_grid(
    model: Model, drawn: Drawn, weights: dict[tuple[int, ...], Array], axes: Sequence[Array]
) -> dict[tuple[int, ...], Array]:
    """A product kernel makes the sum over a grid a matrix product of per-axis factors."""
    sizes = list(map(len, axes))
    factors = {terms: [f for term in terms for f in model.factors(term)] for terms in weights}
    totals = {}
    for terms, used in factors.items():
        shape = [size if any(f[0] == j for f in used) else 1 for j, size in enumerate(sizes)]
        totals[terms] = np.zeros((len(weights[terms]), *shape))
    for rows in spans(
        drawn.size, _GRID_BLOCK_VALUES // max(int(np.prod(sizes[:-1])), 8 * sizes[-1])
    ):
        count = len(range(drawn.size)[rows])
        values: dict[Factor, Array] = {
            factor: model.evaluate(factor, drawn, rows, axes[factor[0]]) for factor in drawn.centres
        }
        for terms, total in totals.items():
            by_axis = [np.ones((count, 1))] * len(axes)
            for factor in factors[terms]:
                by_axis[factor[0]] = by_axis[factor[0]] * values[factor]
            leading = reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(count, -1), by_axis[:-1]
            )
            for weight, out in zip(weights[terms][:, rows], total, strict=True):
                out += (leading.T @ (by_axis[-1] * weight[:, None])).reshape(out.shape)
    return totals
