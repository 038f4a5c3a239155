"""Draw what a pattern lacks from the outcome model, as values that look like data.

A category is a real level, and a column with few values gets one of those. Any other gets its
prediction plus noise, within its observed range. The noise comes from fixed nodes, so it has
exactly the mean and covariance that it should, and no draw depends on a seed.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._arrays import Array, correlation, diagonal, symmetric_power
from pandas_cam._outcome_model.conditional import Normal, OutcomeModel, fit_outcome_model
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.plan import Plan

# A column with more distinct values than this is taken to be a measurement.
_FEW_VALUES = 20
# Draws of each row's missing values, for a statistic that reads several rows at once.
_DRAWS_OF_WHOLE_ROWS = 8


@cache
def _nodes(columns: int, count: int) -> Array:
    """Normal scores (column, node) of a Latin hypercube, in pairs of opposite sign."""
    half, rng = max(count // 2, columns), np.random.default_rng(0)
    scores = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    first = np.array([rng.permutation(scores) * rng.choice([-1, 1], half) for _ in range(columns)])
    nodes = np.hstack([first, -first])
    return symmetric_power(nodes @ nodes.T / (2 * half), -0.5) @ nodes


class _Column(NamedTuple):
    position: int
    # The places of its variables among the outcome model's targets.
    places: slice
    is_category: bool
    # Its distinct values, in order; and whether a draw must be one of them, or else whole.
    values: Array
    is_listed: bool
    is_whole: bool

    def like_data(self, mean: Array, deviation: Array, score: Array) -> Array:
        """From its variables' means (..., variable, row), and the first's standard deviation."""
        if self.is_category:
            shares = mean.clip(1e-12).cumsum(axis=-2)
            below = shares[..., :-1, :] < (ndtr(score) * shares[..., -1, :])[..., None, :]
            return self._nearest(below.sum(axis=-2))
        low, high = self.values[[0, -1]]
        if len(self.values) == 2:
            return np.where(ndtr(-score) * (high - low) < mean[..., 0, :] - low, high, low)
        drawn = (mean[..., 0, :] + deviation * score).clip(low, high)
        return self._nearest(drawn) if self.is_listed else drawn.round() if self.is_whole else drawn

    def _nearest(self, drawn: Array) -> Array:
        return self.values[((self.values[:-1] + self.values[1:]) / 2).searchsorted(drawn)]


class Draws:
    """For some variables of one cell in memory. Categories come as their codes."""

    def __init__(self, plan: Plan, variables: Sequence[int], count: int) -> None:
        layout, self.columns = plan.data.layout, list[_Column]()
        # The variables that the outcome model must predict.
        self.targets: list[int] = []
        for position in dict.fromkeys(variables):
            kind = layout.kinds[position] if position < len(layout.kinds) else "number"
            values = np.unique(plan.data.table.arrays[position][:])
            values, start = values[~np.isnan(values)].astype(float), len(self.targets)
            self.targets += layout.encoding(position)
            listed, whole = kind == "time" or len(values) <= _FEW_VALUES, not (values % 1).any()
            places = slice(start, len(self.targets))
            self.columns.append(
                _Column(position, places, kind == "category", values, listed, whole)
            )
        self._centre = plan.data.origin[0, self.targets, None]
        # A complete column needs no noise. The classic method's numbers rest on its having some.
        noisy = plan.data.scatter.count[0, [*dict.fromkeys(variables)]] < plan.patterns.n_rows
        noisy |= not (plan.options.method.outcome_model and noisy.any())
        nodes = _nodes(int(noisy.sum()), count)
        self.count = nodes.shape[1]
        self._nodes = np.zeros((len(noisy), self.count))
        self._nodes[noisy] = nodes

    def __call__(self, rows: Normal, node: Array) -> list[Array]:
        """Each column's values (cell, set, pattern, row), at one node for all rows or for each."""
        actual = [rows.block.given(column.position)[:, None, None] for column in self.columns]
        if rows.covariance is None:
            return actual
        first = [column.places.start for column in self.columns]
        covariance = rows.covariance[..., first, :][..., first]
        root = rows.by_row(symmetric_power(correlation(covariance), 0.5))
        scores = (root * self._nodes[:, np.atleast_1d(node)]).sum(axis=-2)
        deviations = rows.by_row(np.sqrt(diagonal(covariance).clip(0)))
        known, columns = rows.by_row(rows.known[..., first]), []
        for i, (column, values) in enumerate(zip(self.columns, actual, strict=True)):
            if not known[..., i, :].all():
                mean = rows.mean[..., column.places, :] + self._centre[column.places]
                drawn = column.like_data(mean, deviations[..., i, :], scores[..., i, :])
                values = np.where(known[..., i, :], values, drawn)
            columns.append(np.broadcast_to(values, rows.mean[..., 0, :].shape))
        return columns

    def whole_rows(self, plan: Plan, model: OutcomeModel) -> Array:
        """Rows for a statistic that reads several at once, as (draw, column, set, row).

        A complete row takes each draw's pattern by its chances. Neighbouring rows are at different
        nodes, so that each draw has noise of the right size, and each row meets every node once.
        No complete row has a say in its own draws.
        """
        block, draws = plan.whole, []
        by_pattern, complete = model.held_out(block), block.baseline[:, None] > 0
        # The order of the predictions depends on no unit, name or order of the rows.
        keys = model.fits.tied(model.fits.predict(block)).reshape(-1, block.baseline.shape[1])
        analysis = block.values[0, [column.position for column in self.columns]]
        turn = np.lexsort([*analysis, *keys[::-1], complete[0, 0], ~plan.real_rows]).argsort()
        for draw in range(self.count):
            rows = by_pattern
            if block.mix is not None and plan.patterns.pooled:
                # Steps of the golden ratio spread evenly, and fall in line with no node.
                share = (draw * 3 % self.count + turn * (np.sqrt(5) - 1) / 2 % 1) / self.count
                taken = (block.mix.cumsum(axis=2)[:, :, :-1] < share).sum(axis=2)
                rows = by_pattern.only(
                    np.where(complete, taken, block.of_pattern.argmax(axis=1)[:, None])
                )
            draws.append([each[0, :, 0] for each in self(rows, (turn + draw) % self.count)])
        return np.array(draws)


