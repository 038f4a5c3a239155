"""All that is settled before a statistic is computed, and the ways to sum over its rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, inner
from pandas_cam._engine.rows import Rows, Total
from pandas_cam._engine.sufficient import quartic_rows, sufficient_rows
from pandas_cam._numerics.summaries import add
from pandas_cam._options import Options
from pandas_cam._plan.blocks import Block, Blocker
from pandas_cam._plan.data import Data, Diagnostics
from pandas_cam._plan.patterns import Patterns
from pandas_cam._response_model.weights import ResponseModel
from pandas_cam._variance.design import Design


class Products(NamedTuple):
    """Sums over the complete rows, for their weights w and some variables x less their origin."""

    # Σ w and Σ w², by cell.
    weight: Array
    squared_weight: Array
    # Σ w x by (cell, variable), and Σ w x x′.
    sums: Array
    products: Array

    @property
    def effective_rows(self) -> Array:
        """Kish's (Σ w)² / Σ w²."""
        return divide(self.weight**2, self.squared_weight)


@dataclass(frozen=True)
class Plan:
    data: Data
    patterns: Patterns
    # None if the chances of being complete are constant.
    response: ResponseModel | None
    options: Options
    diagnostics: Diagnostics
    # The plan with only the weights that the caller asked for, if this one has others.
    complete_cases: "Plan | None" = None

    def total(self, summarise: Callable[[Block], Any], degree: int = 0) -> Any:
        """Add up a summary over all blocks. It may go to Dask workers, so it must hold no plan.

        A ``degree`` of 2 or 4 promises that the summary is such a polynomial in the variables, and
        sums only what ``Block.counted`` gives. It may then run on sufficient statistics.
        """
        return self._total(summarise, self._fewest_rows(degree), complete_only=False)

    def complete_total(self, summarise: Callable[[Block], Any], degree: int = 0) -> Any:
        """The same for a summary to which incomplete rows add nothing, so that it may skip them."""
        return self._total(summarise, self._fewest_rows(degree), complete_only=True)

    def repeatedly(self, prepare: Callable[[Block], tuple[Array, ...]]) -> Total:
        """For an iteration over arrays from the complete rows. See ``Rows.repeatedly``."""
        blocker = self.blocker
        return self.data.rows.repeatedly(lambda c: [*map(prepare, blocker.by_side(c, True))])

    def complete_products(self, variables: Sequence[int]) -> Products:
        """Weighted sums over the complete rows, of these variables less ``Data.origin``."""

        def summarise(block: Block) -> Products:
            values, weights = block.values[:, variables], block.counted(block.baseline)
            return Products(
                weights.sum(axis=1),
                inner(weights, block.baseline),
                apply(values, weights),
                cross(values * weights[:, None], values),
            )

        return self.complete_total(summarise, degree=2)

    @cached_property
    def whole(self) -> Block:
        """All the rows as one block, for rows in memory."""
        return self.blocker.whole(self.data.rows.only_chunk or self.data.table.chunk())

    @cached_property
    def blocker(self) -> Blocker:
        return Blocker(self.data, self.patterns, self.response)

    @property
    def weighted(self) -> bool:
        """Whether a row can have a weight other than 0 and 1."""
        return self.options.weights is not None or self.response is not None

    @property
    def for_fitting(self) -> "Plan":
        """The plan for the outcome model, which AIPW fits without the response model's weights."""
        augmented = self.response is not None and self.response.augmented
        return replace(self, response=None) if augmented else self

    @property
    def rows_are_units(self) -> bool:
        """Whether a variance is a plain sum over rows. Weights on both sides count as a design."""
        one_sided = self.response is None or self.response.augmented
        return self.data.rows.design.independent and one_sided

    @cached_property
    def real_rows(self) -> Array:
        """Which rows in memory take any part."""
        if self.response is not None:
            return self.response.inputs.weights(self.whole.chunk)[0] > 0
        return np.asarray(self.whole.seen[0, : len(self.data.layout.labels)].any(axis=0))

    def design(self, parameters: Array | int = 1, design: Design | None = None) -> Design:
        """The rows' design, or a variant with the same labels, fitted to the complete rows."""
        rows = self.patterns.n_complete[:, None].astype(float)
        return (design or self.data.rows.design).fitted(rows, parameters, self.data.counts)

    def keep(self, sets: Array) -> "Plan":
        """The plan with only these (cell, set)."""
        active = self.patterns.active & sets
        if (active == self.patterns.active).all():
            return self
        return replace(self, patterns=replace(self.patterns, active=active))

    def with_data(self, data: Data | None = None, **changes: Any) -> "Plan":
        return replace(self, data=replace(data or self.data, **changes))

    def _fewest_rows(self, degree: int) -> Rows:
        rows, columns = self.data.rows, len(self.data.layout.labels)
        if degree == 4 and not self.weighted:
            return quartic_rows(rows, columns) or rows
        if degree == 2 and self.response is None and (few := sufficient_rows(rows, columns)):
            return few.weighted
        return rows

    def _total(self, summarise: Callable[[Block], Any], rows: Rows, complete_only: bool) -> Any:
        blocker = self.blocker

        def over(blocks: Iterable[Block]) -> Any:
            wanted = (block for block in blocks if block.has_complete or not complete_only)
            return reduce(add, map(summarise, wanted), None)

        if rows is self.data.rows and rows.only_chunk is not None:
            return over(self._kept_blocks)
        return rows.total(lambda chunk: over(blocker.by_side(chunk, complete_only)))

    @cached_property
    def _kept_blocks(self) -> list[Block]:
        """Those of a lone chunk. With pooled patterns, it pays even then to part the sides."""
        chunk = self.data.rows.only_chunk
        assert chunk is not None
        return (
            list(self.blocker.by_side(chunk))
            if self.patterns.pooled or (self.patterns.pool and chunk.cells > 1)
            else [self.whole]
        )
