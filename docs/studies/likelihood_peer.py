"""The test bed's statistics by Gaussian maximum likelihood, and on rows without missing values."""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

_Z = norm.ppf(0.975)
_DRAWS = 100
Group = tuple[np.ndarray, np.ndarray]


def _groups(frame: pd.DataFrame) -> list[Group]:
    """Each pattern's columns, and its rows' values in them."""
    values = frame.to_numpy()
    patterns, ids = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    return [(seen, values[ids == i][:, seen]) for i, seen in enumerate(patterns) if seen.any()]


def gaussian_em(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance, by the textbook EM algorithm."""
    groups, mean, covariance = _groups(frame), frame.mean().to_numpy(), np.diag(frame.var())
    for _ in range(1000):
        filled, unexplained = [], 0.0
        for seen, rows in groups:
            slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
            filled.append(mean + (rows - mean[seen]) @ slopes)
            unexplained += len(rows) * (covariance - covariance[:, seen] @ slopes)
        rows, previous = np.vstack(filled), covariance
        mean, covariance = rows.mean(axis=0), np.cov(rows.T, bias=True) + unexplained / len(rows)
        if np.abs(covariance - previous).max() < 1e-7:
            break
    return mean, covariance


def filled_by_em(frame: pd.DataFrame, draws: int) -> np.ndarray:
    """So many draws (draw, row, column) of each row, from one normal model that is fitted by EM."""
    values = ((frame - frame.mean()) / frame.std()).to_numpy()
    missing, size = np.isnan(values), values.shape[1]
    patterns, ids = np.unique(missing, axis=0, return_inverse=True)
    lacking, mean, covariance = patterns[:, None] & patterns[..., None], 0.0, np.eye(size)
    for _ in range(300):
        precision, centred = np.linalg.inv(covariance), np.nan_to_num(values - mean)
        unknown = np.linalg.inv(np.where(lacking, precision, np.eye(size))) * lacking
        rows = mean + centred - (unknown[ids] @ (centred @ precision)[..., None])[..., 0]
        previous, mean = covariance, rows.mean(axis=0)
        covariance = np.cov(rows.T, bias=True) + np.average(unknown, 0, np.bincount(ids))
        if np.abs(covariance - previous).max() < 1e-5:
            break
    roots = np.linalg.cholesky(unknown + np.eye(size) * ~patterns[:, None]) * lacking
    noise = np.random.default_rng(0).normal(size=(len(rows), size, draws))
    return np.moveaxis(rows[..., None] + roots[ids] @ noise, -1, 0)


def _logistic(x: np.ndarray, outcome: np.ndarray) -> tuple[float, float]:
    """The slope, and its variance by the sandwich."""
    terms, slopes = np.array([np.ones(len(x)), x]), np.zeros(2)
    for _ in range(12):
        fitted = expit(slopes @ terms)
        bread = np.linalg.inv(terms * fitted * (1 - fitted) @ terms.T)
        scores = bread @ terms * (outcome - fitted)
        slopes = slopes + scores.sum(axis=1)
    return slopes[1], scores[1] @ scores[1]


def likelihood(frame: pd.DataFrame) -> np.ndarray:
    """The six statistics at the maximum of the likelihood.

    The logistic slope and the median are no parameters of the model. They are those of the rows,
    with each missing value replaced by its whole fitted distribution, as in imputation without end.
    """
    mean, covariance = gaussian_em(frame)
    rng, filled = np.random.default_rng(0), []
    for seen, rows in _groups(frame):
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
        unexplained = (covariance - covariance[:, seen] @ slopes)[:2, :2]
        noise = rng.multivariate_normal([0, 0], unexplained, (_DRAWS // 2, len(rows)))
        expected = (mean + (rows - mean[seen]) @ slopes)[:, :2]
        filled += [*(expected + noise), *(expected - noise)]
    (y, x), (yy, xy), xx = np.vstack(filled).T, covariance[0, :2], covariance[1, 1]
    logistic = _logistic(x, y > 0)[0]
    return np.array([mean[0], yy, xy / np.sqrt(xx * yy), xy / xx, logistic, np.median(y)])


def analyse(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The statistics of complete rows and their variances, none of which assumes normality."""
    size, u, v = len(y), (y - y.mean()) / y.std(), (x - x.mean()) / x.std()
    r, ratio = (u * v).mean(), y.std() / x.std()
    influences = [y, y.var() * u**2, u * v - r * (u**2 + v**2) / 2, ratio * v * (u - r * v)]
    values = [y.mean(), y.var(ddof=1), r, r * ratio]
    found = list(zip(values, np.var(influences, axis=1) / size, strict=True))
    low, middle, high = np.quantile(y, 0.5 + np.array([-1, 0, 1]) * _Z / (2 * np.sqrt(size)))
    # On ties the median's interval can have no width, which Rubin's rules cannot take.
    median = middle, max((high - low) / (2 * _Z), 1e-9) ** 2
    return np.array([*found, _logistic(x, y > 0), median])
