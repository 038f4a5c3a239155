"""Variance from rows of a kind that no complete row represents, which no residual can show."""

import numpy as np

from pandas_cam._cam.baseline import Baseline
from pandas_cam._cam.contrasts import Contrasts
from pandas_cam._cam.moments import tally
from pandas_cam._numerics.linalg import divide, inner, outer
from pandas_cam._plan.plan import Plan
from pandas_cam._typing import Array


def unseen_covariance(
    plan: Plan,
    baseline: Baseline,
    contrasts: Contrasts,
    gamma: Array,
    estimate: Array,
) -> Array:
    """By (cell, output, output). It vanishes with the correction."""
    controls, moments = contrasts.controls, contrasts.moments
    gain = moments.gain(gamma)
    covariance = np.zeros((*gain.shape, gain.shape[-1]))
    if not plan.options.method.small_sample or not gain.any():
        return covariance
    if plan.data.winsorised:
        # The truth may lie anywhere up to the line's own step, but no further than the gain.
        unclipped = plan.with_data(rows=plan.data.rows.mapped(lambda part: part.unclipped()))
        contrast = tally(unclipped, controls, baseline).contrast
        withheld = inner(gamma, contrast - moments.contrast).clip(-np.sqrt(gain), np.sqrt(gain))
        covariance += outer(withheld, withheld)
    rows = moments.effective_rows
    if np.any(baseline.is_share):
        trusted = divide(gain, moments.variance) * baseline.is_share
        covariance += _summing_to_zero(trusted * _misjudged(rows, baseline.value, estimate))
    return covariance


def _misjudged(rows: Array, baseline: Array, estimate: Array) -> Array:
    """A share's variance from half a wrong row among those that a perfect judge calls 1, and 0.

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
