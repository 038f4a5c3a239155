"""Evaluate a U-statistic and each row's Hájek projection, in bounded memory."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import comb

from pandas_cam._engine.linalg import divide
from pandas_cam._errors import CamError, listing
from pandas_cam._typing import Array

# With more tuples than this, a sample of them stands in.
MAX_COMPLETE_TUPLES = 5_000_000
SAMPLED_TUPLES = 2_000_000
MIN_ROUNDS = 20
_BLOCK = 65_536

Kernel = Callable[..., Any]


class _Row(dict[Hashable, Array]):
    """A kernel's argument, which explains a wrong column name."""

    def __missing__(self, label: Hashable) -> Array:
        raise CamError(
            f"The function asks for column {label!r}, but was given only {listing(self)}. "
            "Add it to the columns, or to the control's key."
        )


def pseudo_values(
    kernel: Kernel,
    columns: Mapping[Hashable, Array],
    weights: Array,
    order: int,
    rng: np.random.Generator,
) -> Array:
    """One value per row: their weighted mean is the U-statistic, their spread its influence.

    Where tuples are sampled, the noise in each row's projection adds at least the variance
    that the sampling causes, so a standard error built on them accounts for it.
    """
    size = len(weights)
    if order == 1:
        return evaluate(kernel, columns, [np.arange(size)])
    _check_symmetry(kernel, columns, order, size)
    weights = weights / weights.mean()
    weighted, origin = np.ptp(weights) > 0, None
    sums, counts = np.zeros((2, size))
    for members in _tuples(size, order, rng):
        values = evaluate(kernel, columns, members)
        origin = values[0] if origin is None else origin
        weight = np.prod([weights[rows] for rows in members], axis=0) if weighted else None
        terms = values - origin if weight is None else (values - origin) * weight
        for rows in members:
            sums += np.bincount(rows, terms, size)
            counts += np.bincount(rows, weight, size)
    statistic = sums.sum() / counts.sum()
    influence = order * (sums - statistic * counts) / counts.sum()
    return origin + statistic + divide(influence * size, weights)


def row_slopes(
    kernel: Kernel, columns: Mapping[Hashable, Array], weights: Array, order: int, label: Hashable
) -> Array:
    """The derivative of each row's projection in its own value of one column.

    The step is wide enough for a kernel with jumps. One that leaves its domain counts as flat.
    """
    size, values = len(weights), columns[label]
    step = values.std() / 4
    # Rows 0 to n - 1 are as they are; the next n have the step added, and the last n taken off.
    moved = {name: np.tile(column, 3) for name, column in columns.items()}
    moved[label] = np.concatenate([values, values + step, values - step])
    rounds = min(size - 1, max(MIN_ROUNDS, 4 * _BLOCK // size)) if order > 1 else 1
    rows, change, total = np.arange(size), np.zeros(size), np.zeros(size)
    for turn in np.array_split(np.arange(rounds), min(math.ceil(rounds * size / _BLOCK), rounds)):
        shifts = turn[:, None] * (size - 1) // rounds + np.arange(order - 1) * (size // order)
        others = [(rows + 1 + shift[:, None]).ravel() % size for shift in shifts.T % (size - 1)]
        first = np.tile(rows, len(turn))
        weight = np.prod([weights[each] for each in others], axis=0) * np.ones(len(first))
        up, down = (_call(kernel, moved, [first + part * size, *others]) for part in (1, 2))
        up, down = np.where(np.isfinite(up) & np.isfinite(down), [up, down], 0.0)
        change += np.bincount(first, (up - down) * weight, size)
        total += np.bincount(first, weight, size)
    return order * divide(change, 2 * step * total)


def _call(kernel: Kernel, columns: Mapping[Hashable, Array], members: list[Array]) -> Array:
    arguments = [_Row({label: v[rows] for label, v in columns.items()}) for rows in members]
    with np.errstate(all="ignore"):
        return np.asarray(kernel(*arguments), float)


def evaluate(kernel: Kernel, columns: Mapping[Hashable, Array], members: list[Array]) -> Array:
    values = _call(kernel, columns, members)
    if values.shape != members[0].shape:
        raise CamError(
            f"The function of {listing(columns)} returned shape {values.shape} for "
            f"{len(members[0])} rows. It must work on arrays and return one value for each."
        )
    if not np.isfinite(values).all():
        raise CamError(
            f"The function of {listing(columns)} returned NaN or infinity. It must be finite "
            "for every row, and for the predicted values that fill gaps."
        )
    return values


def _check_symmetry(
    kernel: Kernel, columns: Mapping[Hashable, Array], order: int, size: int
) -> None:
    starts = np.unique(np.linspace(0, size - 1, 50).astype(int))
    members = [(starts + step * (size // order)) % size for step in range(order)]
    values = evaluate(kernel, columns, members)
    # A swap and a rotation generate every permutation.
    for permuted in ([members[1], members[0], *members[2:]], members[1:] + members[:1]):
        if np.abs(evaluate(kernel, columns, permuted) - values).max() > 1e-5 * np.abs(values).max():
            raise CamError(
                f"The kernel of {listing(columns)} changes when its arguments swap places. "
                "Make it symmetric, for example by averaging it over their orders."
            )


def _tuples(size: int, order: int, rng: np.random.Generator) -> Iterator[list[Array]]:
    total = math.comb(size, order)
    if total > MAX_COMPLETE_TUPLES:
        yield from _sampled_tuples(size, order, rng)
        return
    # The combinatorial number system turns each rank into its tuple.
    tables = [comb(np.arange(size), j).round() for j in range(order, 1, -1)]
    for start in range(0, total, _BLOCK):
        rank = np.arange(start, min(start + _BLOCK, total), dtype=float)
        members = []
        for table in tables:
            members.append(table.searchsorted(rank, "right") - 1)
            rank -= table[members[-1]]
        yield [*members, rank.astype(np.intp)]


def _sampled_tuples(size: int, order: int, rng: np.random.Generator) -> Iterator[list[Array]]:
    """Rounds of cyclic shifts. Every row appears equally often, so no first-order term is lost."""
    rounds = max(MIN_ROUNDS, SAMPLED_TUPLES // size)
    ring = np.tile(rng.permutation(size), 2)
    shifts = np.array([rng.choice(size, order, replace=False) for _ in range(rounds)])
    step = max(_BLOCK, size)
    for start in range(0, rounds * size, step):
        turn, place = np.divmod(np.arange(start, min(start + step, rounds * size)), size)
        yield [ring[place + shifts[turn, j]] for j in range(order)]
