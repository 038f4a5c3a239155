"""Where a missing feature lies, judged by baseline rows with a similar response and features.

A linear model misses a response that folds back on a feature, as y = sin x does. Nearest
neighbours catch that, and leave-one-out error decides how much of each to use.
"""

import numpy as np

from pandas_cam._cam.plan import Plan
from pandas_cam._engine.rows import canonical_order
from pandas_cam._smoothing.kernels import normal_density
from pandas_cam._smoothing.terms import Donors, Factor, Model
from pandas_cam._smoothing.validation import spaced
from pandas_cam._typing import Array

_NEIGHBOURS = (12, 48)
_PROBES = 40


def find_donors(plan: Plan, model: Model, noise: float) -> dict[Factor, Donors]:
    from scipy.optimize import nnls

    block, found = plan.whole, {}
    values, predicted = block.values[0], model.predictions(block)
    positions = values[model.columns] / model.bandwidth[:, None]
    order = canonical_order(values)
    for slot in plan.sets.active[0].nonzero()[0]:
        observed, weights = model.observed[slot], block.near[0, slot]
        donors = order[weights[order] > 0]
        if len(donors) <= _NEIGHBOURS[0] + 1 or not noise:
            continue
        space = [*positions[observed], values[model.response] / np.sqrt(noise)]
        if plan.sets.observed[0, slot].sum() > len(space):
            # Helpers have their say through the linear prediction.
            space += list(
                predicted[slot, ~observed] / np.sqrt(model.variance[slot, ~observed, None])
            )
        rows = ((weights > 0) | (block.far[0, slot] > 0)).nonzero()[0]
        candidates = _neighbour_shares(np.transpose(space), rows, donors, weights)
        for column in (~observed).nonzero()[0]:
            actual = positions[column, donors]
            probes = np.sort(actual)[spaced(len(actual), _PROBES)]
            kernels = model.kernel.evaluate(actual[:, None] - probes)
            guesses = [
                normal_density(
                    predicted[slot, column, donors, None] - probes, model.variance[slot, column]
                ),
                *(shares[donors] @ kernels for shares in candidates),
            ]
            mix = nnls(np.reshape(guesses, (len(guesses), -1)).T, kernels.ravel())[0]
            if mix[1:].any():
                shares = sum(
                    part * each for part, each in zip(mix[1:], candidates, strict=True) if part
                )
                found[column, slot] = Donors(mix[0], shares, actual)
    return found


def _neighbour_shares(space: Array, rows: Array, donors: Array, weights: Array) -> list[Array]:
    """A sparse (row, donor) matrix for each neighbourhood size. No row is its own donor."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    distance, which = KDTree(space[donors]).query(
        space[rows], min(_NEIGHBOURS[-1] + 2, len(donors))
    )
    matrices = []
    for count in _NEIGHBOURS:
        near, index = distance[:, : count + 2], which[:, : count + 2]
        # Shares fade to nothing at the edge, so it cannot matter which tied row comes last.
        fade = 1 + 1e-9 - (near / np.maximum(near[:, -1:], 1e-12)) ** 2
        shares = fade * weights[donors][index] * (donors[index] != rows[:, None])
        shares /= shares.sum(axis=1, keepdims=True)
        entries = np.repeat(rows, index.shape[1]), index.ravel()
        matrices.append(csr_array((shares.ravel(), entries), shape=(len(space), len(donors))))
    return matrices
