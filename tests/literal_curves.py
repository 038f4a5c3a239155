"""The curves' formulas as plain loops over points and rows."""

import numpy as np
from scipy.stats import norm

KERNELS = {
    "gaussian": norm.pdf,
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "box": lambda u: 0.5 * (np.abs(u) <= 1),
}


def kernel_weights(rows, point, bandwidth, kernel):
    weights = np.ones(len(rows))
    for column, value in point.items():
        weights *= KERNELS[kernel]((rows[column].to_numpy() - value) / bandwidth[column])
        weights /= bandwidth[column]
    return weights


def split(frame, features):
    """The complete rows, and (observed columns, rows) for each pattern with 20 rows or more."""
    groups = frame.groupby([frame[column].notna() for column in features])
    patterns = [
        ([c for c, seen in zip(features, key, strict=True) if seen], rows) for key, rows in groups
    ]
    others = [
        (seen, rows) for seen, rows in patterns if len(seen) < len(features) and len(rows) >= 20
    ]
    return frame.dropna(), others


def classic_density(frame, points, bandwidth, kernel):
    """The estimate, the baseline and its standard error at each point."""
    complete, others = split(frame, list(points))
    found = []
    for _, point in points.iterrows():
        terms = kernel_weights(complete, point, bandwidth, kernel)
        estimate = baseline = terms.mean()
        for seen, rows in (pattern for pattern in others if pattern[0]):
            near, far = (
                kernel_weights(r, point[seen], bandwidth, kernel) for r in (complete, rows)
            )
            if near.sum() + far.sum() > 0:
                gamma = len(rows) * baseline / (near.sum() + far.sum())
                estimate -= gamma * (near.mean() - far.mean())
        found.append((estimate, baseline, terms.std(ddof=1) / np.sqrt(len(terms))))
    return np.transpose(found)


def classic_regression(frame, response, points, bandwidth, kernel):
    """The estimate and the baseline at each point."""
    complete, others = split(frame.dropna(subset=response), list(points))

    def local(rows, point):
        weights = kernel_weights(rows, point, bandwidth, kernel)
        mean = np.average(rows[response], weights=weights)
        return mean, np.average((rows[response] - mean) ** 2, weights=weights)

    found = []
    for _, point in points.iterrows():
        baseline, variance = local(complete, point)
        estimate = baseline
        for seen, rows in others:
            (near, marginal), (far, _) = local(complete, point[seen]), local(rows, point[seen])
            share = len(rows) / (len(rows) + len(complete))
            estimate -= share * min(variance / marginal, 1) * (near - far)
        found.append((estimate, baseline))
    return np.transpose(found)
