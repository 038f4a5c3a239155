"""Populations, six missingness mechanisms and six statistics, on which methods are compared.

The six real populations follow from a rule that sees no result. Take the data sets in the order of
`real_columns.py`, each with its column of median skewness as y and that column's four auxiliary
variables as x, a, b and c. Keep the first six whose columns are linearly independent, since mice
refuses to impute the others.
"""

from collections.abc import Callable
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd
import real_columns
import statsmodels.api as sm
from common import SMOKE, Rng, equicorrelated
from scipy.special import expit
from scipy.stats import rankdata

COLUMNS = ["y", "x", "a", "b", "c"]
SIMULATED = ["Gaussian", "Curved"]
STATISTICS = ["mean", "var", "corr", "OLS slope", "logistic slope", "median"]
RHO = 0.6
# The simulated populations' true values come from so many rows, and are good to 0.001.
_TRUTH_ROWS = 20_000 if SMOKE else 8_000_000


@cache
def real_populations() -> dict[str, pd.DataFrame]:
    typical = (list(real_columns.populations(*data))[1] for data in real_columns.data_sets())
    independent = (each for each in typical if np.linalg.eigvalsh(each[1].corr())[0] > 0.001)
    return dict(islice(independent, 1 if SMOKE else 6))


@cache
def _real_rows(population: str) -> pd.DataFrame:
    rows = real_populations()[population]
    return ((rows - rows.mean()) / rows.std(ddof=0)).set_axis(COLUMNS, axis=1)


def draw(population: str, rows: int, rng: Rng) -> pd.DataFrame:
    """Rows without missing values. Every column has mean 0 and variance 1 in the population."""
    if population not in SIMULATED:
        real = _real_rows(population)
        return real.iloc[rng.integers(len(real), size=rows)].reset_index(drop=True)
    frame = equicorrelated(rng, rows, COLUMNS, RHO)
    if population == "Curved":
        frame["y"] = (frame["y"] + 0.4 * (frame["a"] ** 2 - 1)) / np.sqrt(1.32)
        frame["x"] = (np.exp(frame["x"] / 2 - 1 / 8) - 1) / np.sqrt(np.exp(1 / 4) - 1)
    return frame


def full_data(frame: pd.DataFrame) -> np.ndarray:
    """The six statistics of rows without missing values."""
    y, x = frame["y"].to_numpy(), frame["x"].to_numpy()
    logistic = sm.Logit(y > 0, sm.add_constant(x)).fit(disp=0).params[1]
    slope = np.cov(y, x)[0, 1] / x.var(ddof=1)
    return np.array([y.mean(), y.var(), np.corrcoef(y, x)[0, 1], slope, logistic, np.median(y)])


@cache
def truth(population: str) -> np.ndarray:
    if population not in SIMULATED:
        return full_data(_real_rows(population))
    values = full_data(draw(population, _TRUTH_ROWS, np.random.default_rng(0)))
    values[:2] = 0, 1
    if population == "Gaussian":
        values[[2, 3, 5]] = RHO, RHO, 0
    return values


Scores = dict[str, np.ndarray]
Chance = Callable[[np.ndarray | float], np.ndarray]


def _scattered(z: Scores, happens: Chance, rng: Rng) -> Scores:
    return {name: happens(0.4 if name == "y" else 0.2) for name in COLUMNS}


def _one_pattern(z: Scores, happens: Chance, rng: Rng) -> Scores:
    return {"y": happens(expit(z["a"] - 0.3))}


def _driven(z: Scores, happens: Chance, rng: Rng) -> Scores:
    own = {"y": happens(expit(z["a"] - 0.5)), "x": happens(expit(-0.7 * z["a"] - 1.5))}
    return own | {name: happens(0.15) for name in "bc"}


def _incomplete_driver(z: Scores, happens: Chance, rng: Rng) -> Scores:
    missing = {name: happens(0.15) for name in "abc"}
    return missing | {
        "y": happens(expit(z["a"] * ~missing["a"] + 0.5 * z["b"] * ~missing["b"] - 0.5))
    }


def _dropout(z: Scores, happens: Chance, rng: Rng) -> Scores:
    missing = {"a": happens(0.0)}
    for previous, name in zip("abcx", "bcxy", strict=True):
        missing[name] = missing[previous] | happens(expit(0.8 * z[previous] - 2))
    return missing


def _by_pattern(z: Scores, happens: Chance, rng: Rng) -> Scores:
    patterns = ["y", "x", "a", "yb", "xc", "ya"]
    given = rng.integers(len(patterns), size=len(z["y"]))
    missing = {name: happens(0.0) for name in COLUMNS}
    for position, pattern in enumerate(patterns):
        total = sum(z[name] for name in COLUMNS if name not in pattern)
        lost = (given == position) & happens(expit(0.3 + total / np.std(total)))
        missing |= {name: missing[name] | lost for name in pattern}
    return missing


KINDS = {
    "scattered": _scattered,
    "one pattern": _one_pattern,
    "driven": _driven,
    "incomplete driver": _incomplete_driver,
    "dropout": _dropout,
    "by pattern": _by_pattern,
}


def sample(population: str, kind: str, seed: int, rows: int = 1000) -> pd.DataFrame:
    """One frame with missing values. Every method gets the same one for the same seed."""
    rng = np.random.default_rng(seed)
    frame = draw(population, rows, rng)
    ranks = rankdata(frame.to_numpy(), axis=0)
    z = dict(zip(COLUMNS, ((ranks - ranks.mean(axis=0)) / ranks.std(axis=0)).T, strict=True))
    missing = KINDS[kind](z, lambda chance: rng.random(rows) < chance, rng)
    return frame.assign(**{name: frame[name].mask(lost) for name, lost in missing.items()})
