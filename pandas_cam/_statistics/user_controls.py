"""Controls that are U-statistics of a function of the rows, such as the caller's own φ_m."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from pandas_cam._cam.controls import Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.rows import canonical_order
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions
from pandas_cam._statistics.tuples import Kernel, pseudo_values, row_slopes
from pandas_cam._typing import Array

Sources = Mapping[int, tuple[Kernel, Mapping[Hashable, Array]]]


class Projector:
    """Computes pseudo-values on any subset of the rows, in an order that ignores the frame's."""

    def __init__(self, plan: Plan, order: int) -> None:
        self._order = order
        self._rows = canonical_order(plan.table.chunk().values[0])
        self._rng = np.random.default_rng(plan.options.seed)

    def __call__(
        self, kernel: Kernel, columns: Mapping[Hashable, Array], weights: Array, along: Any = ...
    ) -> Array:
        """Each row's pseudo-value, or its slope ``along`` one of the columns."""
        rows, values = self._rows[weights[self._rows] > 0], np.zeros(len(weights))
        given = kernel, {label: v[rows] for label, v in columns.items()}, weights[rows], self._order
        values[rows] = (
            pseudo_values(*given, self._rng) if along is ... else row_slopes(*given, along)
        )
        return values


def kernel_controls(plan: Plan, sources: Sources, project: Projector, outputs: int = 1) -> Controls:
    """Controls from a kernel and its columns for each slot, the same for every output."""
    block = plan.whole
    sides = np.zeros((2, 1, *block.near.shape))
    for slot, (kernel, columns) in sources.items():
        for side, weights in enumerate((block.near, block.far)):
            sides[side, 0, 0, slot] = project(kernel, columns, weights[0, slot])
        sides[:, 0, 0, slot] -= np.median(sides[0, 0, 0, slot, block.near[0, slot] > 0])
    return Controls(
        lambda block, predicted, side: sides[side][..., block.span].repeat(outputs, axis=1),
        np.zeros(plan.sets.index.shape),
    )


def functions_by_slot(plan: Plan) -> dict[int, tuple[tuple[Hashable, ...], Callable[..., Any]]]:
    """The key and function in ``controls=`` that each active slot stands for."""
    by_columns = {frozenset(key): (key, f) for key, f in (plan.options.controls or {}).items()}
    labels, observed = plan.layout.labels, plan.sets.observed[0]
    return {
        slot: by_columns[frozenset(labels[i] for i in observed[slot].nonzero()[0])]
        for slot in plan.sets.active[0].nonzero()[0]
    }


def user_controls(plan: Plan, order: int, outputs: int = 1) -> Controls:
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
    return kernel_controls(plan, sources, Projector(plan, order), outputs)


def choose_controls(
    plan: Plan, build: Callable[[Regressions], Controls], order: int = 1
) -> tuple[Plan, Controls]:
    """The caller's controls, or else those built from predictions of the own columns."""
    if plan.options.controls is not None:
        return plan, user_controls(plan, order)
    plan, fits = fit_regressions(plan, plan.layout.own)
    return plan, build(fits)
