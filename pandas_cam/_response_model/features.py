"""The terms of one step's logistic model, learnt from the rows that reach that step.

Each term is standardised and multiplied by the prior standard deviation of its slope. Every slope
then has a standard normal prior, and a term that a cell does not use is zero there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._engine.linalg import divide, inner
from pandas_cam._engine.ranges import Scatter
from pandas_cam._engine.ranks import Sizes, exact_classes, middle_ranks, rank
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._response_model.inputs import Inputs, Pick
from pandas_cam._typing import Array

# Takes some rows' values (cell, row) to their normal scores and their standardised ranks.
_Ranks = Callable[[Array, Pick], tuple[Array, Array]]


class Prior(NamedTuple):
    """The standard deviations of a step's slopes, which are 0 for what it does not use."""

    # By (cell, predictor); and by (cell, column), for the indicator that the column is missing.
    predictors: Array
    indicators: Array
    # Which predictors enter with their rank and its square too.
    bends: Array
    # Whether those give way to their normal scores. To balance a long tail's own mean, a single
    # row may have to take much of the weight.
    scores: bool


class _Predictor(NamedTuple):
    position: int
    # By (cell, 1).
    centre: Array
    scale: Array
    rank_scale: Array
    ranks: _Ranks | None


@dataclass(frozen=True)
class Features:
    """A constant, the predictors with 0 where they are missing, and indicators of that."""

    inputs: Inputs
    predictors: tuple[_Predictor, ...]
    # Each indicator's column, and its scale (cell, 1).
    indicators: dict[int, Array]
    scores: bool

    @property
    def needs(self) -> Array:
        """The columns that each term needs, as (term, column)."""
        needs = self.inputs.needs
        own = [needs[p.position] for p in self.predictors for _ in range(3 if p.ranks else 1)]
        nothing = np.zeros(needs.shape[1], bool)
        return np.array([nothing, *own, *[nothing] * len(self.indicators)])

    @property
    def size(self) -> int:
        return 1 + sum(3 if each.ranks else 1 for each in self.predictors) + len(self.indicators)

    def __call__(self, chunk: Chunk, pick: Pick, shape: tuple[int, ...]) -> Array:
        """As (cell, term, row), for rows of this ``shape``."""
        design = np.empty((self.size, *shape))
        design[0], terms = 1.0, iter(design[1:])
        for position, centre, scale, rank_scale, ranks in self.predictors:
            given = pick(self.inputs.predictor(chunk, position))
            values, known = next(terms), given == given
            if not (ranks and self.scores and ((rank_scale > 0) | (scale == 0)).all()):
                np.subtract(given, centre, out=values)
                values *= scale
            if ranks is not None:
                (scores, own), line, square = ranks(given, pick), next(terms), next(terms)
                np.multiply(own, rank_scale, out=line)
                np.multiply(line, own, out=square)
                square -= rank_scale
                if self.scores:
                    np.multiply(scores, rank_scale, out=values, where=(rank_scale > 0) | (scale == 0))
            if not known.all():
                for term in (values, line, square) if ranks else (values,):
                    np.copyto(term, 0.0, where=~known)
        for (column, scale), out in zip(self.indicators.items(), terms, strict=True):
            np.multiply(np.isnan(pick(self.inputs.column(chunk, column))), scale, out=out)
        return design.swapaxes(0, 1)


def learn_features(
    rows: Rows, inputs: Inputs, at_risk: Callable[[Chunk], Array], prior: Prior
) -> Features:
    """``at_risk`` gives the rows (cell, row) that reach the step."""
    used = np.flatnonzero(prior.predictors.any(axis=0)).tolist()

    def values(chunk: Chunk, positions: list[int]) -> list[Array]:
        inside, given = at_risk(chunk), (inputs.predictor(chunk, i) for i in positions)
        return list(given) if inside.all() else [np.where(inside, each, np.nan) for each in given]

    def survey(chunk: Chunk) -> tuple[Scatter, ...]:
        return tuple(Scatter.of(each[:, None]) for each in values(chunk, used))

    found, sizes = {}, {}
    for i, scatter in zip(used, rows.total(survey) if used else (), strict=True):
        (low, high), mean = np.nan_to_num([scatter.ends.low, scatter.ends.high]), scatter.mean
        deviation, own = scatter.deviation, prior.predictors[:, i, None] * (high > low)
        # Only two values can have so large a variance (Bhatia and Davis, 2000). A step from one
        # to the other counts as one standard deviation does.
        two = deviation**2 > (1 - 1e-9) * (high - mean) * (mean - low)
        bend = own * ~two * prior.bends[i]
        if own.any():
            found[i] = mean, divide(own, np.where(two, high - low, deviation)), bend
        if bend.any():
            sizes[i] = Sizes(scatter.count[0, 0], mean[0, 0], deviation[0, 0])

    ranks = _ranks(rows, lambda chunk: values(chunk, list(sizes)), list(sizes.values()))
    by_position = dict(zip(sizes, ranks, strict=True))
    predictors = (_Predictor(i, *each, by_position.get(i)) for i, each in found.items())
    columns = np.flatnonzero(prior.indicators.any(axis=0)).tolist()
    indicators = {i: prior.indicators[:, i, None] for i in columns}
    return Features(inputs, tuple(predictors), indicators, prior.scores)


def _ranks(rows: Rows, values: Callable[[Chunk], list[Array]], sizes: list[Sizes]) -> list[_Ranks]:
    if rows.cells > 1:
        return [_of_batch(each) for each in rows.total(values)]

    def known(chunk: Chunk) -> list[Array]:
        return [each[0] if (seen := each == each).all() else each[seen] for each in values(chunk)]

    return [_looked_up(*each) for each in rank(rows.total, known, sizes)]


def _of_batch(values: Array) -> _Ranks:
    classes, counts = exact_classes(values, values == values)
    scores, ranks = (np.take_along_axis(table, classes, axis=1) for table in _tables(counts))
    return lambda values, pick: (pick(scores), pick(ranks))


def _looked_up(classes: Callable[[Array], Array], counts: Array) -> _Ranks:
    scores, ranks = _tables(counts)
    return lambda values, pick: (scores.take(own := classes(values)), ranks.take(own))


def _tables(counts: Array) -> tuple[Array, Array]:
    """Each class's normal score and standardised rank, which is kept to single precision."""
    middles = middle_ranks(counts)
    variance = divide(inner((middles - 0.5) ** 2, counts), counts.sum(axis=-1))
    ranks = divide(middles - 0.5, np.sqrt(variance)[..., None])
    return ndtri(middles), ranks.astype(np.float32).astype(float)
