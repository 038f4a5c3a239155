"""The terms of one step's logistic model, learnt from the rows that reach that step.

Each term is standardised and multiplied by the prior standard deviation of its slope. Every slope
then has a standard normal prior, and a term that a cell does not use is zero there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, divide, inner, zero_filled
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._options import Options
from pandas_cam._response_model.order import Overlap, Step
from pandas_cam._response_model.weights import Inputs, Pick
from pandas_cam._search.forward import ROWS_PER_COEFFICIENT
from pandas_cam._summaries import Scatter, Sizes, middle_ranks, rank

# The forms (value, normal score, rank, squared rank) of a predictor. To balance a long tail's own
# mean, one row may have to take much of the weight, so the default has the score in its place.
_LINE, _CLASSIC, _OF_RANKS = np.array([[1, 0, 0, 0], [1, 0, 1, 1], [0, 1, 1, 1]], bool)[
    ..., None, None
]


class Prior(NamedTuple):
    """The standard deviations of a step's slopes, which are 0 for what it does not use."""

    # By (form, cell, predictor), for its value, its normal score, its rank and its squared rank.
    # A predictor with two values has only the first form, with the largest of the four.
    predictors: Array
    # By (cell, 1), for each variable that is a term which the search found.
    terms: dict[int, Array]
    # By (cell, column), for the indicator that the column is missing.
    indicators: Array


class _Predictor(NamedTuple):
    position: int
    # Its mean, and the factor on its value if that is a term, by (cell, 1).
    centre: Array
    scale: Array | None
    # Gives its values' classes of equal rank; and each other term's values, by class.
    classes: Callable[[Array], Array] | None = None
    tables: tuple[Array, ...] = ()

    @property
    def size(self) -> int:
        return (self.scale is not None) + len(self.tables)


@dataclass(frozen=True)
class Features:
    """A constant, the predictors with 0 where they are missing, and indicators of that."""

    inputs: Inputs
    predictors: tuple[_Predictor, ...]
    # Each found term's variable and each indicator's column, with its scale (cell, 1).
    terms: dict[int, Array]
    indicators: dict[int, Array]

    @property
    def needs(self) -> Array:
        """The columns that each term needs, as (term, column)."""
        of_predictors = [
            self.inputs.needs[p.position] for p in self.predictors for _ in range(p.size)
        ]
        nothing = np.zeros(self.inputs.needs.shape[1], bool)
        of_terms = np.pad(
            self.inputs.layout.needs[list(self.terms)], ((0, 0), (0, self.inputs.named))
        )
        return np.array([nothing, *of_predictors, *of_terms, *[nothing] * len(self.indicators)])

    @property
    def size(self) -> int:
        return (
            1 + sum(each.size for each in self.predictors) + len(self.terms) + len(self.indicators)
        )

    def __call__(self, chunk: Chunk, pick: Pick, shape: tuple[int, ...]) -> Array:
        """As (cell, term, row), for rows of this ``shape``."""
        terms = [np.ones(shape)]
        for position, centre, scale, classes, tables in self.predictors:
            values = pick(self.inputs.predictor(chunk, position))
            own = [] if scale is None else [(values - centre) * scale]
            if classes is not None:
                places = classes(values)
                own += [table.take(places, mode="wrap") for table in tables]
            missing = np.isnan(values)
            terms += [np.where(missing, 0.0, each) for each in own] if missing.any() else own
        for position, scale in self.terms.items():
            terms.append(zero_filled(pick(chunk.variable(position)))[0] * scale)
        for column, scale in self.indicators.items():
            terms.append(np.isnan(pick(self.inputs.column(chunk, column))) * scale)
        return np.array(terms).swapaxes(0, 1)


