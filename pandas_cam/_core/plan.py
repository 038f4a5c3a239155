"""The first pass over the rows: who is in the baseline, and who is compared with whom."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import stdtrit

from pandas_cam._core.allowance import too_few
from pandas_cam._core.blocks import Block, Blocker, row_weights, without_gaps
from pandas_cam._core.census import Census, pattern_labels
from pandas_cam._core.condense import condense
from pandas_cam._core.design import Design, Fit
from pandas_cam._core.fences import fence
from pandas_cam._core.linalg import apply, divide
from pandas_cam._core.response import fill_helpers, reweight, taking_part
from pandas_cam._core.reweighting import Reweighting
from pandas_cam._core.rows import Chunk, Layout, Rows, Summary, Table, add, is_one_block
from pandas_cam._core.sets import Sets, choose_sets
from pandas_cam._core.wild import Finding
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._typing import Array


@dataclass(frozen=True)
class Plan:
    rows: Rows
    layout: Layout
    options: Options
    sets: Sets
    # Each variable's baseline mean, taken off so that columns near 1e9 keep their digits.
    centre: Array
    reweighting: Reweighting | None
    # Baseline rows without which a cell has no estimate.
    needed: int
    stand_ins: Chunk | None = None
    # Whether the variables already include a learner's predictions.
    cross_fitted: bool = False
    # The rows before a response model had the helpers' gaps filled.
    unfilled: Table | None = None
    # The rows before the helpers' long tails were clipped, and what is wild in each column.
    unclipped: Rows | None = None
    wild: dict[Hashable, Finding] = field(default_factory=dict)
    # The features (cell, slot, variable) that are collinear on the baseline rows alone.
    unsupported: Array | None = None
    notes: tuple[str, ...] = ()
    # Why the incomplete rows cannot be used, if it is not just their number.
    reason: str = ""

    @property
    def condensed(self) -> "Plan":
        """The same plan, on stand-in rows if it has them. Exact for sums up to quadratics."""
        if self.stand_ins is None:
            return self
        return replace(self, rows=self.stand_ins, stand_ins=None)

    @property
    def table(self) -> Table:
        """The rows, for estimators that need all of them in memory."""
        assert isinstance(self.rows, Table)
        return self.rows

    @property
    def streams(self) -> bool:
        """Whether a variance is a plain sum over rows, so that blocks of them will do."""
        return self.rows.design.independent and self.reweighting is None

    @property
    def weighted(self) -> bool:
        """Whether a row can have a weight other than 0 and 1."""
        carried = isinstance(self.rows, Table) and self.rows.weights is not None
        return carried or self.options.weights is not None or self.reweighting is not None

    @property
    def doubly_robust(self) -> bool:
        """Whether the weighted baseline is compared with all rows, and not with the others."""
        return self.reweighting is not None and self.options.doubly_robust

    def design(self, parameters: int = 1) -> Design:
        """The rows' design, fitted to the baseline."""
        design = self.rows.design
        weights = np.ones(()) if design.independent else self.whole.base
        return design.fitted(self.sets.n_baseline[:, None].astype(float), parameters, weights)

    @property
    def sample_weights(self) -> Array:
        """Each row's sampling weight, gaps or not."""
        table = self.table
        return table.design.inside(len(table)) * (1.0 if table.weights is None else table.weights)

    def allowance(self, design: Design, *fits: Fit) -> tuple[Array, Array]:
        """Degrees of freedom and a factor on the standard error, by (cell, output).

        Of several views of who carries the estimate, the one with the widest interval counts.
        """
        found = np.broadcast_arrays(
            *(v for fit in fits or self._rough_fits() for v in design.allowance(fit))
        )
        dfs, scales = np.array(found[::2]), np.array(found[1::2])
        widest = (stdtrit(np.clip(dfs, 1, 1e12), 0.975) * scales).argmax(axis=0)[None]
        df, scale = (np.take_along_axis(values, widest, 0)[0] for values in (dfs, scales))
        if self.options.classic and self.options.dependence == ["cluster="]:
            # The classic interval has one less than the clusters, unless that would mislead.
            few = too_few(df, scale)
            return np.where(few, df, design.df), np.where(few, scale, 1.0)
        return df, scale

    def _rough_fits(self) -> list[Fit]:
        """For a statistic without influences: the last own column's mean, and all the rows'."""
        if self.rows.design.independent:
            return [Fit.of_mean(np.ones((1, 1)), np.zeros((1, 1, 1)))]
        block = self.whole
        influences = block.values[:, self.layout.own[-1:]] * block.base[:, None]
        everyone = np.maximum(block.base, block.far.max(axis=1, initial=0.0))
        return [Fit.of_mean(weights, influences) for weights in (block.base, everyone)]

    def total_influence(self, near: Array, far: Array) -> Array:
        """Influences from both sides, with what each row does through the response model."""
        return near + far if self.reweighting is None else self.reweighting.adjust(near, far)

    @property
    def own_labels(self) -> list[Hashable]:
        return [self.layout.labels[i] for i in dict.fromkeys(self.layout.own)]

    @cached_property
    def pattern_labels(self) -> list[str]:
        return pattern_labels(self.sets.patterns, self.layout.labels)

    @cached_property
    def whole(self) -> Block:
        """All rows as one block."""
        chunk = self.rows if isinstance(self.rows, Chunk) else self.table.chunk()
        return Blocker(self.sets, self.centre, self.reweighting).whole(chunk)

    def total(self, summarise: Callable[[Block], Summary]) -> Summary:
        """Add up a summary over all blocks. It may go to workers, so it must hold no plan."""
        if is_one_block(self.rows):
            return summarise(self.whole)
        blocker = Blocker(self.sets, self.centre, self.reweighting)
        return self.rows.total(lambda chunk: reduce(add, map(summarise, blocker.pieces(chunk))))

    @cached_property
    def real_rows(self) -> Array:
        """Which rows of the table take any part."""
        if self.reweighting is not None:
            return taking_part(self.table)
        return np.asarray(
            ~np.isnan(self.table.chunk().values[0, : len(self.layout.labels)]).all(axis=0)
        )

    def keep(self, slots: Array) -> "Plan":
        """The plan with only these of its sets."""
        active = self.sets.active & slots
        if (active == self.sets.active).all():
            return self
        return replace(self, sets=replace(self.sets, active=active))

    def extend(self, table: Table) -> "Plan":
        """The plan for the same rows with more variables."""
        padding = len(table.arrays) - self.centre.shape[1]
        centre = np.pad(self.centre, ((0, 0), (0, padding)))
        unclipped, unsupported = self.unclipped, self.unsupported
        if isinstance(unclipped, Table):
            added = table.arrays[len(unclipped.arrays) :]
            unclipped = replace(table, arrays=[*unclipped.arrays, *added])
        if unsupported is not None:
            unsupported = np.pad(unsupported, ((0, 0), (0, 0), (0, padding)))
        return replace(
            self, rows=table, layout=table.layout, centre=centre, stand_ins=None,
            unclipped=unclipped, unsupported=unsupported,
        )  # fmt: skip


