"""Linear binning onto a regular lattice."""

import math
from collections.abc import Sequence

import numpy as np

from pandas_cam._typing import Array


def linear_bin(
    positions: Sequence[Array], shape: Sequence[int], weights: Sequence[Array]
) -> list[Array]:
    """Share each weight among the nodes around its position, given in units of nodes."""
    size = math.prod(shape)
    corner: Array | int = 0
    shares: list[tuple[int, Array | None]] = [(0, None)]
    for position, nodes in zip(positions, shape, strict=True):
        below = position.astype(np.intp)
        upper = position - below
        corner = corner * nodes + below
        shares = [
            (offset * nodes + step, part if share is None else share * part)
            for offset, share in shares
            for step, part in enumerate((1 - upper, upper))
        ]
    binned = []
    for weight in weights:
        counts = np.zeros(size)
        for offset, share in shares:
            np.add.at(counts[offset:], corner, share * weight)
        binned.append(counts.reshape(shape))
    return binned
