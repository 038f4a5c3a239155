"""Statistics that are smooth functions of means, or of a covariance matrix.

Their controls have closed forms, so they run in batches of groups and on Dask. Their arrays begin
with the cell.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, apply, diagonal, divide, drop_constants, outer
from pandas_cam._cam.baseline import Baseline, Controls, expected_controls, linear_controls
from pandas_cam._cam.complete_cases import Weigh
from pandas_cam._cam.contrasts import SideSums, tally
from pandas_cam._cam.estimate import Transform
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import Wilson
from pandas_cam._cam.user_controls import user_controls
from pandas_cam._contract.statistic import Everyone, Statistic
from pandas_cam._engine.table import Table
from pandas_cam._outcome_model.conditional import Normal, OutcomeModel, fit_outcome_model
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan


class OfMeans(Statistic):
    """The means of its inputs are corrected, each with its prediction as its control."""

    batch_rows, streams = math.inf, True
    # Takes the means (cell, mean) to the outputs, if those are not the means themselves.
    transform: Transform | None = None
    # Whether a column of zeros and ones is a share, and gets Wilson's interval.
    finds_shares = False
    # A group of zeros is no share if other groups show that the column is a measurement.
    _can_be_constant = True

    def combinations(self, means: Array) -> Array | None:
        """Those (cell, combination, mean) to correct in place of the means, each with its own γ."""
        return None

    def prepare(self, everyone: Everyone) -> None:
        rows, y = everyone.rows, everyone.layout.analysis[0]
        if self.finds_shares and everyone.cells > 1:
            evident = isinstance(rows, Table) and _not_binary(rows.arrays[y][:1000])
            others = evident or rows.total(lambda chunk: _not_binary(chunk.variable(y)))
            self._can_be_constant = not others

    def estimate(self, plan: Plan) -> Report:
        variables, transform = self._variables(plan), self.transform
        scale = Wilson(_is_binary(plan, self._can_be_constant)) if self.finds_shares else self.scale
        # With weights, a share can pass 1 by a rounding error.
        means = plan.data.means[:, variables].clip(scale.low, scale.high)
        loadings = self.combinations(means)
        if loadings is not None and transform is not None:
            means, transform = apply(loadings, means), transform.after(np.linalg.inv(loadings))

        def influence(block: Block) -> Array:
            values = block.values[:, variables]
            return values if loadings is None else loadings @ values

        if transform is not None:
            plan.options.refuse_controls(self.name)
        if plan.options.controls is not None:
            controls = user_controls(plan, order=1)
        else:
            plan, model = fit_outcome_model(plan, variables)
            controls = linear_controls(model, loadings)
        baseline = Baseline(means, influence, scale, is_mean=True, is_linear=True)
        return self.finish(correct(plan, baseline, controls, transform))

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        variables = self._variables(plan)
        steps = _replicated_means(plan, weigh, lambda block: block.values[0, variables])
        means = plan.data.means[:, variables] + steps
        return (self.transform.function(means)[0] if self.transform else means)[:, : self.axis.size]

    def _variables(self, plan: Plan) -> list[int]:
        return [i for each in self.inputs for i in each.variables(plan.data.layout)]


def _not_binary(values: Array) -> int:
    """How many are neither 0, 1 nor missing."""
    return int(np.count_nonzero((values != 0) & (values != 1) & (values == values)))


def _is_binary(plan: Plan, can_be_constant: bool) -> Array:
    """Whether each cell's complete rows are zeros and ones, which makes their variance p(1 − p)."""
    data, layout = plan.data, plan.data.layout
    mean = data.means[:, (y := layout.analysis)]
    if layout.kinds[y[0]] == "boolean":
        return np.ones(mean.shape, bool)
    at_an_end = (mean == 0) | (np.abs(mean - 1) < ROUNDING)
    possible = np.where(at_an_end, can_be_constant, (mean > 0) & (mean < 1))
    # That range is of all rows with y, which may be more than the complete ones.
    if len(layout.required) == 1:
        possible &= (data.complete_range.low[:, y] >= 0) & (data.complete_range.high[:, y] <= 1)
    if not possible.any():
        return possible
    sums = plan.complete_products(y)
    variance = divide(sums.products[:, 0], sums.weight[:, None])
    return possible & (np.abs(variance - mean * (1 - mean)) <= 1e-10 * mean)


