"""A statistic's estimate under the joint model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._core.joint_model import JointModel
from pandas_cam._errors import listing
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array


class Modelled(NamedTuple):
    """The model's estimate, and the (cell, output) in which it stands."""

    where: Array
    value: Array
    influence: Callable[[Block], Array]
    # The slopes (cell, 1) that the helpers took from the baseline rows.
    rank: Array
    notes: tuple[str, ...] = ()
    # The plan that has the variables which its influence reads, if it added any.
    widened: Plan | None = None


# A statistic's estimate under the joint model in some cells, or None if there is none.
ByModel = Callable[[Plan, Regressions, Array], Modelled | None]


@dataclass(frozen=True)
class OfMoments:
    """A statistic of the second moments of (1, targets), which are centred as in the blocks."""

    targets: list[int]
    # Gives its value (cell, output), and its gradient in those moments.
    solve: Callable[[Array], tuple[Array, Array]]

    def __call__(self, plan: Plan, fits: Regressions, cells: Array) -> Modelled:
        model = JointModel(plan, fits, self.targets, cells)
        value, forms = self.solve(model.moments)
        where = model.fitted[:, None] & np.isfinite(value)
        influence = model.influence(np.where(where[..., None, None], forms, 0.0))
        return Modelled(where, value, influence, model.rank[:, None])


def unfitted_note(plan: Plan) -> str:
    return (
        f"The rows with gaps in {listing(plan.own_labels)} differ from the rest, but the joint "
        "model of the columns gives no usable estimate, so this one may keep much of their bias. "
        "Use fewer columns, or propensity=... to weight the rows."
    )
