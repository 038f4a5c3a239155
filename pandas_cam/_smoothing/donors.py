"""Where a missing feature lies, judged by baseline rows with a similar response and features.

A linear model misses a response that folds back on a feature, as y = sin x does. Nearest
neighbours catch that, and leave-one-out error decides how much of each to use.
"""

import numpy as np

from pandas_cam._engine.rows import canonical_order
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.bandwidth.validation import spaced
from pandas_cam._smoothing.kernels import normal_density
from pandas_cam._smoothing.terms import Donors, Factor, Model
from pandas_cam._typing import Array

_NEIGHBOURS = (12, 48)
_PROBES = 40


def find_donors(plan: Plan, model: Model, noise: float) -> dict[Factor, Donors]:
    """For each missing feature, the mix of guesses that best gives its actual kernel."""
    from scipy.optimize import nnls

    block, by_factor = plan.whole, {}
    values, predicted = block.values[0], model.predictions(block)
    positions = values[model.columns] / model.bandwidth[:, None]
    order = canonical_order(values)
    for m in plan.patterns.active[0].nonzero()[0]:
        observed, weights = model.observed[m], block.complete_side[0, m]
        donors = order[weights[order] > 0]
        if len(donors) <= _NEIGHBOURS[0] + 1 or not noise or observed.all():
            continue
        space = [*positions[observed], values[model.response] / np.sqrt(noise)]
        if plan.patterns.observed[0, m].sum() > len(space):
            # Auxiliary variables have their say through the linear prediction.
            space += list(
                predicted[m, :-1][~observed] / np.sqrt(model.variance[m, ~observed, None])
            )
        rows = ((weights > 0) | (block.incomplete_side[0, m] > 0)).nonzero()[0]
        candidates = _neighbour_shares(np.transpose(space), rows, donors, weights)
        for column in (~observed).nonzero()[0]:
            actual = positions[column, donors]
            probes = np.sort(actual)[spaced(len(actual), _PROBES)]
            kernels = model.kernel.evaluate(actual[:, None] - probes)
            guesses = [
                normal_density(
                    predicted[m, column, donors, None] - probes, model.variance[m, column]
                ),
                *(shares[donors] @ kernels for shares in candidates),
            ]
            mix = nnls(np.reshape(guesses, (len(guesses), -1)).T, kernels.ravel())[0]
            if mix[1:].any():
                shares = sum(
                    part * each for part, each in zip(mix[1:], candidates, strict=True) if part
                )
                by_factor[column, m] = Donors(mix[0], shares, actual)
    return by_factor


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
