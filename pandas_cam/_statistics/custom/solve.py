"""The root θ of any estimating equations Σ ψ(row, θ) = 0, of which only ψ itself is known.

Its slope comes from central differences, and its expectation from drawn rows.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array, apply, divide, inverse_or_nan
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.baseline import Baseline, Expected
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import EstimatingFunction, Root, correct, linearised
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._outcome_model.conditional import Conditional, fit_outcome_model
from pandas_cam._outcome_model.draws import Draws
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._statistics.base import Statistic, as_numbers
from pandas_cam._statistics.custom.black_box import decoder
from pandas_cam._statistics.custom.user_controls import Row, user_controls

_DRAWS = 16
# The first differences' step, as a share of a parameter. It then becomes a share of its error.
_FIRST_STEP, _STEP = 1e-6, 0.01


class _Equations(EstimatingFunction):
    """The caller's ψ in one cell, averaged over drawn rows."""

    def __init__(self, psi: Callable[..., Any], plan: Plan) -> None:
        self._psi, self._draws = psi, Draws(plan, _DRAWS)
        self.variables = self._draws.targets
        columns = [column.position for column in self._draws.columns]
        self._decoders = {plan.data.layout.labels[i]: decoder(plan.data.table, i) for i in columns}
        self.steps = np.zeros(0)

    def _rows(self, rows: Conditional) -> tuple[Array, Row]:
        """Which entries (set, pattern, row) count, and the draws of each one in turn."""
        block = rows.block
        wanted = (
            block.baseline[:, None]
            if rows.covariance is None
            else block.unweighted_side + block.incomplete_side
        )
        wanted = np.broadcast_to(wanted[0, :, None] > 0, rows.mean[0, :, :, 0].shape)
        nodes = range(1 if rows.covariance is None else self._draws.count)
        drawn = [[values[0][wanted] for values in self._draws(rows, np.array(d))] for d in nodes]
        columns = (np.concatenate(each) for each in zip(*drawn, strict=True))
        pairs = zip(self._decoders.items(), columns, strict=True)
        return wanted, Row({label: np.asarray(decode(values)) for (label, decode), values in pairs})

    def _expected(self, theta: Array, wanted: Array, drawn: Row) -> Array:
        """As (set, pattern, parameter, row). A draw for which ψ is not finite counts as 0."""
        expected = np.zeros((len(theta), *wanted.shape))
        if count := np.count_nonzero(wanted):
            values = self.values(theta, drawn)
            values = np.where(np.isfinite(values), values, 0.0)
            expected[:, wanted] = values.reshape(len(theta), -1, count).mean(axis=1)
        return np.moveaxis(expected, 0, 2)

    def values(self, theta: Array, drawn: Row) -> Array:
        """ψ as (parameter, row)."""
        size = len(next(iter(drawn.values())))
        with np.errstate(all="ignore"):
            returned = self._psi(drawn, theta.copy())
        try:
            one = len(theta) == 1 and np.ndim(returned) == 1 and len(returned) == size
            parts = (
                [returned]
                if one
                else returned.to_numpy().T
                if isinstance(returned, pd.DataFrame)
                else returned
            )
            values = np.array([np.broadcast_to(np.asarray(each, float), size) for each in parts])
        except (TypeError, ValueError):
            values = np.zeros(0)
        if len(values) != len(theta):
            raise CamError(
                f"psi must return one array for each of the {len(theta)} values in start, with a "
                f"number for each of the {size} rows. Return a list of those, or an array of shape "
                f"({len(theta)}, {size})."
            )
        return values

    def at(self, theta: Array, loadings: Array) -> Expected:
        return lambda rows: (loadings[0] @ self._expected(theta[0], *self._rows(rows)))[None]

    def sums(self, theta: Array, rows: Conditional, weights: Array) -> tuple[Array, Array]:
        drawn = self._rows(rows)

        def total(theta: Array) -> Array:
            return apply(self._expected(theta, *drawn)[:, 0], weights[0]).sum(axis=0)

        return total(theta[0])[None], _slope(total, theta[0], self.steps)[None]

    def solve(self, block: Block, start: Array, failure: Callable[[str], Exception]) -> Root:
        """On the complete rows."""
        from scipy.optimize import least_squares

        wanted, rows = self._rows(Conditional.observed(block, self.variables))
        weights = block.baseline[0, wanted[0, 0]] / block.baseline.sum()
        if not np.isfinite(first := self.values(start, rows)).all():
            raise failure("psi is NaN or infinite at start")
        size = np.sqrt(first**2 @ weights)

        def mean(theta: Array) -> Array:
            return self.values(theta, rows) @ weights

        with np.errstate(all="ignore"):
            theta = least_squares(
                lambda theta: divide(mean(theta), size + (size == 0)), start, x_scale="jac",
                ftol=1e-15, xtol=1e-15, gtol=1e-15,
            ).x  # fmt: skip
            values = self.values(theta, rows)
            self.steps = _FIRST_STEP * (np.abs(theta) + (theta == 0))
            for _ in range(3):
                slope = _slope(mean, theta, self.steps)
                influence = inverse_or_nan(slope) @ values
                spread = np.sqrt(influence**2 @ weights)
                self.steps = np.where(
                    spread > 0, _STEP * spread / np.sqrt(len(weights)), self.steps
                )
        if not np.isfinite(spread).all():
            raise failure("their slope is zero in some direction, or not finite")
        if (np.abs(step := influence @ weights) > self.steps).any():
            raise failure("the search from start found no root")
        return Root((theta + step)[None], slope[None], spread[None])


