"""Weights that give the baseline rows the joint model's moments.

They carry the model to statistics that are not functions of means and covariances. What such a
statistic has in common with those moments comes from the model, and the rest from the rows.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pandas_cam._core.joint_model import JointModel
from pandas_cam._core.linalg import divide, drop_constants, inverse_root, outer
from pandas_cam._core.modelled import Modelled
from pandas_cam._core.newton import newton
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import Regressions
from pandas_cam._errors import listing
from pandas_cam._typing import Array

# With fewer baseline rows than this for each moment, the products of two columns are left out.
_ROWS_PER_MOMENT = 10


class FittedFeature(NamedTuple):
    """A feature that has coefficients of its own."""

    position: int
    # How its values move with them, and how they move with each row: both (coefficient, row).
    rates: Array
    pulls: Array


class Tilt:
    """Exponential weights (Deville and Särndal, 1992), for one cell in memory."""

    def __init__(
        self, plan: Plan, fits: Regressions, targets: list[int], forms: Array | None = None
    ) -> None:
        """``forms`` (moment, ...) are the quadratic forms in (1, targets) to match; else all."""
        self._plan, self._model = plan, JointModel(plan, fits, targets, np.ones(1, bool))
        if forms is None:
            forms = _all_forms(len(targets), plan.sets.n_baseline[0])
        reached = self._match(targets, forms)
        self.notes = () if reached else (_out_of_reach(plan),)
        if not reached:
            # Straining for a square would pile the weight on one tail, perhaps the wrong one.
            self._match(targets, _all_forms(len(targets), 0)[: len(targets)])

    def _match(self, targets: list[int], forms: Array) -> bool:
        """Set the weights, and say whether they meet these moments."""
        block = self._plan.whole
        rows = block.base[0] > 0
        count, start = int(rows.sum()), block.base[0, rows] / block.base.sum()
        values = np.vstack([np.ones(count), block.values[0, targets][:, rows]])
        features = np.array([(form @ values * values).sum(axis=0) for form in forms])
        centred = features - (features @ start)[:, None]
        root = inverse_root(drop_constants(centred * start @ centred.T, features**2 @ start))
        root = root[root.any(axis=1)]
        self._forms = np.tensordot(root, forms, 1)
        excess = root @ (features - (forms * self._model.moments).sum(axis=(1, 2))[:, None])

        def weights(slopes: Array) -> Array:
            return softmax(np.log(start) + slopes @ excess)

        def equations(slopes: Array) -> tuple[Array, Array]:
            """A standard normal prior on each slope keeps it finite for a rare level."""
            shares = weights(slopes)
            left = excess @ shares
            spread = excess * shares @ excess.T - outer(left, left)
            return -left - slopes / count, spread + np.eye(len(slopes)) / count

        origin = np.zeros(len(root))
        solution = newton(equations, origin)
        slopes = origin if solution is None else solution
        self.found = bool(self._model.fitted[0]) and solution is not None
        self.weights, self._features = np.zeros(len(rows)), np.zeros((len(root), len(rows)))
        # No row may vanish, or it would leave the baseline.
        self.weights[rows] = np.maximum(weights(slopes), 1e-12 * start)
        self._features[:, rows] = excess - (excess @ self.weights[rows])[:, None]
        self._inverse = np.linalg.inv(equations(slopes)[1])
        # The prior leaves each moment short by its slope over n, against an error of 1/√n.
        return solution is not None and bool(slopes @ slopes <= count)

    def _through_slopes(self, gradient: Array, fitted: Sequence[FittedFeature] = ()) -> Array:
        """Each row's influence on statistics with this gradient (output, slope)."""
        loadings = gradient @ self._inverse
        through = self._model.influence(np.tensordot(loadings, self._forms, 1)[None])
        block = self._plan.whole
        direct = through(block)[0]
        found = direct - loadings @ self._features * self.weights
        for position, rates, pulls in fitted:
            # A row's influence is also its term in the estimate, so it shows what its value does.
            values, step = block.values.copy(), 1e-6 * block.values[0, position].std()
            values[0, position] += step
            found += (
                divide(through(block._replace(values=values))[0] - direct, step) @ rates.T @ pulls
            )
        return found

    def modelled(
        self, value: Array, terms: Array, fitted: Sequence[FittedFeature] = ()
    ) -> Modelled:
        """A statistic that behaves like the weighted mean of centred ``terms`` (output, row)."""
        own = terms * self.weights
        total = (own + self._through_slopes(own @ self._features.T, fitted))[None]
        where = np.full((1, len(value)), self.found)
        rank = self._model.rank[:, None]
        return Modelled(where, value[None], lambda block: total[..., block.span], rank, self.notes)

    def resampled(self, extra: Array) -> Array:
        """Each row's weight, to first order, if the rows had so many ``extra`` copies."""
        moved = self._pulls @ extra @ self._features
        weights = self.weights * np.exp(moved - moved.max())
        return weights * self._plan.whole.base.sum() / weights.sum()

    @cached_property
    def _pulls(self) -> Array:
        return self._through_slopes(np.eye(len(self._inverse)))


def _all_forms(targets: int, rows: int) -> Array:
    """The means, and then the second moments that so many rows can bear."""
    unit = np.eye(1 + targets)
    left, right = (side[1:] for side in np.triu_indices(1 + targets))
    if len(left) * _ROWS_PER_MOMENT > rows:
        left, right = (side[(left == 0) | (left == right)] for side in (left, right))
    return outer(unit[left], unit[right])


def _out_of_reach(plan: Plan) -> str:
    return (
        f"The complete rows of {listing(plan.own_labels)} cannot be made to look like all rows, so "
        "the correction stops short and the estimate may be biased. Merge rare levels, or keep to "
        "rows that could have been complete."
    )
