"""When the rows with gaps differ from the rest, the joint model's estimate takes over.

Weights γ of least variance are right only while the contrasts have mean zero. The bias that they
leave otherwise is a part of the contrasts' mean, so it is negligible until a test can see that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pandas_cam._core.blocks import Block
from pandas_cam._core.joint_model import JointModel
from pandas_cam._core.linalg import apply, divide
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import Regressions
from pandas_cam._errors import listing
from pandas_cam._typing import Array

# Below this p-value the gaps are taken to depend on what was observed.
DEPENDENT = 0.01


class Modelled(NamedTuple):
    """The model's estimate, and the (cell, output) in which it stands."""

    where: Array
    value: Array
    influence: Callable[[Block], Array]
    # The slopes (cell, 1) that the helpers took from the baseline rows.
    rank: Array
    notes: tuple[str, ...] = ()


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


def adapts(plan: Plan) -> bool:
    """Whether the caller has left it to the data how the gaps are dealt with."""
    options = plan.options
    given = options.gamma, options.controls, plan.reweighting
    return not options.classic and all(each is None for each in given)


def sides_differ(plan: Plan, fits: Regressions | None, pvalues: Array) -> Array:
    """The cells in which the statistic's own tests (cell, output), or the predictions', reject."""
    if fits is None or not adapts(plan) or not plan.sets.active.any():
        return np.zeros(len(pvalues), bool)
    near, far = fits.near, fits.far
    per_row = sum(divide(side.squares, side.weight**2) for side in (near, far))
    variance = fits.predicted_variance * (per_row * plan.sets.active)[..., None]
    distance = divide(apply(fits.coefficients, near.mean - far.mean) ** 2, variance)
    of_predictions = np.where(variance > 0, chdtrc(1, distance), np.nan).reshape(len(pvalues), -1)
    return (np.minimum(_bonferroni(pvalues), _bonferroni(of_predictions)) < DEPENDENT)[:, 0]


def _bonferroni(pvalues: Array) -> Array:
    tests = (~np.isnan(pvalues)).sum(axis=1, keepdims=True)
    return np.fmin.reduce(pvalues, axis=1, keepdims=True, initial=1.0) * np.maximum(tests, 1)


def one_regression(plan: Plan) -> Array:
    """The cells with one set, which every baseline row observes: its φ_m is the whole model."""
    sets = plan.sets
    everyone = (sets.n_near == sets.n_baseline[:, None]) & sets.active
    return np.asarray((sets.active.sum(axis=1) == 1) & everyone.any(axis=1))


def unfitted_note(plan: Plan) -> str:
    return (
        f"The rows with gaps in {listing(plan.own_labels)} differ from the rest, but the joint "
        "model of the columns gives no usable estimate, so this one may keep part of their bias. "
        "Use fewer columns, or propensity=... to weight the rows."
    )
