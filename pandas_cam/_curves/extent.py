"""The range and spread of a curve's columns."""

from dataclasses import dataclass

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.condense import condense
from pandas_cam._core.linalg import divide
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import Chunk, Layout, Rows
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


def observed_range(rows: Rows, layout: Layout, columns: list[int]) -> tuple[Range, Array]:
    """Each column's range and number of values."""

    def summarise(chunk: Chunk) -> tuple[Range, Array]:
        values = chunk.values[0, columns]
        if chunk.repeats is None:
            return Range.of(values), np.count_nonzero(values == values, axis=1)
        return Range.of(values[:, chunk.repeats == 0]), (values == values) @ chunk.repeats

    return (condense(rows, len(layout.labels)) or rows).total(summarise)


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
    if not block.has_far:
        return block.values[0, columns], block.base[0]
    rows = (block.base[0] > 0).nonzero()[0] if block.has_near else np.arange(0)
    return block.values[0].take(rows, axis=1)[columns], block.base[0, rows]


def measure(plan: Plan, columns: list[int]) -> Extent:
    def summarise(block: Block) -> tuple[Range, Range, Array, float, float]:
        values, base = block.values[0, columns], block.base[0]
        weights = block.counted(base)
        real = np.ones(len(base), bool) if block.repeats is None else block.repeats == 0
        # Gaps are zeros here, which is the mean and so inside the range.
        observed, baseline = Range.of(values[:, real]), Range.of(values[:, real & (base > 0)])
        return observed, baseline, (values * weights) @ values.T, weights.sum(), weights @ base

    observed, baseline, products, weight, squares = plan.condensed.total(summarise)
    covariance = divide(products * weight, weight**2 - squares)
    return Extent(observed, baseline, covariance, weight**2 / squares)
