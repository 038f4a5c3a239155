"""The order in which gaps are taken to arise, so that each depends only on what came before.

Variables with the same gaps go together, as a *layer*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.linalg import divide
from pandas_cam._typing import Array

# A layer is nested in another if it is observed under a tenth as often where that one is missing.
_NESTED = 0.1
# That says nothing unless so many rows would have it by chance; none does with a chance under 1%.
_EXPECTED_ROWS = 5


class Step(NamedTuple):
    """A layer whose gaps get a model: one of its variables, and the variables before it."""

    variable: int
    earlier: Array


def steps_to(
    seen: Array, counts: Array, required: list[int], named: Array, links: Callable[[], Array]
) -> list[Step]:
    """The steps by which a row comes to observe the ``required`` variables.

    ``seen`` is (variable, pattern), with these counts. ``links`` gives the χ² for a link between
    each variable and each other one's being observed.

    A layer comes before those with more gaps. It also comes before one with fewer, unless it is
    nested in that one, if it has a ``named`` variable or else says more about the other's gaps
    than the other says about its own.
    """
    first: dict[bytes, int] = {}
    layer_of = np.array([first.setdefault(row.tobytes(), i) for i, row in enumerate(seen)])
    layers = sorted(
        (i for i in first.values() if not seen[i].all()), key=lambda i: -(seen[i] @ counts)
    )
    nested = _nesting(seen, counts)
    wanted = set(layer_of[required].tolist())

    def jumps(late: int, layer: int) -> bool:
        if late in wanted or nested[late, layer] or (seen[late] <= seen[layer]).all():
            return False
        own, other = layer_of == late, layer_of == layer
        return named[own].any() or links()[own, layer].max() > links()[other, late].max()

    before: dict[int, list[int]] = {}
    for position, layer in reversed(list(enumerate(layers))):
        if layer in wanted:
            before[layer] = layers[:position] + [
                i for i in layers[position + 1 :] if jumps(i, layer)
            ]
            # No row without such a layer can stand for the others, so it needs a model of its own.
            wanted |= {i for i in layers[:position] if nested[layer, i]}

    steps, earlier = [], np.asarray(seen.all(axis=1))
    for layer in reversed(before):
        earlier = earlier | np.isin(layer_of, before[layer])
        steps.append(Step(layer, earlier))
    return steps


def _nesting(seen: Array, counts: Array) -> Array:
    """Whether each variable is all but never observed without each other one."""
    counted = seen * counts.astype(float)
    both, alone = counted @ seen.T, counted @ ~seen.T
    expected = divide(both, seen @ counts) * (~seen @ counts)
    return (alone < _NESTED * expected) & (expected >= _EXPECTED_ROWS)
