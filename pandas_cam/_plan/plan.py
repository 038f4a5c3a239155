"""All that is settled before a statistic is computed, and the ways to sum over its rows."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, apply, cross, divide, inner
from pandas_cam._engine.rows import Chunk, Layout, Rows, Variable
from pandas_cam._engine.sufficient import sufficient_rows
from pandas_cam._engine.table import Table
from pandas_cam._options import Options
from pandas_cam._plan.blocks import Block, Blocker
from pandas_cam._plan.guards import WildValues
from pandas_cam._plan.patterns import Patterns
from pandas_cam._response_model.weights import ResponseModel
from pandas_cam._summaries import Range, Scatter, Total, add
from pandas_cam._variance.design import Counts, Design

Summarise = Callable[[Block], Any]


@dataclass(frozen=True)
class Data:
    """Arrays and ranges are by (cell, variable), for the variables that the frame gave."""

    rows: Rows
    layout: Layout
    # The complete rows' weighted means, and their total sampling weight (cell).
    means: Array
    complete_weight: Array
    # The range on the rows that have the analysis variables, and the spread on all rows.
    complete_range: Range
    scatter: Scatter
    # What a survey design has counted.
    counts: Counts | None
    # Whether some long tail was winsorised. The rows then keep their original values too.
    winsorised: bool = False
    # Whether the variables include a learner's predictions.
    cross_fitted: bool = False
    # The features (cell, set, variable) that are near copies of others on the complete rows alone.
    strays: Array = field(default_factory=lambda: np.zeros((1, 1, 0), bool))

    @property
    def left_out(self) -> Array:
        """The ``strays`` among all the variables."""
        added = len(self.layout.variables) - self.strays.shape[-1]
        return np.pad(self.strays, ((0, 0), (0, 0), (0, added)))

    @property
    def origin(self) -> Array:
        """What blocks measure each variable from, so that a column near 1e9 keeps its digits.

        For a variable that was added later it is 0, and not the mean.
        """
        added = len(self.layout.variables) - self.means.shape[1]
        return np.pad(self.means, ((0, 0), (0, added))) if added else self.means

    @property
    def table(self) -> Table:
        """The rows, for a statistic that needs all of them in memory."""
        assert isinstance(self.rows, Table)
        return self.rows

    def extend(self, variables: Sequence[Variable], arrays: Sequence[Any]) -> Self:
        """With more variables, for rows in memory."""
        rows = self.table.extend(variables, arrays)
        return replace(self, rows=rows, layout=self.layout.extend(variables))

    def derive(self, variables: Sequence[Variable], compute: Callable[[Chunk], Array]) -> Self:
        """With more variables, for any rows. Which are NaN must depend on a row's pattern alone."""
        if not variables:
            return self
        rows = self.rows.mapped(lambda part: part.derive(variables, compute))
        return replace(self, rows=rows, layout=self.layout.extend(variables))


class Diagnostics(NamedTuple):
    # The cells that get no estimate, because their complete rows are too few.
    too_few: Array
    # The cells of a batch that need another response model than the rest, and so wait for one.
    postponed: Array
    wild: dict[Hashable, WildValues]
    # The names of the terms that the search added to each model, once for every cell.
    terms: dict[str, list[str]]
    # The search's test (cell) that the chances are constant, where it found them not to be.
    pvalue: Array
    # Why the incomplete rows cannot be used, if it is not just their number.
    reason: str = ""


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

    def total(self, summarise: Summarise, quadratic: bool = False, complete: bool = False) -> Any:
        """Add up a summary over all blocks. It may go to Dask workers, so it must hold no plan.

        A ``quadratic`` summary is such a polynomial in the variables, and sums only what
        ``Block.counted`` gives. It may then run on sufficient statistics. One of the ``complete``
        rows promises that the others add nothing, so that they may be skipped.
        """
        rows, blocker = self.data.rows, self.blocker

        def over(blocks: Iterable[Block]) -> Any:
            wanted = (block for block in blocks if block.has_complete or not complete)
            return reduce(add, map(summarise, wanted), None)

        if rows.only_chunk is not None:
            return over(self._kept_blocks)
        if quadratic and self.response is None:
            few = sufficient_rows(rows, len(self.data.layout.labels))
            rows = rows if few is None else few.weighted
        return rows.total(lambda chunk: over(blocker.by_side(chunk, complete)))

    def complete_total(self, summarise: Summarise) -> Any:
        return self.total(summarise, complete=True)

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

        return self.total(summarise, quadratic=True, complete=True)

    @cached_property
    def whole(self) -> Block:
        """All the rows as one block, for rows in memory."""
        return self.blocker.whole(self.data.rows.only_chunk or self.data.table.chunk())

    @cached_property
    def blocker(self) -> Blocker:
        return Blocker(self.data.layout, self.data.origin, self.patterns, self.response)

    @property
    def weighted(self) -> bool:
        """Whether a row can have a weight other than 0 and 1."""
        return self.options.weighted or self.response is not None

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

    @cached_property
    def _kept_blocks(self) -> list[Block]:
        """Those of a lone chunk. With pooled patterns, it pays even then to part the sides."""
        chunk = self.data.rows.only_chunk
        assert chunk is not None
        return [self.whole] if self.patterns.pool is None else list(self.blocker.by_side(chunk))
