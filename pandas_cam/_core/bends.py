"""The features of the flexible model. None depends on a column's units, origin or direction."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._core.linalg import divide
from pandas_cam._typing import Array

# Cosines of a column's rank. Their sizes fall as those of a smooth curve's do.
_WAVES = np.arange(1, 6)
_WAVE_SIZES = _WAVES**-1.5
# Under a ridge, a smaller feature is one that needs more evidence.
_VALUE_SIZE, _PRODUCT_SIZE = 0.3, 0.15


class Designs(NamedTuple):
    """Each is (feature, row)."""

    lines: Array
    curves: Array
    surface: Array


class Bends:
    """Learns each input's scale and ranks from a sample (input, row) of both sides."""

    def __init__(self, sample: Array, paired: Array) -> None:
        """Only the ``paired`` inputs get products with each other."""
        self._centre, self.scale = sample.mean(axis=1), divide(1.0, sample.std(axis=1))
        self._ranks = {}
        for position, column in enumerate(sample):
            values, counts = np.unique(column, return_counts=True)
            if len(values) > 2:
                self._ranks[position] = values, (counts.cumsum() - counts / 2) / len(column)
        scores = self._scores(sample)[2]
        self._score_centre = scores.mean(axis=1)
        self._score_scale = divide(1.0, scores.std(axis=1))
        bent = np.isin(np.arange(len(sample)), list(self._ranks))
        self._pairs = np.triu(np.outer(paired, paired) & ~np.diag(~bent)).nonzero()

    def _scores(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The standardised inputs, the ranks of those with over two values, and normal scores."""
        values = (inputs - self._centre[:, None]) * self.scale[:, None]
        ranks, scores = np.empty((len(self._ranks), inputs.shape[1])), values.copy()
        for out, (position, knots) in zip(ranks, self._ranks.items(), strict=True):
            out[:] = np.interp(inputs[position], *knots)
            scores[position] = ndtri(out)
        return values, ranks, scores

    def __call__(self, inputs: Array) -> Designs:
        values, ranks, scores = self._scores(inputs)
        scores = (scores - self._score_centre[:, None]) * self._score_scale[:, None]
        waves = np.cos(np.pi * _WAVES[:, None, None] * ranks) * _WAVE_SIZES[:, None, None]
        waves, (left, right) = waves.reshape(-1, inputs.shape[1]), self._pairs
        # A square has twice the variance of a product.
        sizes = _PRODUCT_SIZE * np.where(left == right, np.sqrt(0.5), 1.0)[:, None]
        return Designs(
            values,
            np.concatenate([_VALUE_SIZE * values, scores, waves]),
            np.concatenate([values, waves, sizes * scores[left] * scores[right]]),
        )
