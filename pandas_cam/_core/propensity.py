"""Inverse-probability weights for rows that are missing at random."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pandas_cam._core.census import Census, pattern_labels
from pandas_cam._core.linalg import drop_constants, inverse_root
from pandas_cam._core.rows import Table
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._typing import Array

# A weight this many times its side's average is extreme.
EXTREME_WEIGHT = 20
# Keeps weights finite when the model separates the rows.
_FLOOR = 1e-8


@dataclass(frozen=True)
class Propensity:
    # The rows that the model was fitted on.
    rows: Array
    near: Array
    far: Array
    # Each row's influence on the model's coefficients, (row, coefficient).
    influence: Array
    # How each side's log weight moves with those coefficients.
    near_slope: Array
    far_slope: Array
    notes: list[str]

    def adjust(self, near: Array, far: Array) -> Array:
        """Per-row influences, with what each row does through the fitted weights."""
        return near + far + (near @ self.near_slope + far @ self.far_slope) @ self.influence.T


def fit_propensity(table: Table, required: list[int], options: Options) -> Propensity | None:
    """A logistic model of being in the baseline. None when every row is."""
    labels = table.layout.labels
    real = np.ones(len(table), bool) if table.weights is None else table.weights > 0
    table = table.take(real.nonzero()[0])
    observed = ~np.isnan(table.chunk().values[:, : len(labels)])
    patterns = Census.of(observed).table()[0]
    gaps = patterns[~patterns.all(axis=1)]
    if len(gaps) > 1:
        raise CamError(
            "propensity supports one pattern of gaps, but these columns have "
            f"{len(gaps)}: {listing(pattern_labels(gaps, labels))}. Use helpers without gaps, "
            "and own columns that are missing together."
        )
    complete = np.asarray(observed[0, required].all(axis=0))
    if len(gaps) and complete.all():
        raise CamError(
            f"propensity needs helpers without gaps, but {listing(pattern_labels(gaps, labels))} "
            "has some. Leave it out of aux."
        )
    if complete.all() or not complete.any():
        return None

    assert table.covariates is not None
    weights = np.ones(len(table)) if table.weights is None else table.weights
    design = _orthonormal(table.covariates)
    chance = _logistic(complete, design, weights / weights.mean())
    near = weights * complete / chance
    far = weights if options.doubly_robust else weights * ~complete / (1 - chance)
    root = inverse_root((design.T * weights * chance * (1 - chance)) @ design)

    def for_all_rows(values: Array) -> Array:
        spread = np.zeros((len(real), *values.shape[1:]))
        spread[real] = values
        return spread

    score = design * (weights * (complete - chance))[:, None]
    return Propensity(
        rows=real,
        near=for_all_rows(near),
        far=for_all_rows(far),
        influence=for_all_rows(score @ root.T @ root),
        near_slope=for_all_rows(design * (chance - 1)[:, None]),
        far_slope=for_all_rows(design * (0.0 if options.doubly_robust else chance[:, None])),
        notes=_extremes(chance, complete, options),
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
        raise NotEstimableError(
            "The propensity columns tell complete from incomplete rows without fail, so no "
            "complete row can stand in for the others. Drop the column that decides it."
        )
    return np.clip(chance, _FLOOR, 1 - _FLOOR)


def _extremes(chance: Array, complete: Array, options: Options) -> list[str]:
    # Incomplete rows count too: a tiny chance there means that no complete row is like them.
    worst = complete.mean() / chance.min()
    if not options.doubly_robust:
        worst = max(worst, (1 - complete.mean()) / (1 - chance[~complete].max()))
    if worst <= EXTREME_WEIGHT:
        return []
    return [
        f"Extreme propensity weights: some rows call for over {EXTREME_WEIGHT} times the "
        "average weight. A few rows then carry the estimate, and the interval may be too "
        "narrow. Simplify the propensity model, or keep to rows that could have been complete."
    ]
