"""A statistic is a fit to weighted rows, with each row's influence on it.

It lists its inputs and defines ``fit``, or as an ``Equation`` only ``psi``. Groups, designs and
missing values are the business of ``estimate``, which it inherits.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis
from pandas_cam._cam.baseline import Baseline, Controls
from pandas_cam._cam.complete_cases import Weigh, estimate_and_compare, refit_replicates
from pandas_cam._cam.equations import Solution, linearised
from pandas_cam._cam.estimate import Estimate
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import LINEAR
from pandas_cam._cam.user_controls import Columns, user_controls
from pandas_cam._contract.drawn import CompleteRows, DrawnSolution, solve
from pandas_cam._engine.rows import Layout, Rows, Variable
from pandas_cam._engine.table import Table
from pandas_cam._input.inputs import Input
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan


class Fit(NamedTuple):
    # By output.
    value: Array
    # Gives the influence (output, row) of any rows, drawn ones too. Its weighted mean is zero.
    influence: Callable[[Columns], Array]
    # The outputs of which these rows say nothing. They are reported as NaN.
    unknown: Array | bool = False


class Everyone(NamedTuple):
    """All the rows of a call, and the number of cells that they fall into."""

    rows: Rows
    layout: Layout
    options: Options
    cells: int

    @property
    def table(self) -> Table:
        """The rows, for a statistic that does not run on Dask."""
        assert isinstance(self.rows, Table)
        return self.rows


class Statistic:
    """One request for one statistic. The defaults suit any: it gets one group at a time."""

    scale = LINEAR
    # The rows that make up one of its terms, and the degrees of freedom that it spends.
    order = parameters = 1
    # What a row tells it, beside what a row tells least squares.
    efficiency = 1.0
    # The dims of its outputs; none for a single number.
    axis = Axis({}, {})
    # Whether those depend on the data; and whether each output gets a test that it is zero.
    shaped_by_data = tested = False
    # Whether they are points of a curve, which share one test of MCAR and keep no covariance.
    pointwise = False
    # Whether its controls can be averaged over the patterns of the analysis variables.
    pools = True
    # Whether it has ``counts``.
    counts_events = False
    # Whether it grows with the rows, so that even those that observe nothing count.
    is_total = False
    # Whether its interval grows with the standard error. A quantile's jumps from value to value.
    is_smooth = True
    # Whether the columns of the call's other statistics are auxiliary variables of this one; and
    # whether very many auxiliary variables may be merged into one prediction.
    uses_siblings = merges_auxiliary = False
    # Whether to show its progress: always, never, or (None) once it has run long.
    progress: bool | None = None
    # What pandas' agg calls it, if a group too small for a standard error should still get it.
    in_pandas: Any = None

    # Two promises that make it quicker. ``estimate`` can take many cells at once, if they have no
    # more rows than this. And it reads rows through ``Plan.total`` alone, so that it runs on Dask.
    batch_rows: float = 0
    streams = False

    def __init__(self, name: str, inputs: Iterable[Input]) -> None:
        self.name, self.inputs = name, list(inputs)
        self.columns = [label for each in self.inputs for label in each.columns]
        self.attrs: dict[str, Any] = {}
        # What a message calls it, and the texts of its own warnings.
        self.title, self.notes = name, list[str]()

    def fit(self, rows: Columns, weights: Array) -> Fit:
        """The statistic of rows that lack nothing, whose weights total 1."""
        raise NotImplementedError

    def predictors(self, rows: Columns, weights: Array) -> dict[str, Array]:
        """Further predictors of what is missing, by name, for the rows that have its columns."""
        return {}

    def finish(self, estimate: Estimate) -> Report:
        """From the corrected outputs to what is reported."""
        return estimate.report(tested=self.tested)

    def counts(self, rows: Columns) -> dict[str, Array]:
        """Further fields, by output or single, from the real rows that have its own columns."""
        return {}

    def unit(self, units: list[str]) -> str:
        """The estimate's unit, given those of its columns. Empty if it has none, or is unknown."""
        return ""

    def solution(self, complete: CompleteRows) -> Solution:
        """The fit as the root of estimating equations. Override it to give E[ψ] in closed form."""
        value, influence, unknown = self.fit(complete.columns, complete.weights)
        solution = DrawnSolution(
            complete, lambda rows, _: influence(rows), value, np.eye(len(value))
        )
        solution.unknown = unknown
        return solution

    @property
    def shifts(self) -> bool:
        """Whether it moves the missing values, and so must know which they are."""
        return any(each.moves_missing_values for each in self.inputs)

    # The rest is what the engine calls. Only a statistic with a route of its own overrides it.

    @property
    def needed(self) -> int:
        """The fewest complete rows."""
        return self.order + self.parameters

    def prepare(self, everyone: Everyone) -> None:
        """Settle what all cells share."""

    def preview(self, cells: Iterable[Table], options: Options) -> None:
        """Settle what depends on each of several cells, before any is estimated."""

    def beyond_dask(self, options: Options, grouped: bool) -> list[str]:
        """What keeps it from running on the partitions of a Dask frame."""
        return [self.title] * (not self.streams) + options.needing_all_rows

    def plan(self, rows: Rows, layout: Layout, options: Options) -> Plan:
        for each in self.inputs:
            if isinstance(rows, Table):
                rows = each.rescaled(rows)
                layout = rows.layout
        return make_plan(rows, layout, options, self.order, self.needed, self.pools)

    def run(self, rows: Rows, layout: Layout, options: Options) -> Report:
        plan = self.plan(rows, layout, options)
        report = estimate_and_compare(plan, self.estimate)
        refit_replicates(report, plan, self.refit)
        return report

    def estimate(self, plan: Plan) -> Report:
        fit = self.solution(CompleteRows(plan, self.inputs))
        outputs = np.eye(fit.theta.shape[1])[None]
        baseline = Baseline(fit.theta, fit.influence(outputs), self.scale, self.parameters)
        estimate = correct(*self.with_controls(plan, fit, outputs, baseline))
        report = self.finish(replace(estimate, notes=estimate.notes + fit.notes))
        report.blank(np.atleast_2d(fit.unknown))
        return report

    def with_controls(
        self, plan: Plan, fit: Solution, outputs: Array, baseline: Baseline
    ) -> tuple[Plan, Baseline, Controls]:
        """For some combinations (cell, output, parameter) of the fit's parameters."""
        if plan.options.controls is not None:
            return plan, baseline, user_controls(plan, order=1, outputs=baseline.value.shape[1])
        return linearised(self.with_predictors(plan, fit), fit, outputs, baseline)

    def own_rows(self, table: Table) -> tuple[Array, Columns, Array]:
        """The rows that have the columns which no formula names: positions, values and weights."""
        layout, plain = table.layout, [each for each in self.inputs if each.columns]
        needs = list(map(layout.labels.index, self.columns))
        inside = np.flatnonzero(table.chunk().weights_with(needs)[0]) if needs else np.arange(0)
        chunk = table.chunk(inside)
        rows = Columns({each.name: chunk.values[0, each.variables(layout)[0]] for each in plain})
        return inside, rows, chunk.sample_weights[0]

    def with_predictors(self, plan: Plan, fit: Solution) -> Plan:
        inside, rows, weights = self.own_rows(table := plan.data.table)
        needs = tuple(map(table.layout.labels.index, self.columns))
        for name, values in self.predictors(rows, weights).items():
            feature = np.full(len(table), np.nan)
            feature[inside] = values
            plan = plan.with_data(plan.data.extend([Variable(name, needs, "feature")], [feature]))
        return plan

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        """The complete-case estimate (replicate, output) under replicate weights.

        Without it, the replicates are those of the statistic's linear approximation.
        """
        return None


class Equation(Statistic):
    """The root θ of Σ w ψ(row, θ) = 0. A row's influence is J⁻¹ψ, where −J is ψ's mean slope."""

    def psi(self, rows: Columns, theta: Array) -> Array:
        """As (parameter, row). It must be continuous in θ."""
        raise NotImplementedError

    def start(self, complete: CompleteRows) -> Array:
        """Where the search for the root begins."""
        return np.zeros(len(complete.columns["terms"]) if complete.basis else self.parameters)

    def solution(self, complete: CompleteRows) -> Solution:
        with np.errstate(all="ignore"):
            return solve(complete, self.psi, self.start(complete))


def unit_product(units: list[str], powers: list[int]) -> str:
    """Units multiplied together, in the notation of the CF conventions."""
    factors = [unit if unit.isalpha() else f"({unit})" for unit in units]
    written = (f if p == 1 else f"{f}^{p}" for f, p in zip(factors, powers, strict=True))
    return " ".join(written) if all(units) else ""
