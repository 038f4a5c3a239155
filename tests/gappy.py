"""Frames whose gaps depend on observed values, and a literal Gaussian EM to check against."""

import numpy as np
from scipy.special import expit
from support import gaussian

KINDS = ["one pattern", "gappy driver", "dropout", "by pattern"]


def with_gaps(full, kind, seed=1):
    """Gaps at random in the columns y, x, a and b."""
    rng, z = np.random.default_rng(seed), (full - full.mean()) / full.std()

    def happens(logit):
        return rng.random(len(full)) < expit(logit)

    if kind == "one pattern":
        gaps = {"y": happens(z["a"])}
    elif kind == "gappy driver":
        gaps = {"a": happens(-1.7), "x": happens(-2.0)}
        gaps["y"] = happens(z["a"] * ~gaps["a"] + 0.5 * z["b"] - 0.5)
    elif kind == "dropout":
        gaps = {"b": happens(0.8 * z["a"] - 1.5)}
        gaps["x"] = gaps["b"] | happens(0.8 * z["b"] - 1.5)
        gaps["y"] = gaps["x"] | happens(0.8 * z["x"] - 1.5)
    else:
        given = rng.integers(3, size=len(full))
        gaps = {
            c: (given == i) & happens(z.drop(columns=c).mean(axis=1) + 1)
            for i, c in enumerate("yxa")
        }
    return full.assign(**{column: full[column].mask(lost) for column, lost in gaps.items()})


def at_random(kind, rows=600, seed=0):
    return with_gaps(gaussian(rows, seed), kind, seed + 1)


def literal_em(frame, weights=None):
    """The mean and covariance by the textbook algorithm, one pattern at a time."""
    values, seen = frame.to_numpy(), frame.notna().to_numpy()
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights)
    mean, covariance = np.zeros(frame.shape[1]), np.eye(frame.shape[1])
    for _ in range(150):
        filled, rest = values.copy(), 0.0
        for pattern in np.unique(seen, axis=0):
            rows = (seen == pattern).all(axis=1)
            slopes = np.linalg.solve(covariance[pattern][:, pattern], covariance[pattern])
            filled[rows] = mean + (values[rows][:, pattern] - mean[pattern]) @ slopes
            rest += weights[rows].sum() * (covariance - covariance[:, pattern] @ slopes)
        mean = np.average(filled, axis=0, weights=weights)
        covariance = np.cov(filled.T, aweights=weights, bias=True) + rest / weights.sum()
    return mean, covariance
