"""Weights for any pattern of gaps, as a product of one logistic model for each step.

Each model is fitted among the rows that passed the steps before it. Its coefficients make the
weighted rows that pass have the means of the weighted rows that arrive (Tan, 2020). So a mean is
right if either these models or a linear one of the column hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._engine.linalg import MAX_LEVERAGE, NEGLIGIBLE, cross, divide, expit
from pandas_cam._engine.newton import newton
from pandas_cam._engine.ranges import Range
from pandas_cam._engine.repeated import Repeated
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError
from pandas_cam._response_model.features import Features, learn_features
from pandas_cam._response_model.logistic import SEPARATED
from pandas_cam._response_model.order import Step
from pandas_cam._response_model.weights import (
    EXTREME_WEIGHT,
    Equations,
    Inputs,
    Reweighting,
    Terms,
    extreme_weights,
)
from pandas_cam._typing import Array

# So many rows on either side do not fall apart by chance.
_ROWS_TO_SEPARATE = 10
_ODD_SHARE = 0.05


class Gaps(NamedTuple):
    """The covariates that the models may read, and how many rows have each pattern of them."""

    covariates: Array
    # By (covariate, pattern).
    seen: Array
    counts: Array
    mean_weight: float


class _Fit(NamedTuple):
    # A covariate that the rows which pass the step observe, and their share of those that arrive.
    covariate: int
    share: float
    features: Features
    slopes: Array
    # The weights level off at √n times their average, which vanishes as a bias (Ionides, 2008).
    bound: float

    def odds(self, predictor: Array) -> tuple[Array, Array]:
        """Each row's odds of failing the step, and minus their slope in the linear predictor."""
        part = expit(-np.log(self.bound) - predictor)
        odds = self.bound * part
        return odds, odds * (1 - part)


class _Passage(NamedTuple):
    """Some rows at one step."""

    design: Array
    predictor: Array
    odds: Array
    rate: Array
    seen: Array
    arriving: Array
    staying: Array

    @property
    def leaving(self) -> Array:
        return self.staying * (1 + self.odds)

    @property
    def equations(self) -> Equations:
        return Equations(self.design, self.leaving - self.arriving, self.rate / (-1 - self.odds))


@dataclass(frozen=True)
class _Chain:
    """The steps that have been fitted."""

    inputs: Inputs
    mean_weight: float
    fits: tuple[_Fit, ...] = ()

    def at_risk(self, chunk: Chunk) -> Array:
        rows = self.inputs.weights(chunk) > 0
        for fit in self.fits:
            rows &= ~np.isnan(chunk.covariates[fit.covariate])
        return rows

    def passages(self, chunk: Chunk) -> list[_Passage]:
        found: list[_Passage] = []
        for fit in self.fits:
            design, seen = fit.features(chunk), ~np.isnan(chunk.covariates[fit.covariate])
            predictor, weights = fit.slopes @ design, self.weights(chunk, found)
            found.append(
                _Passage(design, predictor, *fit.odds(predictor), seen, weights, weights * seen)
            )
        return found

    def weights(self, chunk: Chunk, passages: list[_Passage]) -> Array:
        return passages[-1].leaving if passages else self.inputs.weights(chunk) / self.mean_weight


def balancing_weights(
    rows: Rows, inputs: Inputs, gaps: Gaps, steps: Sequence[Step], bends: Array, doubly_robust: bool
) -> tuple[Rows, Reweighting]:
    """The weights, and the rows with any covariates that those have added.

    ``steps`` count the covariates as ``gaps`` does. Those marked in ``bends`` enter flexibly.
    """
    chain, reach = _Chain(inputs, gaps.mean_weight), np.ones(len(gaps.counts), bool)
    arrivals = []
    for variable, earlier in steps:
        if not gaps.seen[variable, reach].all():
            arrivals.append(int(gaps.counts @ reach))
            rows, features = _features(rows, chain, gaps, earlier, reach, bends)
            fit = _fit(rows, chain, gaps.covariates[variable], features, arrivals[-1])
            chain = _Chain(inputs, gaps.mean_weight, (*chain.fits, fit))
            reach &= gaps.seen[variable]
    jacobian, extreme, effective = _check(rows, chain, arrivals, strict=not bends.any())
    ends = np.cumsum([0, *(fit.features.size for fit in chain.fits)])
    inverses = [np.linalg.inv(jacobian[a:b, a:b]) for a, b in pairwise(ends)]
    # Leverage matters with few rows for each coefficient, or if a few have much of the weight.
    inverses = inverses if extreme or len(jacobian) >= NEGLIGIBLE * effective else []
    return rows, Reweighting(
        inputs, partial(_sides, chain, doubly_robust), steps[0].earlier[: inputs.width],
        partial(_terms, chain, inverses, doubly_robust), np.linalg.inv(jacobian),
        _priors(chain), extreme_weights(extreme, "propensity"),
    )  # fmt: skip


def _features(
    rows: Rows, chain: _Chain, gaps: Gaps, earlier: Array, reach: Array, bends: Array
) -> tuple[Rows, Features]:
    covariates, seen = gaps.covariates[earlier].tolist(), gaps.seen[earlier][:, reach]
    gappy = {own.tobytes(): i for i, own in zip(covariates, seen, strict=True) if not own.all()}
    # A category's codes are no feature, so the columns themselves give only their gaps.
    measured = [i for i in covariates if i >= chain.inputs.width]
    ranked = sum(each.ranks is not None for fit in chain.fits for each in fit.features.measured)
    count = chain.inputs.size + ranked
    return learn_features(rows, chain.at_risk, measured, bends, list(gappy.values()), count)


