"""A response model as the estimator sees it: what it reads, and the weights that it gives.

A row is complete with the chance p = ∏ 1/(1 + odds) over the model's steps, where the odds are
those of failing a step. Weighted by 1/p, the complete rows stand for all rows. Weighted by
P(pattern m | row) / p, they stand for the rows of pattern m.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pandas_cam._arrays import MAX_LEVERAGE, Array, cross, divide
from pandas_cam._engine.rows import FEATURE_ROLES, Chunk, Layout, Rows
from pandas_cam._options import Options
from pandas_cam._response_model.order import Step
from pandas_cam._search.dictionary import Predictor
from pandas_cam._summaries import Scatter
from pandas_cam._variance.design import Design

# Takes an array (cell, row) for a whole chunk to the rows that are wanted.
Pick = Callable[[Array], Array]
# A weight this many times the average is extreme.
EXTREME_WEIGHT = 20


def every_row(values: Array) -> Array:
    return values


@dataclass(frozen=True)
class Inputs:
    """The *columns* are those of the call, and then the covariates that the caller named.

    The *predictors* of missingness are those covariates, some variables, and the sampling weight.
    """

    layout: Layout
    # How many covariates the caller named.
    named: int
    # Positions among the named covariates, the layout's variables and the weight, in that order.
    predictors: tuple[int, ...]
    weighted: bool
    # See ``Method``. If not, each side is weighted to stand for all rows, as in the paper.
    augmented: bool = True
    # Whether a sampled row counts even if it observes nothing, because the design says who it is.
    counts_empty_rows: bool = False

    @classmethod
    def of_default(cls, layout: Layout, weighted: bool = False) -> Self:
        """The call's own columns, the terms of any model=, and the sampling weight."""
        width, variables = len(layout.labels), enumerate(layout.variables)
        own = [
            i
            for i, v in variables
            if not v.source
            and (layout.kinds[i] != "category" if i < width else v.is_dummy or v.role == "feature")
        ]
        return cls(layout, 0, (*own, *[len(layout.variables)] * weighted), weighted)

    @classmethod
    def of(cls, rows: Rows, layout: Layout, options: Options) -> Self:
        named, weighted = len(layout.covariates), options.weighted
        # Weights that were fitted to the columns would give away which of those are missing.
        augmented, by_weight = options.method.augmented, weighted and not options.reweighted
        if options.response is None:
            designed = options.weights is not None or options.strata is not None
            inputs = replace(cls.of_default(layout, by_weight), weighted=weighted)
            return replace(inputs, counts_empty_rows=designed and not options.assumes_mcar)
        if options.probability is not None:
            return cls(layout, named, (), weighted, augmented)
        # Balancing the outcome model's features too is what makes the estimate doubly robust.
        variables = layout.with_role(*FEATURE_ROLES, "input")
        variables += [len(layout.variables)] * (by_weight and augmented)
        predictors = (*range(named), *(named + i for i in variables))
        return cls(layout, named, predictors, weighted, augmented)._without_copies(rows)

    def _without_copies(self, rows: Rows) -> Self:
        def unlike(chunk: Chunk) -> Array:
            """Which pairs differ in some row. Such masks add up."""
            inside = self.weights(chunk)[0] > 0
            each = (self.predictor(chunk, i)[0, inside] for i in range(len(self.predictors)))
            kinds = pd.factorize(np.array([values.tobytes() for values in each], object))[0]
            return np.not_equal.outer(kinds, kinds)

        is_copy = np.tril(~rows.total(unlike), -1).any(axis=1)
        return replace(self, predictors=tuple(np.array(self.predictors)[~is_copy].tolist()))

    def with_terms(self, layout: Layout) -> Self:
        """For a layout with more variables, which come before the weight."""
        weight, added = self.named + len(self.layout.variables), self.named + len(layout.variables)
        predictors = tuple(added if each == weight else each for each in self.predictors)
        return replace(self, layout=layout, predictors=predictors)

    def searchable(self, design: Design, options: Options) -> list[Predictor]:
        """The default's predictors, and then the strata and the calibrated columns."""
        layout, predictors = self.layout, []
        for i in self.of_default(layout).predictors:
            name, needs, _, is_dummy, _ = layout.variables[i]
            predictors.append(Predictor(name, needs, partial(Chunk.variable, position=i), is_dummy))
        if self.weighted and not options.reweighted:
            predictors.append(Predictor(str(options.weights), (), self._weight))
        for name, by_label, level in design.predictors():
            read = partial(self._of_design, by_label, level)
            predictors.append(Predictor(name, (), read, level is not None))
        return predictors

    def _weight(self, chunk: Chunk) -> Array:
        weights = self.weights(chunk)
        return np.where(weights > 0, weights, np.nan)

    def _of_design(self, by_label: Array, level: int | None, chunk: Chunk) -> Array:
        values = by_label.take(np.asarray(chunk.labels), mode="clip")
        return np.where(
            self.weights(chunk) > 0, values if level is None else values == level, np.nan
        )

    @property
    def required(self) -> list[int]:
        return list(self.layout.required)

    @property
    def width(self) -> int:
        return len(self.layout.labels)

    @cached_property
    def needs(self) -> Array:
        """The columns that each predictor needs, as (predictor, column)."""
        needs = np.zeros(
            (self.named + len(self.layout.variables) + 1, self.width + self.named), bool
        )
        needs[: self.named, self.width :] = np.eye(self.named, dtype=bool)
        needs[self.named : -1, : self.width] = self.layout.needs
        return needs[list(self.predictors)]

    def variable_of(self, predictor: int) -> int | None:
        """Its position in the layout, if it is a variable."""
        position = self.predictors[predictor] - self.named
        return position if 0 <= position < len(self.layout.variables) else None

    def scatter_of(self, predictor: int, scatter: Scatter) -> Scatter | None:
        """Its part of the variables' scatter, if it is one of them."""
        variable = self.variable_of(predictor)
        return None if variable is None else scatter.of_variable(variable)

    def column(self, chunk: Chunk, position: int) -> Array:
        """As (cell, row), with NaN where it is missing."""
        if position < self.width:
            return chunk.variable(position)
        return chunk.covariates[position - self.width][None]

    def predictor(self, chunk: Chunk, position: int) -> Array:
        """As (cell, row), with NaN where it is missing."""
        if (variable := self.variable_of(position)) is not None:
            return chunk.variable(variable)
        if self.predictors[position] < self.named:
            return chunk.covariates[self.predictors[position]][None]
        assert chunk.weights is not None
        return np.where(self.takes_part(chunk), chunk.weights, np.nan)

    def takes_part(self, chunk: Chunk, pick: Pick = every_row) -> Array:
        """Which rows (cell, row) observe anything."""
        if self.counts_empty_rows:
            return pick(chunk.kept(_in_sample))
        empty = np.isnan(self.column(chunk, self.width + self.named - 1))
        for position in reversed(range(self.width + self.named - 1)):
            if empty.any():
                empty &= np.isnan(self.column(chunk, position))
        return pick(~empty)

    def weights(self, chunk: Chunk, pick: Pick = every_row) -> Array:
        """The sampling weights (cell, row), with 0 for a row that observes nothing."""
        inside = self.takes_part(chunk, pick)
        return inside.astype(float) if chunk.weights is None else inside * pick(chunk.weights)

    def complete(self, chunk: Chunk, pick: Pick = every_row) -> Array:
        return pick(chunk.observes(self.required))

    def passes(self, step: Step, chunk: Chunk, pick: Pick = every_row) -> Array:
        """Which rows (cell, row) observe the column of this step."""
        columns = np.unique(step.column)
        lacking = np.isnan(self.column(chunk, columns[0]))
        for column in columns[1:]:
            cells = step.column == column
            lacking[cells] = np.isnan(self.column(chunk, column)[cells])
        lacking[~step.exists] = False
        # Under AIPW a complete row passes a step whose column it lacks, as on its return after
        # dropout.
        if self.augmented and not set(columns) <= set(self.required):
            lacking &= ~self.complete(chunk)
        return pick(~lacking)


