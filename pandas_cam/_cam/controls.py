"""A statistic's controls φ_m, as functions of what the working model predicts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array

NEAR, FAR = 0, 1


def _flat(block: Block, predicted: Array, change: Array, side: int) -> Array:
    return np.zeros(())


@dataclass(frozen=True)
class Controls:
    """Controls are (cell, output, slot, row), and predictions (cell, slot, target, row)."""

    # The controls on one side, given the predictions.
    values: Callable[[Block, Array, int], Array]
    # The slopes of each (cell, slot) that the baseline's own parameters do not account for.
    rank: Array
    fits: Regressions | None = None
    # Their derivative along a change in the predictions, which is the third argument.
    derivative: Callable[[Block, Array, Array, int], Array] = _flat
    # What a near row does to them by moving the baseline's estimate, per unit of weight.
    through_baseline: Callable[[Block, Array], Array] | None = None
    # Coefficients (cell, target, variable) at which they vanish; their scale is measured from here.
    origin: Array | float = 0.0
    # Whether they are least-squares predictions of the influence, on its own scale.
    regression: Array | bool = False
    # Whether they are linear in the predictions, or quadratic, or depend on their ranks alone.
    linear: bool = False
    quadratic: bool = False
    ranked: bool = False
    # Whether a single far row can outweigh all the near ones, as under a log link.
    long_tailed: bool = False

    def predict(self, block: Block) -> Array:
        return np.zeros(()) if self.fits is None else self.fits.predict(block)


def linear_controls(fits: Regressions, loadings: Array | None = None) -> Controls:
    """The predictions themselves, or combinations (cell, output, target) of them."""

    def combine(values: Array) -> Array:
        return (values if loadings is None else loadings[:, None] @ values).swapaxes(1, 2)

    return Controls(
        lambda block, predicted, side: combine(predicted),
        fits.rank,
        fits,
        lambda block, predicted, change, side: combine(change),
        regression=True,
        linear=True,
    )


def quadratic_controls(fits: Regressions, function: Callable[[Array, int], Array]) -> Controls:
    """``function(predicted, side)``, for which a central difference is the exact derivative."""

    def derivative(block: Block, predicted: Array, change: Array, side: int) -> Array:
        return (function(predicted + change, side) - function(predicted - change, side)) / 2

    return Controls(
        lambda block, predicted, side: function(predicted, side),
        fits.rank,
        fits,
        derivative,
        quadratic=True,
    )
