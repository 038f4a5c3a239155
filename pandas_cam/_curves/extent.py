"""The range and spread of a curve's columns."""

from dataclasses import dataclass

import numpy as np

from pandas_cam._core.linalg import divide
from pandas_cam._core.plan import Block, Plan
from pandas_cam._core.rows import Chunk, Rows
from pandas_cam._typing import Array


@dataclass(frozen=True)
class Range:
    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Range":
        """The range of each row of ``values``, ignoring NaN."""
        low = np.fmin.reduce(values, axis=1, initial=np.inf)
        return cls(low, np.fmax.reduce(values, axis=1, initial=-np.inf))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def observed_range(rows: Rows, columns: list[int]) -> tuple[Range, Array]:
    """Each column's range and number of values."""

    def summarise(chunk: Chunk) -> tuple[Range, Array]:
        values = chunk.values[0, columns]
        return Range.of(values), np.count_nonzero(values == values, axis=1)

    return rows.total(summarise)


@dataclass(frozen=True)
class Extent:
    """Measured from the baseline mean."""

    observed: Range
    baseline: Range
    covariance: Array
    # Kish's effective number of baseline rows.
    rows: float

    @property
    def spread(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def baseline_rows(block: Block, columns: list[int]) -> tuple[Array, Array]:
    """The baseline's centred values (column, row) and weights."""
    rows = (block.base[0] > 0).nonzero()[0]
    return block.values[0].take(rows, axis=1)[columns], block.base[0].take(rows)


def measure(plan: Plan, columns: list[int]) -> Extent:
    def summarise(block: Block) -> tuple[Range, Range, Array, float, float]:
        values, weights = baseline_rows(block, columns)
        # Gaps are zeros here, which is the mean and so inside the range.
        observed = Range.of(block.values[0, columns])
        products = (values * weights) @ values.T
        return observed, Range.of(values), products, weights.sum(), float(weights @ weights)

    observed, baseline, products, weight, squares = plan.total(summarise)
    covariance = divide(products * weight, weight**2 - squares)
    return Extent(observed, baseline, covariance, weight**2 / squares)