def _in_sample(chunk: Chunk) -> Array:
    inside = np.ones(chunk.variable(0).shape, bool) if chunk.padding is None else ~chunk.padding
    return inside if chunk.weights is None else inside & (chunk.weights > 0)


class Passage(NamedTuple):
    """Some rows at one step, by (cell, row)."""

    passed: Array
    odds: Array
    # The terms (cell, coefficient, row), and minus the odds' slope in the linear predictor.
    design: Array
    rate: Array
    # The rows' weights on arriving. Times the terms, ``residual`` gives the estimating function.
    arriving: Array
    residual: Array

    @property
    def log_slope(self) -> Array:
        """The slope of log(1 + odds) in the linear predictor."""
        return self.rate / (-1 - self.odds)


class PatternOdds(NamedTuple):
    """P(pattern | row) / P(complete | row), by (cell, pattern, row)."""

    values: Array
    # Takes weights (cell, output, pattern, row) to the weighted sum of the gradients of log
    # P(pattern | row) in the coefficients, as (cell, output, coefficient).
    gradient: Callable[[Array], Array]


@dataclass(frozen=True)
class ResponseModel:
    inputs: Inputs
    passages: Callable[[Chunk, Pick], list[Passage]]
    # For fitted weights: the inverse of their equations' Jacobian (cell, coefficient, coefficient).
    inverse: Array | None = None
    # The precision of a prior on each coefficient (cell, coefficient).
    prior: Array | None = None
    # Each step's own inverse, if leverage matters.
    step_inverses: list[Array] = field(default_factory=list)
    # Takes some rows' passages, and what each pattern lacks (pattern, column), to their odds.
    pattern_odds: Callable[[list[Passage], Array], PatternOdds] | None = None
    # The cells in which a row calls for an extreme weight; by default, in which the bound matters.
    extreme: Array | bool = False
    notes: tuple[str, ...] = ()

    @property
    def augmented(self) -> bool:
        """Whether the complete side stands for the incomplete one. If not, each stands for all."""
        return self.inputs.augmented

    def leverage(self, passages: list[Passage]) -> Array | float:
        """Each row's leverage (cell, 1, row) in the fit."""
        if not self.step_inverses:
            return 0.0
        total = sum(
            np.einsum("gkn,gkn->gn", inverse @ step.design, step.design)
            * (step.arriving * step.passed * step.rate)
            for step, inverse in zip(passages, self.step_inverses, strict=True)
        )
        return np.minimum(total, MAX_LEVERAGE)[:, None]

    def slack(self, gradient: Array) -> Array | float:
        """The covariance of the imbalance that the prior leaves in contrasts with this gradient."""
        if self.prior is None or self.inverse is None:
            return 0.0
        return cross(*[gradient @ self.inverse[:, None] * self.prior[:, None, None]] * 2)


def inverse_chance(passages: list[Passage]) -> Array:
    """1/p for the rows that pass every step, and 0 for the others."""
    return reduce(np.multiply, (step.passed * (1 + step.odds) for step in passages))


def inverse_chance_of_failing(passages: list[Passage]) -> Array:
    """The weights with which the rows that fail the first step stand for all rows."""
    return ~passages[0].passed * (1 + divide(1.0, passages[0].odds))


def failing_log_slope(passages: list[Passage]) -> list[Array | float]:
    """The slopes (cell, 1, row) of those weights' logarithm in each step's linear predictor."""
    first = passages[0]
    return [
        divide(first.rate, first.odds * (1 + first.odds))[:, None],
        *[0.0] * (len(passages) - 1),
    ]


def gradient_of_weights(passages: list[Passage], terms: Array) -> Array:
    """That of a sum of terms (cell, output, row) that each have the factor 1/p."""
    parts = [cross(terms * step.log_slope[:, None], step.design) for step in passages]
    return np.concatenate(parts, axis=-1)
