"""What each row does to an estimate by way of a fitted response model.

The model's coefficients solve Σ s = 0 with Jacobian −J, so a row moves them by J⁻¹ s. It moves an
estimate by G J⁻¹ s, where G is the estimate's gradient in those coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pandas_cam._arrays import Array, cross, divide
from pandas_cam._plan.blocks import Block, Blocker
from pandas_cam._plan.plan import Plan
from pandas_cam._response_model.weights import (
    ResponseModel,
    failing_log_slope,
    gradient_of_weights,
)

# Gives a block's influences (cell, output, row) of the complete and the incomplete rows. Then the
# part of the first that has the factor P(pattern | row), by (cell, output, pattern, row).
Parts = Callable[[Block], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class ThroughWeights:
    response: ResponseModel
    blocker: Blocker
    # By (cell, output, coefficient).
    gradient: Array

    def __call__(self, block: Block, influences: Array) -> Array:
        """These influences (cell, output, row), with the part through the weights."""
        passages, start = block.kept(self.blocker.passages), 0
        moved = self.gradient @ self.response.inverse
        for step in passages:
            stop = start + step.design.shape[1]
            pull = moved[..., start:stop] @ step.design
            pull *= step.residual[:, None]
            influences, start = influences + pull, stop
        if not self.response.step_inverses:
            return influences
        # The fit hides part of a row's influence, by its leverage.
        return influences / np.sqrt(1 - self.response.leverage(passages))


def through_weights(plan: Plan, estimates: list[Parts]) -> Sequence[ThroughWeights | None]:
    """For several estimates, in one pass over the complete rows. None without fitted weights."""
    if plan.response is None or plan.response.inverse is None:
        return [None] * len(estimates)
    blocker, augmented = plan.blocker, plan.response.augmented
    several = plan.patterns.pool is not None

    def gradient(block: Block, parts: Parts) -> Array:
        passages, (complete, incomplete, by_pattern) = block.kept(blocker.passages), parts(block)
        if not augmented:
            slopes = zip(passages, failing_log_slope(passages), strict=True)
            on_incomplete = [cross(incomplete * slope, step.design) for step, slope in slopes]
            return gradient_of_weights(passages, complete) + np.concatenate(on_incomplete, axis=-1)
        if several:
            of_patterns = block.kept(blocker.pattern_odds).gradient(by_pattern)
            return gradient_of_weights(passages, complete) + of_patterns
        # With one pattern its chance is 1 − p, whose logarithm moves as that of 1/p over the odds.
        return gradient_of_weights(passages, complete + divide(by_pattern[:, :, 0], block.odds))

    def summarise(block: Block) -> tuple[Array, ...]:
        return tuple(gradient(block, parts) for parts in estimates)

    return [ThroughWeights(plan.response, blocker, each) for each in plan.complete_total(summarise)]