def _prior(size: int) -> Array:
    """A standard normal prior on each slope keeps it finite where the two sides do not overlap."""
    return np.append(0.0, np.ones(size - 1))


def _priors(chain: _Chain) -> Array:
    return np.concatenate([_prior(fit.features.size) for fit in chain.fits])


def _fit(rows: Rows, chain: _Chain, covariate: int, features: Features, arrivals: int) -> _Fit:
    def prepare(chunk: Chunk) -> list[tuple[Array, ...]]:
        """The rows that pass, and the sums of all that arrive."""
        design, weights = features(chunk), chain.weights(chunk, chain.passages(chunk))
        passing = np.flatnonzero((weights > 0) & ~np.isnan(chunk.covariates[covariate]))
        return [(design.take(passing, axis=1), weights[passing], design @ weights)]

    fitting, prior = Repeated(rows, prepare), _prior(features.size)
    staying, arriving = fitting.total(lambda design, weights, sums: (weights.sum(), sums))
    if not (share := staying / arriving[0]):
        raise NotEstimableError(SEPARATED)
    start = (1 - prior) * np.log(max(share, 1e-12) / (1 - share))
    fit = _Fit(covariate, share, features, start, np.sqrt(arrivals) / max(share, 1e-12))

    def equations(slopes: Array) -> tuple[Array, Array]:
        def summarise(design: Array, weights: Array, _: Array) -> tuple[Array, Array]:
            odds, rate = fit.odds(slopes @ design)
            return design @ (weights * (1 + odds)), cross(design * (weights * rate), design)

        leaving, information = fitting.total(summarise)
        return leaving - arriving - prior * slopes, information + np.diag(prior)

    if np.isnan(slopes := newton(equations, start)).any():
        raise NotEstimableError(SEPARATED)
    return fit._replace(slopes=slopes)


def _check(
    rows: Rows, chain: _Chain, arrivals: list[int], strict: bool
) -> tuple[Array, bool, float]:
    """The Jacobian of all the equations, whether a weight is extreme, and the effective rows."""
    # Below these predictors, a row calls for an extreme weight.
    limits = [-np.log(EXTREME_WEIGHT / max(fit.share, 1e-12) - 1) for fit in chain.fits]
    prior = _priors(chain)

    def summarise(chunk: Chunk) -> tuple[Any, ...]:
        jacobian, start, found = np.zeros((len(prior), len(prior))), 0, []
        passages = chain.passages(chunk)
        for count, (step, limit) in enumerate(zip(passages, limits, strict=True)):
            own, inside = slice(start, start + len(step.design)), step.arriving > 0
            jacobian[own, own] = cross(step.design * (step.staying * step.rate), step.design)
            if start:
                # A step's equations move with the coefficients of the steps before it.
                earlier = Terms([each.equations for each in passages[:count]])
                scores = step.design * step.equations.residual
                jacobian[own, :start] = -earlier.gradient(scores, scores)
            passed, failed = (step.predictor.compress(inside & s) for s in (step.seen, ~step.seen))
            odd = np.count_nonzero(inside & (step.predictor < limit))
            found.append((Range.of(passed), Range.of(failed), len(passed), odd))
            start = own.stop
        weights = passages[-1].leaving
        return jacobian, tuple(found), weights.sum(), weights @ weights

    (jacobian, steps, weight, squares), extreme = rows.total(summarise), False
    for (passed, failed, count, odd), limit, arrived in zip(steps, limits, arrivals, strict=True):
        if strict and min(count, arrived - count) >= _ROWS_TO_SEPARATE and passed.low > failed.high:
            raise NotEstimableError(SEPARATED)
        # A few odd rows with gaps cannot move the estimate far, but one heavy complete row can.
        extreme |= passed.low < limit or odd > _ODD_SHARE * arrived + 0.5
    return jacobian + np.diag(prior), extreme, weight**2 / squares


def _sides(chain: _Chain, doubly_robust: bool, chunk: Chunk) -> tuple[Array, Array]:
    passages, far = chain.passages(chunk), chain.inputs.weights(chunk)
    if not doubly_robust:
        # The rows that fail the first step can stand for all rows too.
        far = far * ~passages[0].seen * (1 + divide(1.0, passages[0].odds))
    return passages[-1].leaving * chain.mean_weight, far


def _terms(chain: _Chain, inverses: list[Array], doubly_robust: bool, chunk: Chunk) -> Terms:
    passages = chain.passages(chunk)
    models, first = [step.equations for step in passages], passages[0]
    if not doubly_robust:
        models[0] = models[0]._replace(far_rate=divide(first.rate, first.odds * (1 + first.odds)))
    if not inverses:
        return Terms(models)
    leverage = sum(
        np.einsum("kn,kn->n", inverse @ step.design, step.design) * step.staying * step.rate
        for step, inverse in zip(passages, inverses, strict=True)
    )
    return Terms(models, np.minimum(leverage, MAX_LEVERAGE))