class OfCovariance(Statistic):
    """To first order it is the mean of a quadratic form x′Ax in the centred columns.

    A is its gradient in their covariance matrix. For columns with the conditional mean m and
    covariance C, the control is E[x′Ax] = m′Am + tr(AC).
    """

    batch_rows, streams, order = math.inf, True, 2

    def value(self, covariance: Array) -> tuple[Array, Array]:
        """The statistic (cell, 1), and its gradient A."""
        raise NotImplementedError

    def rescaled(self, value: Array) -> tuple[Array, Array]:
        """What is reported in place of the corrected value, and the slope of that."""
        return value, 1 + 0 * value

    def estimate(self, plan: Plan) -> Report:
        (covariance, unbiased), columns = _covariance(plan), plan.data.layout.analysis
        value, form = self.value(covariance)

        def influence(block: Block) -> Array:
            return _quadratic(form, block.values[:, None, columns]) * unbiased[:, None, None]

        if plan.options.controls is not None:
            controls = user_controls(plan, self.order)
        else:
            plan, model = fit_outcome_model(plan, columns)
            controls = _expected_form(form, plan, model)
        estimate = correct(plan, Baseline(value, influence, self.scale), controls)
        report = estimate.map(self.rescaled).report()
        undefined = np.isnan(value[:, 0]) & (report.n_complete >= self.needed)
        for column in compress(self.columns, (diagonal(covariance) == 0)[undefined].any(axis=0)):
            report.notes.append(f"The {self.title} is NaN where {column!r} is constant.")
        return report

    def refit(self, plan: Plan, weigh: Weigh) -> Array:
        columns = plan.data.layout.analysis

        def powers(block: Block) -> Array:
            values = block.values[0, columns]
            return np.vstack([values, *(values[:, None] * values)])

        means, products = np.hsplit(_replicated_means(plan, weigh, powers), [len(columns)])
        covariance = products.reshape(-1, len(columns), len(columns)) - outer(means, means)
        return self.rescaled(self.value(covariance * _covariance(plan)[1])[0])[0]


def _covariance(plan: Plan) -> tuple[Array, Array]:
    """The complete rows' covariance matrix, and the n/(n - 1) that makes it unbiased."""
    weight, squares, sums, products = plan.complete_products(plan.data.layout.analysis)
    scatter = products - divide(outer(sums, sums), weight[:, None, None])
    unbiased = _unbiased(weight, squares)
    scatter = drop_constants(scatter, diagonal(products))
    return scatter * divide(unbiased, weight)[:, None, None], unbiased


def _unbiased(weight: Array, squares: Array) -> Array:
    return divide(weight**2, weight**2 - squares)


def _quadratic(form: Array, centred: Array) -> Array:
    """x'Ax for x of shape (cell, ..., column, row)."""
    if form.shape[-1] == 1:
        return centred[..., 0, :] ** 2
    turned = np.expand_dims(form, tuple(range(1, centred.ndim - 2))) @ centred
    return np.einsum("...tn,...tn->...n", turned, centred)


def _expected_form(form: Array, plan: Plan, model: OutcomeModel) -> Controls:
    """Each side's columns are measured from that side's own mean."""
    means = tally(plan, linear_controls(model))

    def about(side: SideSums, sets: slice, rows: Normal) -> Array:
        assert rows.covariance is not None
        centre = side.mean[..., sets].swapaxes(1, 2)[:, :, None, :, None]
        unbiased = _unbiased(side.weight[:, 0, sets], diagonal(side.pairs)[:, 0, sets])
        unknown = rows.by_row((form[:, None, None] * rows.covariance).sum(axis=(3, 4)))
        expected = _quadratic(form, rows.mean - centre) * unbiased[..., None, None] + unknown
        return expected[:, :, :, None]

    complete = partial(about, means.complete_side, slice(1, None))
    incomplete = partial(about, means.incomplete_side, slice(None))
    return replace(expected_controls(model, complete, incomplete), products=True)


def _replicated_means(plan: Plan, weigh: Weigh, values: Callable[[Block], Array]) -> Array:
    """The complete rows' means (replicate, variable) of some values (variable, row)."""

    def summarise(block: Block) -> Array:
        (weights,) = block.baseline
        return weigh(block) @ np.vstack([weights, weights * values(block)]).T

    sums = plan.complete_total(summarise)
    return sums[:, 1:] / sums[:, :1]
