"""What enters each step of a fitted response model: the search's terms, and propensity=."""

from collections.abc import Sequence

import numpy as np

from pandas_cam._options import Options
from pandas_cam._response_model.features import Prior
from pandas_cam._response_model.inputs import Inputs
from pandas_cam._response_model.order import Overlap, Step
from pandas_cam._search.forward import ROWS_PER_COEFFICIENT
from pandas_cam._typing import Array

# The forms (value, normal score, rank, squared rank) of a predictor. To balance a long tail's own
# mean, one row may have to take much of the weight, so the default has the score in its place.
_LINE, _CLASSIC, _OF_RANKS = np.array([[1, 0, 0, 0], [1, 0, 1, 1], [0, 1, 1, 1]], bool)[
    ..., None, None
]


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
