"""The share of each category of a column."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._cam.controls import linear_controls
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.names import Axis, coordinate
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.mean import wilson
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline


class Proportions(Statistic):
    """Each share is the mean of an indicator, with its own γ. They are then scaled to sum to 1."""

    batches = streams = counts_levels = pools = shaped_by_data = True
    numeric = False

    def __init__(self, column: Hashable) -> None:
        super().__init__("proportions", [column])

    def count(self, levels: Sequence[Any]) -> None:
        self.axis = Axis.of("category", coordinate(levels))

    def estimate(self, plan: Plan) -> Estimates:
        if plan.options.controls is not None:
            raise CamError(
                "proportions does not take controls=. Shape its predictions with model=."
            )
        targets = plan.layout.with_role("level")
        plan, model = fit_outcome_model(plan, targets)
        # With weights, a sum of all of them can pass itself by a rounding error.
        value = plan.centre[:, targets].clip(0, 1)
        baseline = Baseline(
            value, lambda block: block.values[:, targets], (0.0, 1.0), is_mean=True, is_share=True
        )
        found = correct(plan, baseline, linear_controls(model), _scaled_to_one, in_place=True)
        return found.estimates(partial(wilson, found))


def _scaled_to_one(shares: Array) -> tuple[Array, Array]:
    # Only a fixed γ can make a share negative.
    shares = np.maximum(shares, 0.0)
    total = shares.sum(axis=1, keepdims=True)
    shares = divide(shares, total)
    return shares, divide(np.eye(shares.shape[1]) - shares[..., None], total[..., None])
