"""The response models that the caller specifies: known chances, or one logistic model.

In the latter, a row with covariates z has the chance p = 1/(1 + exp(−β′z)), and Σ w (R − p) z = 0.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from pandas_cam._arrays import Array, cross, inverse_root, newton
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import NotEstimableError
from pandas_cam._options import Options
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import (
    EXTREME_WEIGHT,
    Inputs,
    Passage,
    Pick,
    ResponseModel,
    every_row,
)
from pandas_cam._summaries import CrossProducts, Range

# The two-sided 0.1% point of the normal distribution.
_IMPLAUSIBLE = 3.29
# Keeps weights finite when the model separates the rows.
_FLOOR = 1e-8
# As in statsmodels. A level whose rows are all complete has no finite slope to wait for.
_DEVIANCE_TOLERANCE = 1e-8

SEPARATED = (
    "The propensity columns tell complete from incomplete rows without fail, so no complete row "
    "can stand in for the others. Drop the column that decides it."
)


def known_weights(
    rows: Rows, inputs: Inputs, overlap: Overlap, options: Options
) -> tuple[ResponseModel, Array]:
    """The model, and the columns in which it makes the two sides alike."""
    width = inputs.width

    def passages(chunk: Chunk, pick: Pick) -> list[Passage]:
        weights = inputs.weights(chunk, pick)
        chance = np.where(weights > 0, pick(inputs.column(chunk, width)), 1.0)
        nothing, no_terms = np.zeros(chance.shape), np.zeros((1, 0, chance.shape[1]))
        complete = inputs.complete(chunk, pick)
        return [Passage(complete, 1 / chance - 1, no_terms, nothing, weights, nothing)]

    def survey(chunk: Chunk) -> tuple[Array, Array, Range]:
        (step,) = passages(chunk, every_row)
        (weights,), (complete,), (odds,) = step.arriving, step.passed, step.odds
        lacking = [np.isnan(chunk.variable(i)[0]) for i in range(width)]
        subsets, certain = np.array([*lacking, weights > 0], float), odds == 0
        terms = np.array([weights * (complete * (1 + odds) - 1), weights**2 * odds])
        counted = 1 / (1 + odds), certain, complete, complete & certain
        return cross(terms, subsets), np.array(counted) @ subsets[-1], Range.of(odds)

    (surprise, variance), (expected, certain, complete, both), odds = rows.total(survey)
    # Whether the chances fit the count of complete rows: among those without each column, and all.
    agree = np.abs(surprise) <= _IMPLAUSIBLE * np.sqrt(variance)
    notes = []
    if both < certain or (options.cluster is None and not options.serial and not agree[-1]):
        notes.append(
            f"probability={options.probability!r} does not fit the data: it expects "
            f"{expected:.0f} complete rows, with {certain:.0f} certain, and there are "
            f"{complete:.0f}, with {both:.0f} of those. It must hold "
            "each row's chance of being complete. If rows were also lost otherwise, use "
            "propensity=."
        )
    # A variable that was measured because its row was chosen says nothing about the other rows.
    usable = agree[:-1] & ~overlap.steps(inputs.required)[0, :width]
    extreme = complete / overlap.counts.sum() * (1 + odds.high) > EXTREME_WEIGHT
    return ResponseModel(inputs, passages, extreme=extreme, notes=tuple(notes)), usable


def calibrated(rows: Rows, model: ResponseModel) -> ResponseModel:
    """With the odds scaled so that the complete rows' weights add up to those of all rows.

    Whether they happen to is known, and the estimate should not vary with it.
    """

    def totals(chunk: Chunk) -> Array:
        (step,) = model.passages(chunk, every_row)
        return np.array(
            [step.arriving * step.passed * step.odds, step.arriving * ~step.passed]
        ).sum(axis=(1, 2))

    odds, incomplete = rows.total(totals)
    if not odds or not incomplete:
        return model

    def passages(chunk: Chunk, pick: Pick) -> list[Passage]:
        ((passed, known, _, _, weights, _),) = model.passages(chunk, pick)
        scaled, design = known * (incomplete / odds), np.ones((1, 1, known.shape[1]))
        return [
            Passage(passed, scaled, design, scaled, weights, weights * (passed * (1 + scaled) - 1))
        ]

    return replace(model, passages=passages, inverse=np.full((1, 1, 1), 1 / incomplete))


def logistic_weights(rows: Rows, inputs: Inputs) -> ResponseModel:
    """By maximum likelihood, in one cell."""

    def covariates(chunk: Chunk, pick: Pick, size: int) -> Array:
        return np.array([pick(each[None]) for each in chunk.covariates]).reshape(inputs.named, size)

    def survey(chunk: Chunk) -> tuple[Any, ...]:
        (weights,), (complete,) = inputs.weights(chunk), inputs.complete(chunk)
        values = covariates(chunk, every_row, len(weights))
        values = values if weights.all() else values[:, weights > 0]
        spread = CrossProducts.of(values[:, 0], values - values[:, :1]) if values.shape[1] else None
        return spread, weights.sum(), weights @ complete, np.count_nonzero(complete)

    spread, weight, complete_weight, complete_rows = rows.total(survey)
    assert spread is not None
    root = inverse_root(spread.scatter)
    root, mean_weight = root[root.any(axis=1)] * np.sqrt(spread.size), weight / spread.size

    def parts(chunk: Chunk, pick: Pick = every_row) -> tuple[Array, Array, Array]:
        """An intercept and uncorrelated terms that span the covariates; the response; weights."""
        (weights,) = inputs.weights(chunk, pick)
        centred = covariates(chunk, pick, len(weights)) - spread.mean[:, None]
        design = np.ones((1 + len(root), len(weights)))
        np.matmul(root, centred if weights.all() else np.nan_to_num(centred), out=design[1:])
        return design, inputs.complete(chunk, pick)[0], weights

    total = rows.repeatedly(lambda chunk: [parts(chunk)])

    def equations(slopes: Array) -> tuple[Array, Array]:
        def summarise(design: Array, complete: Array, weights: Array) -> tuple[Array, Array]:
            chance = expit(slopes @ design)
            information = cross(design * (weights * chance * (1 - chance)), design)
            return design @ (weights * (complete - chance)), information

        score, information = total(summarise)
        return score / mean_weight, information / mean_weight

    start = np.eye(1 + len(root))[0] * np.log(complete_weight / (weight - complete_weight))
    if np.isnan(slopes := newton(equations, start, _DEVIANCE_TOLERANCE)).any():
        raise NotEstimableError(SEPARATED)

    def chances(design: Array) -> Array:
        return expit(slopes @ design).clip(_FLOOR, 1 - _FLOOR)

    def check(design: Array, complete: Array, weights: Array) -> tuple[Any, ...]:
        chance, inside = chances(design), weights > 0
        information = cross(design * (weights * chance * (1 - chance)), design)
        return information, *(
            Range.of(chance.compress(side & inside)) for side in (complete, ~complete)
        )

    information, of_complete, of_others = total(check)
    if max(1 - of_complete.low, of_others.high) < 1e-4:
        raise NotEstimableError(SEPARATED)
    # Incomplete rows count too: a tiny chance there means that no complete row is like them.
    share = complete_rows / spread.size
    worst = share / min(of_complete.low, of_others.low)
    if not inputs.augmented:
        worst = max(worst, (1 - share) / (1 - of_others.high))

    def passages(chunk: Chunk, pick: Pick) -> list[Passage]:
        design, complete, weights = (each[None] for each in parts(chunk, pick))
        chance = chances(design)
        odds = (1 - chance) / chance
        return [Passage(complete, odds, design, odds, weights, weights * (complete - chance))]

    inverse = inverse_root(information)
    return ResponseModel(
        inputs, passages, (inverse.T @ inverse)[None], extreme=worst > EXTREME_WEIGHT
    )