def _slope(function: Callable[[Array], Array], theta: Array, steps: Array) -> Array:
    """Minus the Jacobian, by central differences."""
    changes = [function(theta - step) - function(theta + step) for step in np.diag(steps)]
    return np.transpose(changes) / (2 * steps)


class Solve(Statistic):
    numeric, reads_frame, pools = False, True, True
    more_fields = ("pvalue",)

    def __init__(self, psi: Callable[..., Any], columns: Sequence[Hashable], start: Any) -> None:
        super().__init__("solve", columns)
        if not callable(psi):
            raise CamError(f"psi must be a function of the rows and the parameters, not {psi!r}.")
        start = pd.Series(start) if isinstance(start, Mapping) else start
        self._psi, self._start = psi, np.atleast_1d(as_numbers(start))
        if not np.isfinite(self._start).all():
            raise CamError(
                "start must hold a finite number for each parameter, as a list, a dict or a "
                f"Series, and not {start!r}."
            )
        names = start.index if isinstance(start, pd.Series) else range(len(self._start))
        self.axis, self.needed = Axis.of("term", coordinate(names)), len(self._start) + 1

    def estimate(self, plan: Plan) -> Estimates:
        def failure(cause: str) -> Exception:
            return NotEstimableError(
                f"The equations of {listing(self.columns)} cannot be solved on the complete rows: "
                f"{cause}. Try another start. psi must be continuous in every parameter; for a "
                "statistic with jumps, use estimate.",
                plan.patterns.n_complete[0],
            )

        psi, size = _Equations(self._psi, plan), len(self._start)
        root = psi.solve(plan.whole, self._start, failure)
        actual = psi.at(root.theta, np.linalg.inv(root.slope))

        def influence(block: Block) -> Array:
            return actual(Conditional.observed(block, psi.variables))[:, 0, 0]

        baseline = Baseline(root.theta, influence, parameters=size)
        if plan.options.controls is not None:
            result = correct(plan, baseline, user_controls(plan, order=1, outputs=size))
        else:
            plan, model = fit_outcome_model(plan, psi.variables)
            outputs = np.eye(size)[None]
            result = correct(plan, *linearised(plan, model, psi, root, outputs, baseline))
        estimates = result.estimates()
        estimates.fields["pvalue"] = result.spread.pvalue(result.estimate)
        return estimates