class Filled(NamedTuple):
    """The analysis variables (draw, column, set, row), with other values for those a set lacks."""

    plan: Plan
    values: Array
    # The slopes (1, set) that were fitted, and whether the values are draws.
    rank: Array
    drawn: bool


def filled_rows(plan: Plan, held_out: bool) -> Filled:
    """Draws, in which no complete row has a say in its own; in the classic method, predictions."""
    if not plan.options.method.outcome_model:
        return _predicted_rows(plan, held_out)
    draws = Draws(plan, plan.data.layout.analysis, _DRAWS_OF_WHOLE_ROWS)
    plan, model = fit_outcome_model(plan, draws.targets)
    return Filled(plan, draws.whole_rows(plan, model), model.rank * model.complete_share, True)


def _predicted_rows(plan: Plan, held_out: bool) -> Filled:
    """Predictions. If they are ``held_out``, no complete row has a say in its own."""
    layout, analysis = plan.data.layout, list(dict.fromkeys(plan.data.layout.analysis))
    numbers = [i for i in analysis if layout.kinds[i] in ("number", "boolean")]
    # Categories and dates are not predicted, so a set must observe them.
    others = plan.patterns.observed[..., [i for i in analysis if i not in numbers]]
    plan = plan.keep(np.asarray(others.all(axis=2)))
    sets = plan.patterns.active.shape[1]
    filled = plan.data.table.chunk().values[0, analysis, None].repeat(sets, axis=1)
    if not numbers:
        return Filled(plan, filled[None], np.zeros(plan.patterns.active.shape), False)
    plan, fits = fit_regressions(plan, numbers)
    predicted = fits.predict(plan.whole)
    predicted = (fits.held_out(plan.whole, predicted) if held_out else fits.tied(predicted))[0]
    for m, target in np.argwhere(~fits.known[0]):
        column = numbers[target]
        filled[analysis.index(column), m] = predicted[m, target] + plan.data.origin[0, column]
    return Filled(plan, filled[None], fits.rank, False)