def learn_features(
    rows: Rows,
    inputs: Inputs,
    at_risk: Callable[[Chunk], Array],
    prior: Prior,
    known: Callable[[int], Scatter | None],
) -> Features:
    """``at_risk`` gives the rows (cell, row) that reach the step.

    A predictor's scatter on those rows takes a pass, unless it is ``known``.
    """
    used = np.flatnonzero(prior.predictors.any(axis=(0, 1))).tolist()

    def values(chunk: Chunk, positions: list[int]) -> list[Array]:
        inside, given = at_risk(chunk), (inputs.predictor(chunk, i) for i in positions)
        return list(given) if inside.all() else [np.where(inside, each, np.nan) for each in given]

    scatters = {i: scatter for i in used if (scatter := known(i)) is not None}
    if unknown := [i for i in used if i not in scatters]:
        measured = rows.total(lambda c: tuple(Scatter.of(v[:, None]) for v in values(c, unknown)))
        scatters |= zip(unknown, measured, strict=True)

    predictors, bent = {}, {}
    for i in used:
        ends, mean, deviation = scatters[i].ends, scatters[i].mean, scatters[i].deviation
        low, high = np.nan_to_num([ends.low, ends.high])
        forms = prior.predictors[:, :, i, None] * (high > low)
        # A step from one of two values to the other counts as one standard deviation does.
        two = scatters[i].has_two_values
        scale = np.where(two, divide(forms.max(axis=0), high - low), divide(forms[0], deviation))
        predictors[i] = _Predictor(i, mean, scale if scale.any() else None)
        if (of_ranks := forms[1:] * ~two).any():
            bent[i] = of_ranks

    sizes = [
        Sizes(s.count[0, 0], s.mean[0, 0], s.deviation[0, 0])
        for s in map(scatters.__getitem__, bent)
    ]

    def observed(chunk: Chunk) -> list[Array]:
        return [each[each == each] for each in values(chunk, list(bent))]

    for (i, forms), ranks in zip(bent.items(), rank(rows.total, observed, sizes), strict=True):
        pairs = zip(_functions_of_rank(ranks.counts[None]), forms, strict=True)
        tables = tuple(table * scale for table, scale in pairs if scale.any())
        predictors[i] = predictors[i]._replace(classes=ranks.classes, tables=tables)
    columns = np.flatnonzero(prior.indicators.any(axis=0)).tolist()
    indicators = {i: prior.indicators[:, i, None] for i in columns}
    in_use = tuple(each for each in predictors.values() if each.size)
    return Features(inputs, in_use, prior.terms, indicators)


def _functions_of_rank(counts: Array) -> tuple[Array, Array, Array]:
    """Each class's normal score, its standardised rank, and that rank's square less its mean."""
    middles = middle_ranks(counts)
    variance = divide(inner((middles - 0.5) ** 2, counts), counts.sum(axis=-1))
    # The classic method's numbers rest on ranks in single precision.
    ranks = divide(middles - 0.5, np.sqrt(variance)[..., None]).astype(np.float32).astype(float)
    return ndtri(middles), ranks, ranks**2 - 1


def priors(
    inputs: Inputs,
    overlap: Overlap,
    steps: Sequence[Step],
    terms: Sequence[dict[int, Array]],
    options: Options,
) -> list[Prior]:
    """One for each step."""
    is_named = np.array(inputs.predictors, int) < inputs.named
    as_written = is_named & options.named_propensity
    forms = np.where(is_named & ~as_written, _OF_RANKS if inputs.augmented else _CLASSIC, _LINE)
    used = np.array([~(~s.earlier @ inputs.needs.T) & s.exists[:, None] for s in steps])
    size = (used.sum(axis=0) * forms).sum(axis=(0, 2)) * ROWS_PER_COEFFICIENT
    # With propensity=, every predictor enters in full if the complete rows can bear that.
    bearable = (size <= overlap.complete(inputs.required)) | (len(steps) == 1)
    in_full = ((bearable | (not inputs.augmented)) & (options.propensity is not None))[:, None]
    used &= in_full | as_written

    by_step, reach, stepped = [], overlap, overlap.steps(inputs.required)
    for step, its_used, its_terms in zip(steps, used, terms, strict=True):
        # A term is 0 where it is missing, so those rows need an intercept of their own.
        needed = its_used @ inputs.needs | in_full & its_used.any(axis=1, keepdims=True)
        indicators = needed * 1.0
        for position, deviation in its_terms.items():
            needs = list(inputs.layout.variables[position].needs)
            indicators[:, needs] = np.maximum(indicators[:, needs], deviation.clip(max=1))
        indicators = (reach.same * indicators[:, None]).max(axis=2)
        indicators *= step.earlier & reach.incomplete & reach.first_of_kind & ~stepped
        by_step.append(Prior(its_used * forms * 1.0, its_terms, indicators))
        reach = reach.passing(step.column, step.exists, inputs.required, inputs.augmented)
    return by_step
