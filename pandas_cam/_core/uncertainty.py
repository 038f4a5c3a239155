"""From influences and a design to standard errors, intervals and p-values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
from scipy.special import stdtr, stdtrit

from pandas_cam._core.allowance import row_allowance, row_sums
from pandas_cam._core.blocks import Block, Blocker
from pandas_cam._core.design import Design, Fit, Scores
from pandas_cam._core.influence import RowInfluence
from pandas_cam._core.linalg import cross, diagonal, divide
from pandas_cam._core.plan import Plan
from pandas_cam._core.rows import Chunk, Rows, Table, add
from pandas_cam._core.tails import Tails, higher_sums
from pandas_cam._typing import Array

# The t distribution is normal by here, and SciPy needs a finite number.
_MAX_DF = 1e12
# With fewer degrees of freedom, the usual interval for a rare level covers about 90% or less.
_RARE_LEVEL_DF = 10


class Spread(NamedTuple):
    """The uncertainty of some outputs, by (cell, output)."""

    se: Array
    df: Array
    # What intervals and p-values multiply the standard error by, when few units count.
    scale: Array

    def critical(self, level: float) -> Array:
        """The interval's half-width, in standard errors."""
        return stdtrit(np.clip(self.df, 1.0, _MAX_DF), 0.5 + level / 2) * self.scale

    def pvalue(self, estimate: Array) -> Array:
        """The two-sided t test of zero."""
        ratio = divide(np.abs(estimate), self.se * self.scale, fill=np.inf)
        return 2 * stdtr(np.clip(self.df, 1.0, _MAX_DF), -ratio)

    def scaled(self, factor: Array) -> "Spread":
        return self._replace(se=self.se * np.abs(factor))


@dataclass(frozen=True)
class Influences:
    """Each row's influence on the estimates and on the baseline, worked out when it is asked for.

    They are right up to a positive factor for each output, so they give correlations.
    """

    rows: Rows
    design: Design
    # Gives (layer, estimate or baseline, cell, output, row). Layers after the first are the gaps'.
    of: Callable[[Chunk], Array]

    def by_row(self, limit: int | None = None) -> Array:
        """For rows in memory; with a ``limit``, for about so many of the first."""
        if not isinstance(self.rows, Table):
            return self.rows.total(self.of)
        spans = (span for span in self.rows.spans() if limit is None or span.start < limit)
        return np.concatenate([self.of(self.rows.chunk(span)) for span in spans], axis=-1)

    def scores_of(self, layers: Array, rows: Array | None = None) -> Scores:
        return _scores(self.design, layers, rows)

    def mapped(self, matrix: Array) -> "Influences":
        of = self.of
        return replace(self, of=lambda chunk: matrix @ of(chunk))

    @staticmethod
    def stacked(parts: Sequence["Influences"]) -> "Influences":
        """The outputs of several on the same rows in memory, where each has its own variables."""
        tables = cast(list[Table], [part.rows for part in parts])

        def of(chunk: Chunk) -> Array:
            each = zip(parts, tables, strict=True)
            return np.concatenate(
                [part.of(table.chunk(chunk.span)) for part, table in each], axis=-2
            )

        return replace(parts[0], of=of)


def streamed_products(
    tables: Sequence[Table], functions: Sequence[Callable[[Chunk], Array]]
) -> Array:
    """The covariance (2, output, output) of several statistics of the same independent rows."""

    def of(span: slice) -> Array:
        parts = [f(table.chunk(span))[0, :, 0] for table, f in zip(tables, functions, strict=True)]
        return cross(*[np.concatenate(parts, axis=1)] * 2)

    return reduce(add, map(of, tables[0].spans()))


def _scores(design: Design, layers: Array, rows: Array | None = None) -> Scores:
    return design.scores(layers[0], layers[1:] if len(layers) > 1 else None, rows)


class Measured(NamedTuple):
    spread: Spread
    cc_spread: Spread
    # Of the estimates and of the baseline: (2, cell, output, output).
    covariance: Array
    influences: Influences
    # Which outputs rest on a row that is alone in its level.
    alone: Array
    # The estimates' skewness, where their intervals heed long tails; else 0.
    skewness: Array


