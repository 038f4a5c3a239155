"""How a statistic that knows only complete rows meets incomplete ones: by drawing what they lack.

The expectation of its ψ is the mean over the draws, and the slope comes from central differences.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import islice

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, apply, inverse_or_nan
from pandas_cam._cam.baseline import Expected
from pandas_cam._cam.equations import Solution
from pandas_cam._cam.user_controls import Columns
from pandas_cam._contract.basis import Basis
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._input.inputs import Input
from pandas_cam._outcome_model.conditional import Normal
from pandas_cam._outcome_model.draws import Draws
from pandas_cam._plan.plan import Plan

_DRAWS = 16
_REMEDY = (
    "Try another start. psi must be continuous in every parameter; for a statistic with jumps, use "
    "estimate."
)
# The first differences' step, as a share of a parameter's unit. It then becomes a share of its
# standard error, or across jumps a multiple.
_FIRST_STEP, _STEP, _WIDE_STEP = 1e-6, 0.01, 2.0
# A second search has the units that hold near the root. Those may lie 10³⁰ from the start's.
_SEARCHES, _RESCALINGS = 2, 15

# Takes some rows and the parameters to ψ (parameter, row).
Psi = Callable[[Columns, Array], Array]


class CompleteRows:
    """Those of one cell in memory, as ``columns`` by input and ``weights`` that total 1.

    A model's terms come in its ``basis``.
    """

    def __init__(self, plan: Plan, inputs: Sequence[Input], basis: Basis | None = None) -> None:
        self._plan, self.basis, layout = plan, basis, plan.data.layout
        self._inputs = {each.name: each for each in inputs if each.variables(layout)}
        self._places = [i for each in self._inputs.values() for i in each.variables(layout)]
        self._decoders = [each.decoder(plan.data.table) for each in self._inputs.values()]
        # What the outcome model must predict, in the order of the inputs.
        self.variables = [i for place in self._places for i in layout.encoding(place)]
        self.labels = layout.analysis_labels
        (weights,) = plan.whole.baseline
        self.weights = weights[weights > 0] / weights.sum()
        self.columns = self._named(plan.whole.given(i)[0, weights > 0] for i in self._places)

    def _named(self, values: Iterable[Array]) -> Columns:
        columns, values, data = Columns(), iter(values), self._plan.data
        for (name, each), decode in zip(self._inputs.items(), self._decoders, strict=True):
            columns[name] = decode([*islice(values, len(each.variables(data.layout)))])
        if self.basis is not None:
            centred = columns["terms"] - data.origin[:, self.basis.terms, None]
            columns["terms"] = self.basis.of(centred)[0]
        return columns

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self._plan, self._places, _DRAWS)

    def drawn(self, rows: Normal, stride: int = 1) -> tuple[Array, Columns]:
        """Which entries (set, pattern, row) count, and the draws of each one in turn."""
        block, observed = rows.block, rows.covariance is None
        sides = (
            block.baseline[:, None] if observed else block.unweighted_side + block.incomplete_side
        )
        wanted = np.broadcast_to(sides[0, :, None] > 0, rows.mean[0, :, :, 0].shape)
        nodes = range(0, 1 if observed else self._draws.count, stride)
        drawn = [[values[0][wanted] for values in self._draws(rows, np.array(d))] for d in nodes]
        return wanted, self._named(map(np.concatenate, zip(*drawn, strict=True)))


class DrawnSolution(Solution):
    """Without ``steps`` for its differences, ψ is only evaluated at its root."""

    def __init__(
        self,
        complete: CompleteRows,
        psi: Psi,
        theta: Array,
        slope: Array,
        steps: Array | None = None,
    ) -> None:
        self._complete, self._psi, self._steps = complete, psi, steps
        influence = np.linalg.solve(slope, psi(complete.columns, theta))
        noise = np.sqrt(influence**2 @ complete.weights)
        super().__init__(complete.variables, theta[None], slope[None], noise[None])

    def _mean(self, theta: Array, wanted: Array, drawn: Columns) -> Array:
        """As (set, pattern, parameter, row). A draw for which ψ is not finite counts as 0."""
        expected = np.zeros((len(theta), *wanted.shape))
        if count := np.count_nonzero(wanted):
            with np.errstate(all="ignore"):
                values = np.nan_to_num(self._psi(drawn, theta), posinf=0.0, neginf=0.0)
            expected[:, wanted] = values.reshape(len(theta), -1, count).mean(axis=1)
        return np.moveaxis(expected, 0, 2)

    def expected(self, theta: Array, loadings: Array) -> Expected:
        return lambda rows: (loadings[0] @ self._mean(theta[0], *self._complete.drawn(rows)))[None]

    def sums(self, theta: Array, rows: Normal, weights: Array) -> tuple[Array, Array]:
        if self._steps is None:
            return super().sums(theta, rows, weights)

        def total(drawn: tuple[Array, Columns], theta: Array) -> Array:
            return apply(self._mean(theta, *drawn)[:, 0], weights[0]).sum(axis=0)

        # The slope calls ψ twice for each parameter, and does with a quarter of the draws.
        slope = _slope(partial(total, self._complete.drawn(rows, 4)), theta[0], self._steps)
        return total(self._complete.drawn(rows), theta[0])[None], slope[None]


def solve(complete: CompleteRows, psi: Psi, start: Array, remedy: str = _REMEDY) -> Solution:
    rows, weights = complete.columns, complete.weights

    def failure(cause: str) -> Exception:
        return NotEstimableError(
            f"The equations of {listing(complete.labels)} cannot be solved on the complete rows: "
            f"{cause}. {remedy}",
            len(weights),
        )

    def mean(theta: Array) -> Array:
        return psi(rows, theta) @ weights

    if not np.isfinite(psi(rows, start)).all():
        raise failure("psi is NaN or infinite at start")
    theta = start
    for _ in range(_SEARCHES):
        theta, units = _search(mean, theta, np.sqrt(psi(rows, theta) ** 2 @ weights))
    values, steps = psi(rows, theta), _FIRST_STEP * units
    for attempt in range(5):
        slope = _slope(mean, theta, steps)
        influence = inverse_or_nan(slope) @ values
        errors = np.sqrt(influence**2 @ weights / len(weights))
        if attempt == 2 and not (jumps := _jumps(partial(psi, rows), theta, errors)):
            steps = np.where(errors > 0, _STEP * errors, steps)
            break
        steps = np.where(errors > 0, (_STEP if attempt < 2 else _WIDE_STEP) * errors, steps)
    if not np.isfinite(errors).all():
        raise failure("their slope is zero in some direction, or not finite")
    if (np.abs(step := influence @ weights) > steps).any():
        raise failure("the search from start found no root")
    solution = DrawnSolution(complete, psi, theta + step, slope, steps)
    solution.notes = (
        "psi jumps as the parameters move, so its slope was measured across two standard errors, "
        "and those are rough. For a statistic with jumps, use estimate.",
    ) * jumps
    return solution


def _search(mean: Callable[[Array], Array], start: Array, size: Array) -> tuple[Array, Array]:
    """The nearest to a root, in units that each move the ``mean`` of ψ by about ψ's ``size``."""
    from scipy.optimize import least_squares

    def scaled(theta: Array) -> Array:
        return mean(theta) / (size + (size == 0))

    units, before = np.abs(start) + (start == 0), scaled(start)
    for j, step in enumerate(np.diag(_FIRST_STEP * units)):
        for _ in range(_RESCALINGS):
            change = np.linalg.norm(scaled(start + step) - before)
            if _FIRST_STEP / 100 < change < _FIRST_STEP * 100:
                units[j] = step[j] / change
                break
            step = step * (100 if change < _FIRST_STEP else 0.01)
    tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    found = least_squares(lambda z: scaled(start + z * units), 0 * start, **tolerances).x
    return start + found * units, units


def _jumps(psi: Callable[[Array], Array], theta: Array, errors: Array) -> bool:
    """Across the standard errors, a smooth ψ changes by about as much in each of eight steps."""
    path = np.nan_to_num(errors) * (2 + np.sin(np.arange(len(theta)))) / 2
    changes = np.diff([psi(theta + part * path) for part in np.linspace(-1, 1, 9)], axis=0)
    uneven, whole = changes.var(axis=0).sum(axis=-1), (changes**2).mean(axis=0).sum(axis=-1)
    return bool((uneven > whole / 2 + ROUNDING * whole.max()).any())


def _slope(function: Callable[[Array], Array], theta: Array, steps: Array) -> Array:
    """Minus the Jacobian, by central differences."""
    changes = [function(theta - step) - function(theta + step) for step in np.diag(steps)]
    return np.transpose(changes) / (2 * steps)
