"""A quantile's controls: P(below it | prediction) under a Gaussian copula, safe from skew."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._core.blocks import Block
from pandas_cam._core.controls import Controls
from pandas_cam._core.linalg import divide
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import Regressions
from pandas_cam._typing import Array

_MAX_CORRELATION = 0.998


@dataclass(frozen=True)
class Copula:
    """Each slot's line (slot, row) through the column's normal scores, and the noise about it."""

    fits: Regressions
    line: Array
    noise: Array
    # The line's slope in the prediction, as if that were normal.
    rate: Array
    # The normal scores (1, row) of each active slot's predictions.
    scores: dict[int, Array]

    @classmethod
    def fitted(cls, plan: Plan, fits: Regressions, column: Array) -> "Copula":
        block = plan.whole
        predicted = fits.tied(block)[0, :, 0]
        line, noise = np.zeros_like(predicted), np.ones((len(predicted), 1))
        rate, scores = np.zeros_like(noise), {}
        for slot in plan.sets.active[0].nonzero()[0]:
            near = block.near[0, slot] > 0
            rows = near | (block.far[0, slot] > 0)
            line[slot, rows] = _normal_scores(predicted[slot, rows])
            scores[slot] = line[[slot]]
            pair = line[slot, near], _normal_scores(column[near])
            covariance = np.cov(pair, aweights=block.near[0, slot, near], bias=True)
            spread = np.sqrt(covariance[0, 0] * covariance[1, 1]) * (np.ptp(pair, axis=1).min() > 0)
            correlation = np.clip(
                divide(covariance[0, 1], spread), -_MAX_CORRELATION, _MAX_CORRELATION
            )
            line[slot] *= correlation
            noise[slot] = np.sqrt(1 - correlation**2)
            rate[slot] = divide(correlation, predicted[slot, rows].std())
        return cls(fits, line, noise, rate, scores)

    def on_near_rows(self, plan: Plan) -> "Copula":
        """With the predictions' scores standardised where the column's are, if the sides differ."""
        near = plan.whole.near[0]
        shares = divide(near, near.sum(axis=1, keepdims=True))
        centred = self.line - (self.line * shares).sum(axis=1, keepdims=True)
        variance = (centred**2 * shares).sum(axis=1, keepdims=True)
        stretch = np.sqrt(divide(1 - self.noise**2, variance))
        return replace(self, line=centred * stretch, rate=self.rate * stretch)

    def __call__(self, levels: Array) -> Controls:
        """The controls for "below the quantile at these levels", for each level."""

        def distance(block: Block) -> Array:
            return ((ndtri(levels)[:, None, None] - self.line[:, block.span]) / self.noise)[None]

        def derivative(block: Block, predicted: Array, change: Array, side: int) -> Array:
            density = np.exp(-0.5 * distance(block) ** 2) / np.sqrt(2 * np.pi)
            return -density * self.rate / self.noise * change[:, None, :, 0]

        return Controls(
            lambda block, *_: ndtr(distance(block)),
            self.fits.rank,
            self.fits,
            derivative,
            ranked=True,
        )


def _normal_scores(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - counts / 2) / len(values))[which]
