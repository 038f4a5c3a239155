"""Features that bend as a bounded or positive response does.

A straight line through zeros and ones holds only on average over the rows that it was fitted to.
That is enough if the rows with gaps are like those, and not otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._core.tilt import FittedFeature
from pandas_cam._engine.layout import Variable
from pandas_cam._engine.linalg import apply, cross, divide, inverse_or_nan
from pandas_cam._engine.newton import newton
from pandas_cam._engine.ranges import Range
from pandas_cam._engine.rows import Chunk
from pandas_cam._smoothing.kernels import normal_density
from pandas_cam._statistics.families import continued_mean, working_values
from pandas_cam._typing import Array

# A prior standard deviation of 10 keeps the slopes finite where a helper separates the rows.
_PRIOR_PRECISION = 0.01


def probit() -> Any:
    """The family of a probit model, without the overhead of SciPy's distributions."""
    from statsmodels.genmod.families import Binomial, links

    return Binomial(
        links.CDFLink(
            SimpleNamespace(cdf=ndtr, ppf=ndtri, pdf=partial(normal_density, variance=1.0))
        )
    )


@dataclass(frozen=True)
class _Problem:
    """One set's fit in every cell that wants it."""

    family: Any
    response: Callable[[Block], Array]
    features: Callable[[Block, Array], Array]
    # By cell: the set's slot, and whether it is wanted.
    slots: Array
    wanted: Array

    def design(self, block: Block) -> Array:
        return np.concatenate(
            [np.ones_like(block.base)[:, None], self.features(block, self.slots)], 1
        )

    def weights(self, side: Array) -> Array:
        return side[np.arange(len(self.slots)), self.slots] * self.wanted[:, None]

    def near_rows(self, block: Block) -> tuple[Array, ...] | None:
        if not block.has_near:
            return None
        weights = self.weights(block.near)
        found = self.design(block), np.where(weights > 0, self.response(block), 0.0), weights
        rows = weights.any(axis=0)
        return found if rows.all() else tuple(each.compress(rows, axis=-1) for each in found)

    def equations(
        self, slopes: Array, design: Array, response: Array, weights: Array
    ) -> tuple[Array, Array, Range]:
        predictor = (slopes[:, None] @ design)[:, 0]
        with np.errstate(all="ignore"):
            residual, weight = working_values(self.family, predictor, response)
            score = apply(design, weights * residual)
            information = cross(design * (weights * weight)[:, None], design)
        return score, information, Range.of(np.where(weights > 0, predictor, np.nan))


@dataclass(frozen=True)
class _Fit:
    """A cell without a solution has slopes of 0, and so a constant feature."""

    problem: _Problem
    slopes: Array
    inverse: Array
    # Of the near rows' linear predictors, by (cell, 1).
    fitted: Range

    def values(self, block: Block, step: float = 0.0) -> Array:
        problem = self.problem
        predictor = (self.slopes[:, None] @ problem.design(block))[:, 0] + step
        rows = problem.weights(block.near) + problem.weights(block.far) > 0
        return np.where(rows, continued_mean(problem.family, predictor, self.fitted), np.nan)

    def rates(self, block: Block) -> Array:
        slope = np.nan_to_num(self.values(block, 1e-6) - self.values(block)) / 1e-6
        return self.problem.design(block)[0] * slope

    def pulls(self, block: Block) -> Array:
        problem = self.problem
        (design,), (weights,) = problem.design(block), problem.weights(block.near)
        with np.errstate(all="ignore"):
            residual = working_values(
                problem.family, self.slopes @ design, problem.response(block)
            )[0]
        return self.inverse[0] @ (design * np.where(weights > 0, residual, 0.0) * weights)


def with_bent_fits(
    plan: Plan,
    family: Any,
    response: Callable[[Block], Array],
    features: Callable[[Block, Array], Array],
    wanted: Array,
) -> tuple[Plan, list[FittedFeature]]:
    """Add a generalised linear fit for each ``wanted`` (cell, slot).

    ``features`` gives the standardised (cell, feature, row) of one slot in each cell.
    """
    sets, blocker = plan.sets, plan.blocker
    patterns = np.unique(sets.index[wanted])

    def fit(pattern: int) -> _Fit | None:
        where = wanted & (sets.index == pattern)
        return _fit(
            plan, _Problem(family, response, features, where.argmax(axis=1), where.any(axis=1))
        )

    fits = {p: f for p, f in zip(patterns, plan.rows.each(fit, patterns), strict=True) if f}

    def values(chunk: Chunk) -> Array:
        block = blocker.whole(chunk)
        return np.stack([each.values(block) for each in fits.values()], axis=1)

    variables = [
        Variable("bent fit", tuple(np.flatnonzero(sets.patterns[p]).tolist()), "tied") for p in fits
    ]
    fitted = [
        FittedFeature(
            len(plan.layout.variables) + i, _size(family, each.fitted), each.rates, each.pulls
        )
        for i, each in enumerate(fits.values())
    ]
    return plan.derive(variables, values), fitted


def _size(family: Any, fitted: Range) -> float:
    """A small part of the range of the first cell's means."""
    with np.errstate(all="ignore"):
        return float(np.ptp(family.link.inverse(np.append(fitted.low[0], fitted.high[0])))) / 10


def _fit(plan: Plan, problem: _Problem) -> _Fit | None:
    fitting = plan.repeated(problem.near_rows)

    def survey(design: Array, response: Array, weights: Array) -> tuple[Array, ...]:
        sums = weights.sum(axis=1), (weights * response).sum(axis=1)
        return *sums, np.count_nonzero(weights, axis=1), np.zeros(design.shape[:2])

    weight, total, count, start = fitting.total(survey)
    scale, prior = divide(count, weight), np.full(start.shape[1], _PRIOR_PRECISION)
    with np.errstate(all="ignore"):
        start[:, 0], prior[0] = problem.family.link(divide(total, weight, 0.5)), 0.0

    def evaluate(slopes: Array) -> tuple[Array, Array, Range]:
        score, information, fitted = fitting.total(partial(problem.equations, slopes))
        with np.errstate(all="ignore"):
            score = score * scale[:, None] - prior * slopes
            return score, information * scale[:, None, None] + np.diag(prior), fitted

    slopes = newton(lambda slopes: evaluate(slopes)[:2], start)
    if np.isnan(slopes).all():
        return None
    _, information, fitted = evaluate(slopes := np.nan_to_num(slopes))
    inverse = inverse_or_nan(information) * scale[:, None, None]
    return _Fit(problem, slopes, inverse, Range(fitted.low[:, None], fitted.high[:, None]))
