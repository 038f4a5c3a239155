"""U-statistics of a function of the rows, in bounded memory, and controls that are such."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import comb

from pandas_cam._arrays import Array, divide
from pandas_cam._cam.baseline import Controls
from pandas_cam._engine.rows import canonical_order
from pandas_cam._errors import CamError, listing
from pandas_cam._plan.plan import Plan

# With more tuples than this, a sample of them stands in.
MAX_COMPLETE_TUPLES = 5_000_000
SAMPLED_TUPLES = 2_000_000
MIN_ROUNDS = 20
_BLOCK = 65_536

Kernel = Callable[..., Any]
# For each set: a kernel, and its columns in each of some draws.
Sources = Mapping[int, tuple[Kernel, list[Mapping[Hashable, Array]]]]


class Columns(dict[Hashable, Array]):
    """Some rows' values by name, as a statistic or the caller's function gets them."""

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
    draws: int = 1,
) -> Array:
    """One value per row: their weighted mean is the U-statistic, their spread its influence.

    Where tuples are sampled, the noise in each row's projection adds at least the variance
    that the sampling causes, so a standard error built on them accounts for it. Several ``draws``
    share the tuples that one would get.
    """
    size = len(weights)
    if order == 1:
        return evaluate(kernel, columns, [np.arange(size)])
    _check_symmetry(kernel, columns, order, size)
    weights = weights / weights.mean()
    weighted, origin = np.ptp(weights) > 0, None
    sums, counts = np.zeros((2, size))
    for members in _tuples(size, order, rng, draws):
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


def evaluate(kernel: Kernel, columns: Mapping[Hashable, Array], members: list[Array]) -> Array:
    """The kernel on some tuples. ``members`` has the positions of their first rows, second rows,
    and so on.
    """
    arguments = [Columns({label: v[rows] for label, v in columns.items()}) for rows in members]
    with np.errstate(all="ignore"):
        values = np.asarray(kernel(*arguments), float)
    if values.shape != members[0].shape:
        raise CamError(
            f"The function of {listing(columns)} returned shape {values.shape} for "
            f"{len(members[0])} rows. It must work on arrays and return one value for each."
        )
    if not np.isfinite(values).all():
        raise CamError(
            f"The function of {listing(columns)} returned NaN or infinity. It must be finite "
            "for every row, and for the values that are drawn for missing ones."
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


def _tuples(size: int, order: int, rng: np.random.Generator, draws: int) -> Iterator[list[Array]]:
    """Blocks of tuples: all of them, or a sample if they are too many."""
    total = math.comb(size, order)
    if total * draws > MAX_COMPLETE_TUPLES:
        yield from _sampled_tuples(size, order, rng, draws)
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


def _sampled_tuples(
    size: int, order: int, rng: np.random.Generator, draws: int
) -> Iterator[list[Array]]:
    """Rounds of cyclic shifts. Every row appears equally often, so no first-order term is lost."""
    rounds = math.ceil(max(MIN_ROUNDS, SAMPLED_TUPLES // size) / draws)
    ring = np.tile(rng.permutation(size), 2)
    shifts = np.array([rng.choice(size, order, replace=False) for _ in range(rounds)])
    step = max(_BLOCK, size)
    for start in range(0, rounds * size, step):
        turn, place = np.divmod(np.arange(start, min(start + step, rounds * size)), size)
        yield [ring[place + shifts[turn, j]] for j in range(order)]


class Projector:
    """Computes pseudo-values on any subset of the rows, in an order that ignores the frame's."""

    def __init__(self, plan: Plan, order: int) -> None:
        self._order = order
        self._rows = canonical_order(plan.data.table.chunk().values[0])
        self._rng = np.random.default_rng(plan.options.seed)

    def __call__(
        self, kernel: Kernel, draws: list[Mapping[Hashable, Array]], weights: Array
    ) -> Array:
        """Each row's pseudo-value, averaged over some draws of the columns."""
        rows, values = self._rows[weights[self._rows] > 0], np.zeros(len(weights))
        for columns in draws if len(rows) else ():
            ordered = {label: each[rows] for label, each in columns.items()}
            values[rows] += pseudo_values(
                kernel, ordered, weights[rows], self._order, self._rng, len(draws)
            )
        return values / len(draws)


def kernel_controls(plan: Plan, sources: Sources, project: Projector, outputs: int = 1) -> Controls:
    """Controls from a kernel for each set, the same for every output."""
    block = plan.whole
    complete, incomplete = sides = np.zeros((2, 1, *block.complete_side.shape))
    for m, (kernel, draws) in sources.items():
        for side, weights in zip(sides, (block.complete_side, block.incomplete_side), strict=True):
            side[0, 0, m] = project(kernel, draws, weights[0, m])
        sides[:, 0, 0, m] -= np.median(complete[0, 0, m, block.unweighted_side[0, m] > 0])
    return Controls(
        lambda block: block.among_all(complete[..., None, :]).repeat(outputs, axis=1),
        lambda block: block.among_all(incomplete).repeat(outputs, axis=1),
        np.zeros(plan.patterns.active.shape),
    )


def functions_by_set(plan: Plan) -> dict[int, tuple[tuple[Hashable, ...], Callable[..., Any]]]:
    """The key and function in ``controls=`` that each active set stands for."""
    by_columns = {frozenset(key): (key, f) for key, f in (plan.options.controls or {}).items()}
    labels, observed = plan.data.layout.labels, plan.patterns.observed[0]
    return {
        m: by_columns[frozenset(labels[i] for i in observed[m].nonzero()[0])]
        for m in plan.patterns.active[0].nonzero()[0]
    }


def user_controls(plan: Plan, order: int, outputs: int = 1) -> Controls:
    """Those of controls=, as kernels of this order."""
    sources: dict[int, Any] = {}
    for m, (key, function) in functions_by_set(plan).items():
        columns = plan.data.table.frame_of(key).items()
        sources[m] = function, [{label: values.to_numpy() for label, values in columns}]
    return kernel_controls(plan, sources, Projector(plan, order), outputs)
