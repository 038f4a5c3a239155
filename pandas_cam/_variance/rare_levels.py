"""The allowance for a regression's independent rows, of which a level may have few."""

import numpy as np

from pandas_cam._engine.linalg import ALONE, divide, inner
from pandas_cam._typing import Array
from pandas_cam._variance.design import Fit
from pandas_cam._variance.few_units import NOTHING_LEFT


def row_sums(fit: Fit) -> Array:
    """Sums (kind, cell, output) that add up over blocks, for ``row_allowance``."""
    leverage = np.einsum("gpn,gpn->gn", fit.terms, fit.terms) * fit.weights
    alone, left = leverage > ALONE, 1 - leverage
    variance = fit.loadings @ fit.terms
    variance *= fit.weights[:, None]
    variance *= variance
    seen = variance * (left * ~alone)[:, None]
    borrowed = (variance * alone[:, None]).sum(axis=-1) if alone.any() else np.zeros(seen.shape[:2])
    return np.array([variance.sum(axis=-1), seen.sum(axis=-1), borrowed, inner(variance, seen)])


def row_allowance(sums: Array) -> tuple[Array, Array, Array]:
    """Degrees of freedom, a factor for the standard error, and which outputs rest on one row.

    It takes rows that share leverage to weigh alike, which is exact for the mean of a level.
    """
    truth, seen, borrowed, square = sums
    df = divide((seen + borrowed) ** 2, square, fill=np.inf)
    return df, np.sqrt(divide(truth, seen + borrowed, fill=1.0)), borrowed > NOTHING_LEFT * truth
