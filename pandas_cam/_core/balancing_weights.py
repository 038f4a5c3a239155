"""Weights for any pattern of gaps, as a product of one logistic model for each step.

Each model is fitted among the rows that passed the steps before it. Its coefficients make the
weighted rows that pass have the means of the weighted rows that arrive (Tan, 2020). So a mean is
right if either these models or a linear one of the column hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pandas_cam._core.gap_order import Step
from pandas_cam._core.linalg import MAX_LEVERAGE, divide
from pandas_cam._core.logistic_weights import SEPARATED
from pandas_cam._core.newton import newton
from pandas_cam._core.reweighting import Reweighting, extreme_weights
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array

# So many rows on either side do not fall apart by chance.
_ROWS_TO_SEPARATE = 10
_ODD_SHARE = 0.05


class _Fit(NamedTuple):
    design: Array
    # Each row's odds of failing the step, and minus their slope in the linear predictor.
    odds: Array
    rate: Array
    information: Array
    # The largest weight that the rows call for, beside the average.
    worst: float


def balancing_weights(
    values: Array,
    steps: Sequence[Step],
    weights: Array,
    columns: Array,
    *,
    bends: Array,
    doubly_robust: bool,
) -> Reweighting:
    """For variables (variable, row), of which those marked in ``bends`` enter flexibly."""
    current = weights / weights.mean()
    fits: list[_Fit] = []
    scores, slopes, leverage = [], [], np.zeros(len(weights))
    for seen, earlier in steps:
        at_risk = current > 0
        if seen[at_risk].all():
            continue
        design = _design(values[earlier], bends[earlier], at_risk)
        fit = _fit(design, seen, current, strict=not bends.any())
        if not fits:
            # The rows that fail the first step can stand for all rows too.
            others = weights * ~seen * (1 + divide(1.0, fit.odds))
            others_slope = design * divide(fit.rate, fit.odds * (1 + fit.odds))
        fits.append(fit)
        scores.append(design * current * (seen * (1 + fit.odds) - 1))
        slopes.append(design * -fit.rate / (1 + fit.odds))
        pull = np.linalg.solve(fit.information, design) * design
        leverage += pull.sum(axis=0) * current * seen * fit.rate
        current = current * seen * (1 + fit.odds)

    # A step's equations move with the coefficients of the steps before it.
    ends = np.cumsum([len(fit.design) for fit in fits])
    jacobian, near_slope = np.zeros((ends[-1], ends[-1])), np.concatenate(slopes).T
    for fit, score, end in zip(fits, scores, ends, strict=True):
        start = end - len(score)
        jacobian[start:end, :start] = -score @ near_slope[:, :start]
        jacobian[start:end, start:end] = fit.information
    inverse, far_slope = np.linalg.inv(jacobian), None
    if not doubly_robust:
        far_slope = np.pad(others_slope, ((0, len(inverse) - len(others_slope)), (0, 0))).T
    return Reweighting(
        near=current * weights.mean(),
        far=weights if doubly_robust else others,
        columns=columns,
        influence=np.concatenate(scores).T @ inverse.T,
        near_slope=near_slope,
        far_slope=far_slope,
        leverage=np.minimum(leverage, MAX_LEVERAGE),
        prior=(inverse * np.concatenate([_prior(len(fit.design)) for fit in fits])).T,
        notes=extreme_weights(max(fit.worst for fit in fits), "propensity"),
    )


def _design(values: Array, bends: Array, rows: Array) -> Array:
    """A constant, the variables with 0 in their gaps, and where those are; 0 outside ``rows``."""
    from scipy.stats import rankdata

    features, gaps = [rows * 1.0], {}
    for variable, bent in zip(values, bends, strict=True):
        known = rows & ~np.isnan(variable)
        gaps[known.tobytes()] = known
        own = variable[known]
        if not len(own) or (low := own.min()) == (high := own.max()):
            continue
        # A step from one of two values to the other counts as one standard deviation does.
        if ((own == low) | (own == high)).all():
            parts = [(own == high) - np.mean(own == high)]
        else:
            ranks = _standardised(rankdata(own)) if bent else own
            parts = [_standardised(own), *([ranks, ranks**2 - 1] if bent else [])]
        for part in parts:
            features.append(np.zeros(len(rows)))
            features[-1][known] = part
    lacking = [rows & ~known for known in gaps.values()]
    return np.array(features + [each for each in lacking if each.any()])


def _standardised(values: Array) -> Array:
    centred = values - values.mean()
    return centred / centred.std()


def _prior(size: int) -> Array:
    """A standard normal prior on each slope keeps it finite where the two sides do not overlap."""
    return np.append(0.0, np.ones(size - 1))


def _fit(design: Array, seen: Array, weights: Array, strict: bool) -> _Fit:
    staying, prior, rows = weights * seen, _prior(len(design)), weights > 0
    share = staying.sum() / weights.sum()
    # The weights level off at √n times their average, which vanishes as a bias (Ionides, 2008).
    bound = np.sqrt(rows.sum()) / max(share, 1e-12)

    def odds(slopes: Array) -> tuple[Array, Array]:
        part = expit(-slopes @ design - np.log(bound))
        return bound * part, bound * part * (1 - part)

    def equations(slopes: Array) -> tuple[Array, Array]:
        against, rate = odds(slopes)
        imbalance = design @ (staying * (1 + against) - weights) - prior * slopes
        return imbalance, design * (staying * rate) @ design.T + np.diag(prior)

    start = (1 - prior) * np.log(max(share, 1e-12) / (1 - share))
    if not share or (slopes := newton(equations, start)) is None:
        raise NotEstimableError(SEPARATED)
    predictor = slopes @ design
    passed, failed = predictor[rows & seen], predictor[rows & ~seen]
    if (
        strict
        and min(len(passed), len(failed)) >= _ROWS_TO_SEPARATE
        and passed.min() > failed.max()
    ):
        raise NotEstimableError(SEPARATED)
    # A few odd rows with gaps cannot move the estimate far, but one heavy complete row can.
    least = min(passed.min(), np.quantile(predictor[rows], _ODD_SHARE))
    worst = share / max(expit(least), 1e-12)
    return _Fit(design, *odds(slopes), equations(slopes)[1], worst)
