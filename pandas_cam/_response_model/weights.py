"""Row weights under which the baseline stands for all rows, and the cost of having fitted them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._engine.linalg import cross
from pandas_cam._engine.rows import Chunk
from pandas_cam._typing import Array

# A weight this many times its side's average is extreme.
EXTREME_WEIGHT = 20


class Inputs(NamedTuple):
    """A chunk's covariates under a response model: its columns with their gaps, then the rest."""

    width: int
    required: list[int]
    # How many of the rest the caller named, before the features of φ_m; and how many in all.
    named: int
    size: int

    def weights(self, chunk: Chunk) -> Array:
        """The sampling weights, with 0 for a row that has no column and no covariate."""
        empty = np.ones(len(chunk.covariates[0]), bool)
        for values in chunk.covariates[: self.width + self.named][::-1]:
            empty &= np.isnan(values)
            if not empty.any():
                break
        weights = np.ones(len(empty)) if chunk.weights is None else chunk.weights[0]
        return weights * ~empty if empty.any() else weights

    def complete(self, chunk: Chunk) -> Array:
        return ~np.any([np.isnan(chunk.covariates[i]) for i in self.required], axis=0)


class Equations(NamedTuple):
    """Some rows in one model of the gaps. The design is (coefficient, row)."""

    design: Array
    # What it is multiplied by in their scores, and in the slopes of either side's log weight.
    residual: Array
    near_rate: Array
    far_rate: Array | None = None


class Terms(NamedTuple):
    """What some rows have to do with the weights' coefficients."""

    models: list[Equations]
    # Each row's leverage in the fit.
    leverage: Array | None = None

    def scores(self, after: Array) -> Array:
        """As (coefficient, row), ``after`` some other rows of values."""
        ends = np.cumsum([len(after), *(len(each.design) for each in self.models)])
        found = np.empty((ends[-1], after.shape[1]))
        found[: len(after)] = after
        for each, start, stop in zip(self.models, ends, ends[1:], strict=False):
            np.multiply(each.design, each.residual, out=found[start:stop])
        return found

    def slopes(self, far: bool) -> Array:
        rates = (each.far_rate if far else each.near_rate for each in self.models)
        pairs = zip(self.models, rates, strict=True)
        return np.concatenate([each.design * (0.0 if r is None else r) for each, r in pairs])

    def gradient(self, near: Array, far: Array) -> Array:
        """That of statistics with these influences on either side."""
        parts = []
        for design, _, near_rate, far_rate in self.models:
            moved = near * near_rate if far_rate is None else near * near_rate + far * far_rate
            parts.append(cross(moved, design))
        return np.concatenate(parts, axis=-1)

    def restored(self, influences: Array) -> Array:
        """With what each row's leverage hides of its influence."""
        return influences if self.leverage is None else influences / np.sqrt(1 - self.leverage)


@dataclass(frozen=True)
class Reweighting:
    inputs: Inputs
    # Gives each row's weight in the baseline and on the far side.
    sides: Callable[[Chunk], tuple[Array, Array]]
    # The columns that a control may read: those on which the two sides are alike.
    columns: Array
    # For fitted weights: the rows' terms, and what takes the scores to the coefficients' errors.
    terms: Callable[[Chunk], Terms] | None = None
    inverse: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # The precision of a prior on each coefficient.
    prior: Array | None = None
    notes: tuple[str, ...] = ()
    # The patterns (pattern, column) of the rows that take part.
    patterns: Array = field(default_factory=lambda: np.ones((0, 0), bool))

    def terms_of(self, block: Block) -> Terms:
        assert self.terms is not None
        return self.terms(block.chunk)

    def adjust(self, chunk: Chunk, influences: Array, gradient: Array) -> Array:
        """Influences, with what each row does through the fitted weights."""
        if self.terms is None:
            return influences
        terms = self.terms(chunk)
        scores = terms.scores(after=influences[0, :0])
        return terms.restored(influences + gradient @ self.inverse @ scores)

    def slack(self, gradient: Array) -> Array | float:
        """The covariance of the imbalance that the prior leaves in contrasts with this gradient."""
        if self.prior is None:
            return 0.0
        return cross(*[gradient @ self.inverse * self.prior] * 2)


def extreme_weights(extreme: bool, option: str) -> tuple[str, ...]:
    """The warning for extreme weights, if there are any."""
    if not extreme:
        return ()
    simplify = "Simplify the propensity model, or keep" if option == "propensity" else "Keep"
    return (
        f"Extreme {option} weights: some rows call for over {EXTREME_WEIGHT} times the average "
        "weight. A few rows then carry the estimate, and the interval may be too narrow. "
        f"{simplify} to rows that could have been complete.",
    )
