"""A statistic's controls φ_m: what its influence is expected to be, given a pattern's columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._outcome_model.conditional import Conditional, OutcomeModel
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array

# Takes what is known of some rows to their expected influence (cell, set, pattern, output, row).
Expected = Callable[[Conditional], Array]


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
    # 1 or 2 if they are a polynomial of that degree in the variables, and else 0.
    degree: int = 0
    # Whether they are products of columns, whose tails are far longer than the columns' own.
    products: bool = False
    # Whether a single far row can outweigh all the near ones, as under a log link.
    long_tailed: bool = False
    # See ``OutcomeModel``.
    complete_share: Array | float = 1.0

    @classmethod
    def of(cls, values: Callable[[Block], Array], rank: Array) -> Self:
        """With the same values (cell, output, set, row) on both sides and for every pattern."""
        return cls(lambda b: b.kept(values)[:, :, :, None], lambda b: b.kept(values), rank)

    def near(self, block: Block) -> Array:
        """As (cell, output, set, row), like ``far``. Neither may be changed."""
        return block.averaged(block.kept(self.by_pattern))

    def far(self, block: Block) -> Array:
        return block.kept(self.own_pattern)

    def times(self, factors: Array) -> Self:
        """With a factor on each (cell, set, pattern)."""
        return replace(
            self,
            by_pattern=lambda block: block.kept(self.by_pattern) * factors[:, None, ..., None],
            own_pattern=lambda block: self.far(block) * (factors @ block.of_pattern)[:, None],
        )


def expected_controls(
    model: OutcomeModel,
    near: Expected,
    far: Expected | None = None,
    degree: int = 0,
    parameters: Array | int = 1,
) -> Controls:
    """E[influence | a pattern's columns]. The statistic has already paid for its ``parameters``."""

    def by_pattern(block: Block) -> Array:
        return np.moveaxis(near(model.near(block)), 3, 1)

    def own_pattern(block: Block) -> Array:
        if far is None and model.known.shape[2] == 1:
            return block.kept(by_pattern)[:, :, :, 0]
        return (far or near)(model.far(block))[:, :, 0].swapaxes(1, 2)

    rank = np.maximum((model.rank - parameters + 1) * model.complete_share, model.rank > 0)
    share = model.complete_share
    return Controls(by_pattern, own_pattern, rank, model.fits, degree=degree, complete_share=share)


def linear_controls(model: OutcomeModel, loadings: Array | None = None) -> Controls:
    """The predictions themselves, or combinations (cell, output, target) of them."""

    def expected(rows: Conditional) -> Array:
        return rows.mean if loadings is None else loadings[:, None, None] @ rows.mean

    return replace(expected_controls(model, expected, degree=1), regression=True)
