"""A blend's predictions for both sides, in which no baseline row has seen its own target."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pandas_cam._core.bends import Bends
from pandas_cam._core.blend import Blend
from pandas_cam._core.crossfit import FOLDS
from pandas_cam._core.linalg import divide
from pandas_cam._core.smoothers import Training
from pandas_cam._typing import Array

# A few dozen slopes from this many rows add under 1% to the residuals' variance.
MAX_TRAINING_ROWS = 5000
# Products grow as the square of the inputs, so only the best have them.
_MAX_PAIRED = 8
_BLOCK_ROWS = 4096
# A baseline row has little say in the prediction that it shares with this many.
_COMMON_ROWS = 20


# Takes the inputs, a target, the baseline's weights and the rows that want a prediction.
Predictor = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def _spread_out(values: Array, rows: Array) -> Array:
    """At most MAX_TRAINING_ROWS, evenly spaced in an order that ignores the frame's, and units."""
    if len(rows) <= MAX_TRAINING_ROWS:
        return rows
    own = values[:, rows]
    distance = (divide(own - own.mean(axis=1)[:, None], own.std(axis=1)[:, None]) ** 2).sum(axis=0)
    steps = np.linspace(0, len(rows) - 1, MAX_TRAINING_ROWS).round().astype(int)
    return rows[np.argsort(distance)[steps]]


def held_out(
    folds: Array | None, inputs: Array, target: Array, weights: Array, rows: Array
) -> tuple[Array, Array]:
    """Predictions for ``rows``, with NaN elsewhere; and the plain line's slopes."""
    trained = np.flatnonzero(weights)
    if folds is None:
        trained = _spread_out(np.vstack([inputs, target]), trained)
    own, response = inputs[:, trained], target[trained]
    if len(trained) < 2 or not np.ptp(response) or not np.ptp(own, axis=1).any():
        return np.where(np.isin(np.arange(len(target)), rows), 0.0, np.nan), np.zeros(len(inputs))
    training = Training(
        weights[trained] / weights[trained].mean(), None if folds is None else folds[trained]
    )
    paired = np.ones(len(inputs), bool)
    if len(inputs) > _MAX_PAIRED:
        strength = np.abs(divide(own @ (response - response.mean()), own.std(axis=1)))
        paired = strength > np.sort(strength)[-_MAX_PAIRED - 1] * (1 + 1e-9)
    bends = Bends(inputs[:, _spread_out(inputs, rows)], paired)
    blend, predicted = Blend(training, bends(own), response), np.full(len(target), np.nan)
    for start in range(0, len(rows), _BLOCK_ROWS):
        part = rows[start : start + _BLOCK_ROWS]
        predicted[part] = blend(bends(inputs[:, part]))
    predicted[trained] = blend.held_out
    return predicted, blend.slopes * bends.scale


def cross_fitted(
    predict: Predictor,
    folds: Array,
    inputs: Array,
    target: Array,
    weights: Array,
    rows: Array,
) -> tuple[Array, Array]:
    """The same with both sides in folds, so that they meet the same mix of fits."""
    predicted, slopes = np.full(len(target), np.nan), np.zeros(len(inputs))
    for fold in range(FOLDS):
        found, own = predict(inputs, target, weights * (folds != fold), rows)
        predicted, slopes = np.where(folds == fold, found, predicted), slopes + own / FOLDS
    # Ranks would magnify the folds' differences among rows that are the same to the model.
    alike = pd.DataFrame({"fit": predicted[rows], "known": weights[rows] > 0})
    groups = alike.groupby(list(inputs[:, rows]))
    common = groups["known"].transform("sum") >= _COMMON_ROWS
    predicted[rows] = groups["fit"].transform("mean").where(common, alike["fit"])
    return predicted, slopes
