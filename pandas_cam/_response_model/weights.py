"""A response model as the estimator sees it: weights, and the cost of having fitted them.

A row is complete with the chance p = ∏ 1/(1 + odds) over the model's steps, where the odds are
those of failing a step. Weighted by 1/p, the complete rows stand for all rows. Weighted by
P(pattern m | row) / p, they stand for the rows of pattern m.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from pandas_cam._engine.rows import Chunk
from pandas_cam._numerics.linalg import MAX_LEVERAGE, cross, divide
from pandas_cam._response_model.inputs import Inputs, Pick
from pandas_cam._typing import Array

# A weight this many times the average is extreme.
EXTREME_WEIGHT = 20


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
