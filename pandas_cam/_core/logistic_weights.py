"""Inverse-probability weights for one pattern of gaps, from the logistic model that was named."""

import warnings

import numpy as np
from scipy.special import expit

from pandas_cam._core.linalg import drop_constants, inverse_root
from pandas_cam._core.reweighting import Reweighting, extreme_weights
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array

# Keeps weights finite when the model separates the rows.
_FLOOR = 1e-8
SEPARATED = (
    "The propensity columns tell complete from incomplete rows without fail, so no complete row "
    "can stand in for the others. Drop the column that decides it."
)


def logistic_weights(
    complete: Array, covariates: Array, weights: Array, columns: Array, doubly_robust: bool
) -> Reweighting:
    design = _orthonormal(covariates)
    chance = _logistic(complete, design, weights / weights.mean())
    root = inverse_root((design.T * weights * chance * (1 - chance)) @ design)
    # Incomplete rows count too: a tiny chance there means that no complete row is like them.
    worst = complete.mean() / chance.min()
    if not doubly_robust:
        worst = max(worst, (1 - complete.mean()) / (1 - chance[~complete].max()))
    return Reweighting(
        near=weights * complete / chance,
        far=weights if doubly_robust else weights * ~complete / (1 - chance),
        columns=columns,
        influence=design * (weights * (complete - chance))[:, None] @ root.T @ root,
        near_slope=design * (chance - 1)[:, None],
        far_slope=None if doubly_robust else design * chance[:, None],
        notes=extreme_weights(worst, "propensity"),
    )


def _orthonormal(covariates: Array) -> Array:
    """An intercept and uncorrelated columns that span the covariates."""
    centred = covariates - covariates[0]
    squares = (centred**2).sum(axis=0)
    centred -= centred.mean(axis=0)
    root = inverse_root(drop_constants(centred.T @ centred, squares))
    scaled = centred @ root[root.any(axis=1)].T * np.sqrt(len(centred))
    return np.column_stack([np.ones(len(scaled)), scaled])


def _logistic(complete: Array, design: Array, weights: Array) -> Array:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    # Separation is reported below, in words that suit this use.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        fit = GLM(complete.astype(float), design, Binomial(), var_weights=weights).fit()
    chance = expit(design @ fit.params)
    if np.abs(chance - complete).max() < 1e-4:
        raise NotEstimableError(SEPARATED)
    return np.clip(chance, _FLOOR, 1 - _FLOOR)
