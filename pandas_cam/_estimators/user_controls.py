"""Controls that are U-statistics of a function of the rows, such as the caller's own φ_m."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.correction import Controls
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import canonical_order
from pandas_cam._estimators.tuples import Kernel, pseudo_values
from pandas_cam._typing import Array

Sources = Mapping[int, tuple[Kernel, Mapping[Hashable, Array]]]


class Projector:
    """Computes pseudo-values on any subset of the rows, in an order that ignores the frame's."""

    def __init__(self, plan: Plan, order: int) -> None:
        self._order = order
        self._rows = canonical_order(plan.table.chunk().values[0])
        self._rng = np.random.default_rng(plan.options.seed)

    def __call__(self, kernel: Kernel, columns: Mapping[Hashable, Array], weights: Array) -> Array:
        rows = self._rows[weights[self._rows] > 0]
        chosen = {label: values[rows] for label, values in columns.items()}
        values = np.zeros(len(weights))
        values[rows] = pseudo_values(kernel, chosen, weights[rows], self._order, self._rng)
        return values


def kernel_controls(plan: Plan, sources: Sources, project: Projector, rank: Array) -> Controls:
    """Controls from a kernel and its columns for each slot."""
    block = plan.whole
    near, far = np.zeros((2, 1, *block.near.shape))
    for slot, (kernel, columns) in sources.items():
        near[0, 0, slot] = project(kernel, columns, block.near[0, slot])
        far[0, 0, slot] = project(kernel, columns, block.far[0, slot])
        origin = np.median(near[0, 0, slot, block.near[0, slot] > 0])
        near[0, 0, slot] -= origin
        far[0, 0, slot] -= origin

    def values(block: Block) -> tuple[Array, Array]:
        return near[..., block.span], far[..., block.span]

    return Controls(values, rank)


def functions_by_slot(plan: Plan) -> dict[int, tuple[tuple[Hashable, ...], Callable[..., Any]]]:
    """The key and function in ``controls=`` that each active slot stands for."""
    by_columns = {frozenset(key): (key, f) for key, f in (plan.options.controls or {}).items()}
    labels, observed = plan.layout.labels, plan.sets.observed[0]
    return {
        slot: by_columns[frozenset(labels[i] for i in observed[slot].nonzero()[0])]
        for slot in plan.sets.active[0].nonzero()[0]
    }


def user_controls(plan: Plan, order: int) -> Controls:
    table, layout = plan.table, plan.layout

    def column(label: Hashable) -> Array:
        position = layout.labels.index(label)
        if layout.kinds[position] in ("number", "boolean"):
            return np.asarray(table.arrays[position][:], float)
        assert table.frame is not None
        return table.frame.iloc[:, position].to_numpy()

    sources = {
        slot: (function, {label: column(label) for label in key})
        for slot, (key, function) in functions_by_slot(plan).items()
    }
    return kernel_controls(plan, sources, Projector(plan, order), np.zeros(plan.sets.index.shape))
