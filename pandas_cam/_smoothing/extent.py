"""The range and spread of a curve's columns."""

from dataclasses import dataclass

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.condense import unweighted
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.ranges import Range, Scatter
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._typing import Array


def observed_range(rows: Rows, layout: Layout, columns: list[int]) -> tuple[Range, Array]:
    """Each column's range and number of values."""

    def summarise(chunk: Chunk) -> Scatter:
        return Scatter.of(chunk.values[0, columns], chunk.repeats)

    found = unweighted(rows, len(layout.labels)).total(summarise)
    return found.ends, found.count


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
