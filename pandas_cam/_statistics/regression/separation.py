"""Rows whose outcome some terms predict perfectly, as in a level without any event.

The likelihood then grows without end along one direction of the coefficients. In the limit those
rows say nothing about the other directions, so the model is fitted without them.
"""

import numpy as np

from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError
from pandas_cam._numerics.ranges import Range
from pandas_cam._plan.plan import Plan
from pandas_cam._typing import Array

# Beside the largest move of a linear predictor, a smaller share than this is no move.
_STILL = 1e-3


class Separation(NotEstimableError):
    """A fit that runs off to infinity. ``direction`` is its last step, in the terms."""

    def __init__(self, message: str, rows: int, direction: Array) -> None:
        super().__init__(message, rows)
        self.direction = direction


def without_separated(rows: Rows, plan: Plan, direction: Array) -> tuple[Rows, int, Array]:
    """The rows without those that the direction moves; how many were complete; and its terms."""
    terms = np.array(plan.data.layout.with_role("term"))
    ends = plan.data.complete_range.low[0, terms], plan.data.complete_range.high[0, terms]
    reach = np.abs(direction) * np.abs(ends).max(axis=0)
    used, analysis = reach > _STILL**2 * reach.max(), plan.data.layout.required

    def moves(chunk: Chunk) -> Array:
        return np.abs(direction[used] @ np.vstack([chunk.variable(i) for i in terms[used]]))

    def of_complete(chunk: Chunk) -> Array:
        return moves(chunk)[chunk.weights_with(analysis)[0] > 0]

    least = _STILL * plan.data.rows.total(lambda chunk: Range.of(of_complete(chunk))).high
    count = plan.data.rows.total(lambda chunk: np.count_nonzero(of_complete(chunk) > least))
    rest = rows.mapped(lambda table: table.blank(moves(table.chunk()) > least))
    return rest, int(count), used
