"""What a statistic gives the estimator: θ̂₀ with each row's influence, and the controls φ_m.

A control is what the influence is expected to be, given a pattern's columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._cam.scales import LINEAR, Scale
from pandas_cam._outcome_model.conditional import Normal, OutcomeModel
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._plan.blocks import Block

# Gives a value for each (cell, output, row) of a block.
ByRow = Callable[[Block], Array]
# Takes what is known of some rows to their expected influence (cell, set, pattern, output, row).
Expected = Callable[[Normal], Array]


class Regressors(NamedTuple):
    """For a baseline that is a regression, whose influences are loadings × terms × residual."""

    # Gives the terms (cell, term, row), which are orthonormal under the baseline's weights.
    terms: Callable[[Block], Array]
    loadings: Array
    # Which coefficients belong to terms of zeros and ones.
    indicators: Array
    # The residuals' standard deviation, lent to a row that fits itself and so has no residual.
    noise: Array
    # Whether to divide by 1 − leverage, as HC3 does, because a few rows can have most of it.
    deleted: bool


class Anchor(NamedTuple):
    """A point θ* (cell, output) other than θ̂₀, and the influences of the statistic there.

    θ* plus their mean is a second estimate from the complete rows.
    """

    value: Array
    influence: ByRow
    # The weight (cell, 1) on the complete rows' exact estimate, in place of that second one.
    exact_share: Array


@dataclass(frozen=True)
class Baseline:
    # By (cell, output). Its error is about the weighted mean of the complete rows' influences.
    value: Array
    influence: ByRow
    scale: Scale = LINEAR
    # The degrees of freedom that the statistic itself spends, by (cell, 1).
    parameters: Array | int = 1
    # Whether its sandwich has the usual factor, such as n/(n − k), which Cox's model goes without.
    has_factor: bool = True
    regressors: Regressors | None = None
    anchor: Anchor | None = None
    # A mean has a small-sample correction of its own.
    is_mean: bool = False
    # Whether the influence is linear in the variables, so that sufficient statistics will do.
    is_linear: bool = False

    @property
    def linearised(self) -> ByRow:
        """The influence that the controls predict."""
        return self.influence if self.anchor is None else self.anchor.influence

    @property
    def terms(self) -> int:
        return 1 if self.regressors is None else self.regressors.loadings.shape[-1]

    def start(self, mean_influence: Array) -> Array:
        """θ̂₀ or, with an anchor, a mix of that and its linear approximation."""
        if self.anchor is None:
            return self.value
        point, _, exact = self.anchor
        return exact * self.value + (1 - exact) * (point + mean_influence)


@dataclass(frozen=True)
class Controls:
    # A complete row's values under every pattern, as (cell, output, set, pattern, row).
    by_pattern: Callable[[Block], Array]
    # An incomplete row's under its own, as (cell, output, set, row).
    own_pattern: Callable[[Block], Array]
    # The slopes of each (cell, set) that cost the complete rows a degree of freedom.
    rank: Array
    # The regressions behind them, if they are predictions of the influence on its own scale.
    fits: Regressions | None = None
    # Whether they predict it on its own scale by way of drawn rows.
    drawn: bool = False
    # Which cells' are its least-squares predictions, so that the best slope on them is 1.
    regression: Array | bool = False
    # Whether they are linear in the variables.
    is_linear: bool = False
    # Whether they are products of columns, whose tails are far longer than the columns' own.
    products: bool = False
    # Whether one incomplete row can outweigh all the complete ones, as under a log link.
    long_tailed: bool = False
    # See ``OutcomeModel``.
    complete_share: Array | float = 1.0

    @classmethod
    def of(cls, values: Callable[[Block], Array], rank: Array) -> Self:
        """With the same values (cell, output, set, row) on both sides and for every pattern."""
        return cls(lambda b: b.kept(values)[:, :, :, None], lambda b: b.kept(values), rank)

    def complete_side(self, block: Block) -> Array:
        """As (cell, output, set, row), like ``incomplete_side``. Neither may be changed."""
        return block.averaged(block.kept(self.by_pattern))

    def incomplete_side(self, block: Block) -> Array:
        return block.kept(self.own_pattern)

    def times(self, factors: Array) -> Self:
        """With a factor on each (cell, set, pattern)."""
        return replace(
            self,
            by_pattern=lambda block: block.kept(self.by_pattern) * factors[:, None, ..., None],
            own_pattern=lambda block: (
                self.incomplete_side(block) * (factors @ block.of_pattern)[:, None]
            ),
        )


def expected_controls(
    model: OutcomeModel,
    expected: Expected,
    when_incomplete: Expected | None = None,
    parameters: Array | int = 1,
) -> Controls:
    """φ_m = E[influence | pattern m's columns], with another formula ``when_incomplete`` if given.

    The statistic has already paid the degrees of freedom for its own ``parameters``.
    """

    def by_pattern(block: Block) -> Array:
        return np.moveaxis(expected(model.complete_side(block)), 3, 1)

    def own_pattern(block: Block) -> Array:
        if when_incomplete is None and model.known.shape[2] == 1:
            return block.kept(by_pattern)[:, :, :, 0]
        return (when_incomplete or expected)(model.incomplete_side(block))[:, :, 0].swapaxes(1, 2)

    rank = np.maximum((model.rank - parameters + 1) * model.complete_share, model.rank > 0)
    return Controls(by_pattern, own_pattern, rank, model.fits, complete_share=model.complete_share)


def linear_controls(model: OutcomeModel, loadings: Array | None = None) -> Controls:
    """The predictions themselves, or combinations (cell, output, target) of them."""

    def expected(rows: Normal) -> Array:
        return rows.mean if loadings is None else loadings[:, None, None] @ rows.mean

    return replace(expected_controls(model, expected), regression=True, is_linear=True)