def make_plan(
    rows: Rows, layout: Layout, options: Options, order: int = 1, needed: int = 2
) -> Plan:
    """Count the patterns and choose the sets. ``order`` rows make one term of the statistic."""
    width = len(layout.labels)
    required = list(range(width)) if options.classic else layout.own
    reweighting = unfilled = None
    rows, unclipped, wild = fence(rows, layout, options)
    if options.response is not None:
        assert isinstance(rows, Table)
        if reweighting := reweight(rows, required, options):
            rows, unfilled, unclipped = fill_helpers(rows, reweighting.columns), rows, None

    def survey(chunk: Chunk) -> tuple[Census, Array, Array]:
        values, seen = without_gaps(chunk.values)
        base = row_weights(chunk, seen[:, required], reweighting)[0]
        if chunk.repeats is not None:
            base = base * chunk.repeats
        census = Census.of(seen[:, :width], chunk.repeats)
        return census, apply(values, base), apply(seen.astype(float), base)

    stand_ins = None
    if options.weights is None and options.response is None:
        stand_ins = condense(rows, width)
    census, sums, weight = (stand_ins or rows).total(survey)
    alike = None if reweighting is None else reweighting.columns
    sets = choose_sets(*census.table(), layout, options, order, alike)
    if len(sets.n_baseline) == 1 and sets.n_baseline[0] < needed:
        labels = [layout.labels[i] for i in sorted(required)]
        remedy = "method='pooled', fewer helpers" if options.classic else "fewer columns"
        raise NotEstimableError(
            f"Too few complete rows: {sets.n_baseline[0]} observe {listing(labels)}, and at "
            f"least {needed} must. Use {remedy} or more data.",
            sets.n_baseline[0],
        )
    centre = divide(sums, weight)
    return Plan(
        rows, layout, options, sets, centre, reweighting, needed, stand_ins,
        unfilled=unfilled, unclipped=unclipped, wild=wild,
    )  # fmt: skip


def fixed_gamma(plan: Plan) -> Array | None:
    """The caller's weights by (cell, slot), if there are any."""
    gamma, sets = plan.options.gamma, plan.sets
    if gamma is None:
        return None
    by_pattern = np.zeros(len(sets.patterns))
    if isinstance(gamma, dict):
        by_pattern[:] = [gamma.get(label, 0.0) for label in plan.pattern_labels]
    elif isinstance(gamma, list):
        used = np.unique(sets.index[sets.active])
        if len(used) not in (0, len(gamma)):
            raise CamError(
                f"gamma has {len(gamma)} values for {len(used)} patterns "
                f"({listing(plan.pattern_labels[i] for i in used)}). Give one for each."
            )
        by_pattern[used] = gamma[: len(used)]
    else:
        by_pattern[:] = gamma
    return by_pattern[sets.index] * sets.active
