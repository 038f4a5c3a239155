"""One normal distribution of some variables, fitted by maximum likelihood to incomplete rows.

Everything is a matrix of raw second moments of (1, variables), which holds the means too. Arrays
begin with (model, pattern), since several models are fitted at once.
"""

import numpy as np
import pandas as pd

from pandas_cam._engine.census import distinct
from pandas_cam._numerics.linalg import cross, divide, outer
from pandas_cam._typing import Array

# Added to the standardised variances, so that collinear variables need no special case.
_RIDGE = 1e-9
# Any model gives valid controls, so one that is slow to converge is used as it stands.
_TOLERANCE, _MAX_STEPS = 1e-8, 200


def conditionals(moments: Array, seen: Array) -> tuple[Array, Array]:
    """By pattern: the matrix that takes a row to its expected values, and their covariance."""
    by_pattern, identity = moments[:, None], np.eye(seen.shape[-1])
    observed = np.where(outer(seen, seen), by_pattern, identity)
    slopes = np.linalg.solve(observed, by_pattern * seen[..., None]).swapaxes(-1, -2)
    fill = np.where(seen[..., None], identity, slopes)
    return fill, (by_pattern - fill @ by_pattern) * outer(~seen, ~seen)


def maximum_likelihood(products: Array, seen: Array) -> Array:
    """From each pattern's sums of products, for standardised variables that are 0 where missing.

    This is Rubin's monotone EM. With the variables in order of their missing values, each is
    regressed on the earlier ones among the rows that reach it. So only what is missing before a
    row's last value is filled in, and dropout takes a single step.
    """
    models, _, size = seen.shape
    weight = products[..., :1, :1]
    order = np.argsort((weight[..., 0] * ~seen).sum(axis=(0, 1)), kind="stable")
    seen, products = seen[..., order], products[..., order, :][..., order]
    depth = size - seen[..., ::-1].argmax(axis=-1)
    depths = np.unique(depth)
    reaches = (depth[:, None] >= depths[:, None]).astype(float)
    rows_of = depths.searchsorted(np.arange(size), "right"), np.arange(size)

    moments, ridge = np.tile(np.eye(size), (models, 1, 1)), _RIDGE * np.eye(size)
    moving = np.arange(models)
    for _ in range(_MAX_STEPS):
        fill, unknown = conditionals(moments[moving], seen[moving])
        expected = fill @ products[moving] @ fill.swapaxes(-1, -2) + weight[moving] * unknown
        sums = reaches[moving] @ expected.reshape(len(moving), -1, size**2)
        sums = sums.reshape(len(moving), -1, size, size)
        factors = np.linalg.cholesky(divide(sums, sums[..., :1, :1]) + ridge)
        # Row j of an inverse Cholesky factor is variable j's standardised residual.
        root = np.linalg.inv(np.linalg.inv(factors)[:, *rows_of])
        previous, moments[moving] = moments[moving], root @ root.swapaxes(1, 2)
        moving = moving[np.abs(moments[moving] - previous).max(axis=(1, 2)) > _TOLERANCE]
        if not len(moving):
            break
    back = np.argsort(order)
    return moments[:, back][..., back]


def expected_values(values: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    """Values (variable, row) with their conditional means in place of the zeros not ``seen``.

    Also gives the mean conditional covariance, under weights that total 1.
    """
    scale = np.sqrt(divide(values**2 @ weights, seen @ weights))
    values = np.vstack([np.ones(len(weights)), divide(values, scale[:, None])])
    patterns, ids = distinct(np.vstack([values[0] > 0, seen | (scale == 0)[:, None]]))
    members = pd.Series(ids).groupby(ids).indices
    patterns = patterns[None, list(members)]
    products = np.array([cross(values[:, r] * weights[r], values[:, r]) for r in members.values()])
    (fill,), (unknown,) = conditionals(maximum_likelihood(products[None], patterns), patterns)
    for rows, matrix in zip(members.values(), fill, strict=True):
        values[:, rows] = matrix @ values[:, rows]
    covariance = np.tensordot(products[:, 0, 0], unknown, 1)[1:, 1:] * outer(scale, scale)
    return values[1:] * scale[:, None], covariance
