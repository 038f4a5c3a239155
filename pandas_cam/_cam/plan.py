"""Rows with their baseline and sets, and the ways in which an estimator may read them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import stdtrit

from pandas_cam._cam.blocks import Block, Blocker
from pandas_cam._cam.census import pattern_labels
from pandas_cam._cam.patterns import Sets
from pandas_cam._engine.condense import condense
from pandas_cam._engine.layout import Layout, Variable
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.quartic import quartic_stand_ins
from pandas_cam._engine.ranges import Range, Scatter
from pandas_cam._engine.repeated import Repeated
from pandas_cam._engine.rows import Chunk, Rows, add
from pandas_cam._engine.table import Table
from pandas_cam._options import Options
from pandas_cam._outcome_model.wild import Finding
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import ResponseModel
from pandas_cam._typing import Array
from pandas_cam._variance.design import Counts, Design, Fit
from pandas_cam._variance.few_units import too_few
from pandas_cam._variance.survey import Survey


@dataclass(frozen=True)
class Plan:
    rows: Rows
    layout: Layout
    options: Options
    sets: Sets
    # Each variable's baseline mean, taken off so that columns near 1e9 keep their digits.
    centre: Array
    # The complete rows' sampling weight, by cell.
    complete_weight: Array
    # Baseline rows without which a cell has no estimate.
    needed: int
    # Each variable's range on the complete rows, and its spread on all, before any was added.
    ends: Range
    scatter: Scatter
    overlap: Overlap
    # What the design has counted in the baseline.
    counts: Counts | None
    # None if the chances of being complete are constant.
    response: ResponseModel | None
    # The total weight (cell, set, pattern) of the near rows' odds, and of the far rows.
    pattern_totals: tuple[Array, ...] | None = None
    # The plan with only the weights that the caller asked for, if this one has others.
    complete_cases: "Plan | None" = None
    # Whether the variables already include a learner's predictions.
    cross_fitted: bool = False
    # Whether the helpers' long tails were clipped, and what is wild in each column.
    clipped: bool = False
    wild: dict[Hashable, Finding] = field(default_factory=dict)
    # The features (cell, slot, variable) that are collinear on the baseline rows alone.
    unsupported: Array | None = None
    # The cells of a batch that need other steps than the rest, and so wait for another batch.
    postponed: Array | None = None
    notes: tuple[str, ...] = ()
    # Why the incomplete rows cannot be used, if it is not just their number.
    reason: str = ""

    @property
    def weighted(self) -> bool:
        """Whether a row can have a weight other than 0 and 1."""
        return self.options.weights is not None or self.response is not None

    @property
    def for_fitting(self) -> "Plan":
        """The plan for the outcome model, which only the classic method weights by the chances."""
        if self.response is None or self.options.classic:
            return self
        return replace(self, response=None)

    @property
    def pattern_shares(self) -> Array:
        """Each pooled pattern's share (cell, set, pattern) of its set's far side."""
        if self.pattern_totals is None or not self.sets.pooled:
            return np.ones((*self.sets.active.shape, 1))
        return divide(far := self.pattern_totals[1], far.sum(axis=2, keepdims=True))

    @property
    def condensed(self) -> "Plan":
        """The same plan, on stand-in rows if it has them. Exact for sums up to quadratics."""
        found = None if self.response else condense(self.rows, len(self.layout.labels))
        return self if found is None else replace(self, rows=found.weighted)

    @property
    def quartic(self) -> "Plan":
        """The same for sums up to quartics, which costs a pass."""
        found = None if self.weighted else quartic_stand_ins(self.rows, len(self.layout.labels))
        return self if found is None else replace(self, rows=found)

    @property
    def table(self) -> Table:
        """The rows, for estimators that need all of them in memory."""
        assert isinstance(self.rows, Table)
        return self.rows

    @property
    def rows_are_units(self) -> bool:
        """Whether a variance is a plain sum over rows. The paper's weights count as a design."""
        return self.rows.design.independent and not (self.options.classic and self.response)

    def design(self, parameters: Array | int = 1, design: Design | None = None) -> Design:
        """The rows' design, or a variant with the same labels, fitted to the baseline."""
        rows = self.sets.n_baseline[:, None].astype(float)
        return (design or self.rows.design).fitted(rows, parameters, self.counts)

    def with_design(self, design: Survey) -> "Plan":
        """The plan for the same table, with other labels."""
        table = replace(self.table, design=design)
        return replace(self, rows=table, counts=design.count(table.chunk(), self.whole.base))

    def allowance(self, design: Design, *views: Any) -> tuple[Array, Array]:
        """Degrees of freedom and a factor on the standard error, by (cell, output).

        Of the sums for several views of who carries the estimate, the widest interval counts.
        """
        each = [design.allowance(sums) for sums in views or self._rough_views(design)]
        found = np.broadcast_arrays(*(values for pair in each for values in pair))
        dfs, scales = np.array(found[::2]), np.array(found[1::2])
        widest = (stdtrit(np.clip(dfs, 1, 1e12), 0.975) * scales).argmax(axis=0)[None]
        df, scale = (np.take_along_axis(values, widest, 0)[0] for values in (dfs, scales))
        if self.options.classic and self.options.dependence == ["cluster="]:
            # The classic interval has one less than the clusters, unless that would mislead.
            few = too_few(df, scale)
            return np.where(few, df, design.df), np.where(few, scale, 1.0)
        return df, scale

    def _rough_views(self, design: Design) -> tuple[Any, ...]:
        """For a statistic without influences: the last own column's mean, and all the rows'."""
        if design.independent:
            return (None,)
        last = self.layout.own[-1:]

        def carriers(block: Block) -> Array:
            return np.array([block.base, np.maximum(block.base, block.far.max(axis=1, initial=0))])

        totals = self.total(lambda block: carriers(block).sum(axis=-1, keepdims=True))

        def summarise(block: Block) -> tuple[Any, ...]:
            influences = block.values[:, last] * block.base[:, None]
            fits = (Fit.of_mean(weights, influences) for weights in carriers(block) / totals)
            return tuple(design.fit_sums(fit, block, closed=False) for fit in fits)

        return self.total(summarise)

    @property
    def own_labels(self) -> list[Hashable]:
        return [self.layout.labels[i] for i in dict.fromkeys(self.layout.own)]

    @cached_property
    def pattern_labels(self) -> list[str]:
        return pattern_labels(self.sets.shown.observed, self.layout.labels)

    @cached_property
    def blocker(self) -> Blocker:
        return Blocker(
            self.sets, self.centre, self.response, self.pattern_totals, self.options.classic
        )

    @cached_property
    def whole(self) -> Block:
        """All rows as one block."""
        return self.blocker.whole(self.rows.only_chunk or self.table.chunk())

    def block_of(self, rows: Array) -> Block:
        """The rows of the table at these positions."""
        return self.blocker.whole(self.table.chunk(rows))

    @cached_property
    def _blocks(self) -> list[Block] | None:
        """Those of a lone chunk, which are kept. Sorting pays with several cells or patterns."""
        if (chunk := self.rows.only_chunk) is None:
            return None
        several = chunk.cells > 1 or self.sets.pooled
        return list(self.blocker.pieces(chunk)) if several else [self.whole]

    def total(self, summarise: Callable[[Block], Any]) -> Any:
        """Add up a summary, or None, over all blocks. It may go to workers, so it holds no plan."""
        if self._blocks is not None:
            return reduce(add, map(summarise, self._blocks))
        blocker = self.blocker
        return self.rows.total(lambda chunk: reduce(add, map(summarise, blocker.pieces(chunk))))

    def repeated(self, prepare: Callable[[Block], tuple[Array, ...] | None]) -> Repeated:
        """For many passes over the same few arrays, which are prepared from the blocks."""
        blocker, blocks = self.blocker, self._blocks
        if blocks is not None:
            return Repeated(self.rows, lambda chunk: map(prepare, blocks))
        return Repeated(self.rows, lambda chunk: map(prepare, blocker.pieces(chunk)))

    @cached_property
    def real_rows(self) -> Array:
        """Which rows of the table take any part."""
        chunk, width = self.table.chunk(), len(self.layout.labels)
        if self.response is not None:
            return self.response.inputs.weights(chunk)[0] > 0
        return np.asarray(~np.isnan(chunk.values[0, :width]).all(axis=0))

    def keep(self, slots: Array) -> "Plan":
        """The plan with only these of its sets."""
        active = self.sets.active & slots
        if (active == self.sets.active).all():
            return self
        return replace(self, sets=replace(self.sets, active=active))

    def extend(self, variables: Sequence[Variable], arrays: Sequence[Any]) -> "Plan":
        """The plan for the same table with more variables."""
        return self._widened(variables, self.table.extend(variables, arrays))

    def derive(self, variables: Sequence[Variable], compute: Callable[[Chunk], Array]) -> "Plan":
        """The same for any rows. Which values are NaN must depend on a row's pattern alone."""
        if not variables:
            return self
        return self._widened(variables, self.rows.mapped(lambda p: p.derive(variables, compute)))

    def _widened(self, variables: Sequence[Variable], rows: Rows) -> "Plan":
        more, unsupported = (0, len(variables)), self.unsupported
        if unsupported is not None:
            unsupported = np.pad(unsupported, ((0, 0), (0, 0), more))
        layout, centre = self.layout.extend(variables), np.pad(self.centre, ((0, 0), more))
        return replace(self, rows=rows, layout=layout, centre=centre, unsupported=unsupported)
