"""Means, shares and ratios; variances, covariances and correlations."""

from collections.abc import Callable, Hashable

import numpy as np

from pandas_cam._arrays import Array, diagonal, divide, outer
from pandas_cam._contract import (
    Estimate,
    Everyone,
    Fisher,
    Input,
    Levels,
    LogOfVariance,
    Number,
    OfCovariance,
    OfMeans,
    Report,
    Statistic,
    Transform,
    Wilson,
    unit_product,
)

_OFF_DIAGONAL = np.array([[0.0, 0.5], [0.5, 0.0]])


class Mean(OfMeans):
    finds_shares = merges_auxiliary = True

    def __init__(self, column: Hashable, *more: Input) -> None:
        super().__init__("mean", [Number(column), *more])

    def unit(self, units: list[str]) -> str:
        return units[0]


class Proportions(OfMeans):
    """Each share is the mean of an indicator, with its own γ. They are then scaled to sum to 1."""

    scale, shaped_by_data = Wilson(), True

    def __init__(self, *columns: Hashable) -> None:
        self.indicators = Levels(*columns)
        super().__init__("proportions", [self.indicators])
        self.transform = Transform(scaled_to_one, in_place=True)

    def prepare(self, everyone: Everyone) -> None:
        self.axis = self.indicators.axis


def scaled_to_one(shares: Array, together: Array | float = 1.0) -> tuple[Array, Array]:
    """Each over the total of those that go ``together`` with it, and the Jacobian."""
    # Only a fixed γ can make a share negative.
    shares = np.maximum(shares, 0.0)
    total = (shares[:, None] * together).sum(axis=-1)
    shares = divide(shares, total)
    return shares, divide(np.eye(shares.shape[1]) - shares[..., None] * together, total[..., None])


class Ratio(OfMeans):
    """It is R + mean(y − R x)/mean(x), for the complete rows' R. Both means are corrected."""

    def __init__(self, y: Hashable, x: Hashable) -> None:
        super().__init__("ratio", [Number(y), Number(x)])
        self.transform = Transform(_ratio_and_denominator)

    def unit(self, units: list[str]) -> str:
        return "" if len(set(units)) == 1 else unit_product(units, [1, -1])

    def combinations(self, means: Array) -> Array:
        return np.eye(2) - divide(*means.T)[:, None, None] * np.eye(2, k=1)

    def finish(self, estimate: Estimate) -> Report:
        report, undefined = estimate.first().report(), estimate.cc_value[:, 1:] == 0
        near_zero = (np.abs(estimate.value) <= estimate.margin)[:, 1:]
        if (near_zero & ~np.isnan(report.fields["estimate"])).any():
            report.notes.append(
                f"The mean of {self.columns[1]!r} cannot be told from zero, so the ratio has no "
                "bounds and its interval is too short (or NaN, if that mean is zero). Compare the "
                "two means, or divide by a column that keeps one sign."
            )
        report.blank(undefined)
        return report


def _ratio_and_denominator(means: Array) -> tuple[Array, Array]:
    y, x = means.T
    jacobian = np.tile(np.eye(2), (len(x), 1, 1))
    jacobian[:, 0] = divide(np.column_stack([x, -y]), x[:, None] ** 2)
    return np.column_stack([divide(y, x), x]), jacobian


class Variance(OfCovariance):
    scale = LogOfVariance()

    def __init__(self, column: Hashable, name: str = "var") -> None:
        super().__init__(name, [Number(column)])

    def value(self, covariance: Array) -> tuple[Array, Array]:
        return covariance[:, 0], np.ones_like(covariance)

    def unit(self, units: list[str]) -> str:
        return unit_product(units[:1], [2])


class StandardDeviation(Variance):
    scale = LogOfVariance(root=2)

    def __init__(self, column: Hashable) -> None:
        super().__init__(column, "std")

    def rescaled(self, value: Array) -> tuple[Array, Array]:
        # Only a fixed γ can make a variance negative.
        root = np.sqrt(np.where(value < 0, np.nan, value))
        return root, divide(0.5, root)

    def unit(self, units: list[str]) -> str:
        return units[0]


class Covariance(OfCovariance):
    def __init__(self, x: Hashable, y: Hashable) -> None:
        super().__init__("cov", [Number(x), Number(y)])

    def value(self, covariance: Array) -> tuple[Array, Array]:
        return covariance[:, 0, 1:], np.broadcast_to(_OFF_DIAGONAL, covariance.shape)

    def unit(self, units: list[str]) -> str:
        return unit_product(units[:1], [2]) if len(set(units)) == 1 else unit_product(units, [1, 1])


class Correlation(OfCovariance):
    scale = Fisher()

    def __init__(self, x: Hashable, y: Hashable) -> None:
        super().__init__("corr", [Number(x), Number(y)])
        self.title = "correlation"

    def value(self, covariance: Array) -> tuple[Array, Array]:
        scale = divide(1.0, np.sqrt(diagonal(covariance)))
        scales = outer(scale, scale)
        value = np.clip((covariance * scales)[:, 0, 1:], -1.0, 1.0)
        gradient = (_OFF_DIAGONAL - 0.5 * value[..., None] * np.eye(2)) * scales
        varies = scales[:, 0, 1:] > 0
        return np.where(varies, value, np.nan), gradient * varies[..., None]


def matrix_entry(kind: Callable[..., Statistic], x: Hashable, y: Hashable) -> Statistic:
    """One entry of a matrix, from its pair of columns. The matrix's other columns help."""
    entry = kind(x, y)
    name = entry.name
    if x == y and name == "cov":
        entry = Variance(x)
    entry.attrs["statistic"], entry.uses_siblings = name, x != y or name == "cov"
    return entry
