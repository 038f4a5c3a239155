"""Variance from rows of a kind that the baseline has not met, which no residual can show."""

from dataclasses import replace

import numpy as np

from pandas_cam._cam.contrasts import Moments, tally
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import divide, inner, outer
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline


def unseen_covariance(
    plan: Plan,
    baseline: Baseline,
    controls: Controls,
    moments: Moments,
    gamma: Array,
    estimate: Array,
) -> Array:
    """By (cell, output, output). It vanishes with the correction."""
    gain = moments.gain(gamma)
    covariance = np.zeros((*gain.shape, gain.shape[-1]))
    if plan.options.classic or not gain.any():
        return covariance
    if plan.clipped:
        # The truth may lie anywhere up to the line's own step, but no further than the gain.
        unclipped = replace(plan, rows=plan.rows.mapped(lambda part: part.unclipped()))
        contrast = tally(unclipped, baseline.linearised, controls).contrast
        withheld = inner(gamma, contrast - moments.contrast).clip(-np.sqrt(gain), np.sqrt(gain))
        covariance += outer(withheld, withheld)
    rows = divide(moments.near.weight[..., 0] ** 2, moments.near.pairs[..., 0, 0])
    if np.any(baseline.is_share):
        trusted = divide(gain, moments.variance) * baseline.is_share
        covariance += _summing_to_zero(trusted * _misjudged(rows, baseline.value, estimate))
    if plan.options.flexible:
        # One row unrelated to its prediction, whose residual has twice the variance of that.
        unrelated = divide(2 * gain, rows) * np.logical_not(baseline.is_share)
        covariance += unrelated[..., None] * np.eye(gain.shape[-1])
    return covariance


def _misjudged(rows: Array, baseline: Array, estimate: Array) -> Array:
    """A share's variance from half a wrong row among those that a perfect helper calls 1, and 0.

    Each verdict's share of all rows is the estimate, and its share of n rows is the baseline.
    """
    shares, counts = np.array([estimate, 1 - estimate]), rows * np.array([baseline, 1 - baseline])
    counts = np.maximum(counts, 1.0)
    return (shares**2 / (counts * (counts + 1))).sum(axis=0) / 2


def _summing_to_zero(variances: Array) -> Array:
    """A covariance with about this diagonal. A row that leaves one category enters another."""
    size = variances.shape[-1]
    if size == 1:
        return variances[..., None]
    shares = divide(variances, variances.sum(axis=-1, keepdims=True))
    return (variances[..., None] * np.eye(size) - outer(variances, shares)) * size / (size - 1)
