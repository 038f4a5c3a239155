"""The order in which gaps are taken to arise, so that each depends only on what came before.

Variables with the same gaps go together, as a *layer*.
"""

from typing import NamedTuple

import numpy as np

from pandas_cam._core.linalg import count_shared, divide
from pandas_cam._typing import Array

# A layer is nested in another if it is observed under a tenth as often where that one is missing.
_NESTED = 0.1
# That says nothing unless so many rows would have it by chance; none does with a chance under 1%.
_EXPECTED_ROWS = 5


class Step(NamedTuple):
    """A layer whose gaps get a model: the rows that observe it, and the variables before it."""

    seen: Array
    earlier: Array


def steps_to(values: Array, required: list[int], named: Array) -> list[Step]:
    """The steps by which a row comes to observe the ``required`` variables of (variable, row).

    A layer comes before those with more gaps. It also comes before one with fewer, unless it is
    nested in that one, if it has a ``named`` variable or else says more about the other's gaps
    than the other says about its own.
    """
    seen = ~np.isnan(values)
    first: dict[bytes, int] = {}
    layer_of = np.array([first.setdefault(row.tobytes(), i) for i, row in enumerate(seen)])
    layers = sorted((i for i in first.values() if not seen[i].all()), key=lambda i: -seen[i].sum())
    nested = _nesting(seen)
    wanted = set(layer_of[required].tolist())

    def jumps(late: int, layer: int) -> bool:
        if late in wanted or nested[late, layer] or (seen[late] <= seen[layer]).all():
            return False
        own, other = values[layer_of == late], values[layer_of == layer]
        return named[layer_of == late].any() or _link(own, seen[layer]) > _link(other, seen[late])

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
        steps.append(Step(seen[layer], earlier))
    return steps


def _nesting(seen: Array) -> Array:
    """Whether each variable is all but never observed without each other one."""
    both, alone = count_shared(seen, seen.T), count_shared(seen, ~seen.T)
    expected = divide(both, seen.sum(axis=1)) * (~seen).sum(axis=1)
    return (alone < _NESTED * expected) & (expected >= _EXPECTED_ROWS)


def _link(values: Array, observed: Array) -> float:
    """The largest χ² for a link between one of a layer's variables and another's being observed."""
    rows = ~np.isnan(values[0])
    own, other = (
        v - v.mean(axis=-1, keepdims=True) for v in (values[:, rows], observed[rows] * 1.0)
    )
    return divide((own @ other) ** 2, (own**2).sum(axis=1) * (other**2).mean()).max()