def measure(
    plan: Plan, design: Design, influence: RowInfluence, df_used: Array, unseen: Array
) -> Measured:
    """The uncertainty of the estimate, whose covariance gains ``unseen``, and of the baseline."""
    skewness = np.zeros(())
    if plan.streams:
        covariance, df, sums, tails = _by_blocks(plan, design, influence, df_used)
        blocker, root = Blocker(plan.sets, plan.centre, None), np.sqrt(np.maximum(design.factor, 0))

        def of(chunk: Chunk) -> Array:
            near, far, base = influence(blocker.whole(chunk))
            return np.array([[near * root[..., None] + far, base * root[..., None]]])

        influences = Influences(plan.rows, replace(design, factor=1.0), of)
        cc_df, skewness = np.broadcast_to(design.df, df.shape), tails.skewness
        scale = tails.widening if influence.is_mean else np.ones(df.shape)
    else:
        layers, fits = _by_row(plan, design, influence)
        covariance = _scores(design, layers).covariance()
        influences = Influences(plan.rows, design, lambda chunk: layers[..., chunk.span])
        sums = row_sums(fits[-1]) if len(fits) > 1 else None
        df, scale = plan.allowance(design, *fits)
        cc_df = df
    if plan.options.classic and plan.streams and plan.options.weights is None:
        df = cc_df = np.full(df.shape, np.inf)

    alone = np.zeros(df.shape, bool)
    if sums is not None and influence.levels is not None:
        own_df, own_scale, alone = row_allowance(sums)
        few = (own_df < _RARE_LEVEL_DF) & design.independent & (not plan.options.classic)
        # Without a rare level, the intervals stay those of statsmodels.
        few &= (few & influence.levels).any()
        df, cc_df = (np.where(few, np.minimum(own_df, each), each) for each in (df, cc_df))
        scale = np.where(few, np.maximum(own_scale / np.sqrt(design.factor), 1.0), scale)
    covariance[0] += unseen
    se, cc_se = np.sqrt(np.maximum(diagonal(covariance), 0.0))
    spreads = Spread(se, df, scale), Spread(cc_se, cc_df, scale)
    return Measured(*spreads, covariance, influences, alone, skewness)


def _by_blocks(
    plan: Plan, design: Design, influence: RowInfluence, df_used: Array
) -> tuple[Array, Array, Array | None, Tails]:
    """Independent rows need only sums over blocks, and the two sides have their own df."""
    heeded, scale = influence.tails()

    def squares(block: Block) -> tuple[Array, ...]:
        sides, present = influence(block), (block.has_near, block.has_far, block.has_near)
        sums = np.zeros(())
        if influence.levels is not None and block.has_near:
            sums = row_sums(influence.fit(block, sides[2]))
        products = (
            cross(block.counted(values), values) if there else np.zeros(())
            for values, there in zip(sides, present, strict=True)
        )
        return sums, higher_sums(sides, scale), *products

    sums, higher, near, far, base = (plan.condensed if influence.linear else plan).total(squares)
    products = tuple(np.broadcast_to(each, base.shape) for each in (near, far, base))
    tails = Tails.of(higher, products, heeded, scale, plan.sets.n_baseline[:, None])
    near, base = (values * np.expand_dims(design.factor, -1) for values in (near, base))
    # Satterthwaite, on shares so that no unit of measurement can overflow.
    share = divide(diagonal(near), diagonal(near + far), fill=1.0)
    by_tails = divide(1.0, tails.unsteadiness, fill=np.inf)
    near_df = np.maximum(np.minimum(design.df - df_used, by_tails), 1.0)
    df = 1 / (share**2 / near_df + (1 - share) ** 2 / np.maximum(plan.sets.n_other[:, None] - 1, 1))
    return np.array([near + far, base]), df, None if influence.levels is None else sums, tails


def _by_row(plan: Plan, design: Design, influence: RowInfluence) -> tuple[Array, list[Fit]]:
    block = plan.whole
    near, far, base = influence(block, inflate_far=True)
    fits = [Fit.of_mean(influence.carriers(block), near + far)]
    if influence.levels is not None:
        fits.append(influence.fit(block, base))
    both = np.array([plan.total_influence(near, far), plan.total_influence(base, 0 * base)])
    if not design.finite:
        return both[None], fits
    # Without gaps, a complete row's influence would be its baseline one times its chance.
    everyone = plan.sample_weights
    chance = divide(everyone / everyone.sum(), block.base / block.base.sum())[:, None]
    own = np.array([near + far, base]) * (block.base[:, None] > 0)
    gaps = design.gap_layers(own - chance * base, chance)
    return np.concatenate([both[None], gaps]), fits
