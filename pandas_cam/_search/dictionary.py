"""The terms that a model may gain. Each is a product of up to three functions of one predictor.

Such a *factor* is the predictor's value, its rank, its normal score or a step at one of its values,
standardised. A level of a category is a predictor with two values.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, divide, standardised
from pandas_cam._engine.rows import Chunk

VALUE, RANK, SCORE, STEP = range(4)
# A factor is a line between at most so many of its values. An even number treats both ends alike.
_KNOTS = 1024


class Predictor(NamedTuple):
    name: str
    # The positions of the call's columns that it comes from. A design's have none.
    needs: tuple[int, ...]
    # Gives its values (cell, row), with NaN where it is missing.
    read: Callable[[Chunk], Array]
    is_dummy: bool = False


@dataclass(frozen=True, eq=False)
class Factor:
    predictor: int
    name: str
    # It is linear between these values of the predictor, and flat beyond them.
    knots: Array
    heights: Array

    def __call__(self, values: Array) -> Array:
        if len(self.knots) != 2:
            return np.interp(values, self.knots, self.heights)
        (low, high), (start, stop) = self.knots, self.heights
        return start + (values.clip(low, high) - low) * ((stop - start) / (high - low))


class Term(NamedTuple):
    """One cell's term: the product of its factors, less a mean and over a standard deviation."""

    factors: tuple[Factor, ...]
    mean: float
    deviation: float

    @property
    def name(self) -> str:
        powers = sorted(Counter(factor.name for factor in self.factors).items())
        return ":".join(name + f"^{power}" * (power > 1) for name, power in powers)

    def needs(self, predictors: Sequence[Predictor]) -> list[int]:
        """The positions of its columns."""
        return sorted({i for factor in self.factors for i in predictors[factor.predictor].needs})

    def __call__(self, of_factor: Callable[[Factor], Array]) -> Array:
        """From a function that gives each factor's values in some rows."""
        return (reduce(np.multiply, map(of_factor, self.factors)) - self.mean) / self.deviation


class Dictionary(NamedTuple):
    """The factors of some rows. Arrays begin with the cell and end with (predictor, row)."""

    predictors: Sequence[Predictor]
    values: Array
    # By form, and then the factor and its square. They are 0 where the predictor is missing.
    smooth: Array
    # The predictors that can have steps; their rows in order; and where a step can follow a row.
    measured: Array
    order: Array
    has_cut: Array

    @classmethod
    def of(cls, chunk: Chunk, predictors: Sequence[Predictor]) -> "Dictionary":
        values = np.stack([predictor.read(chunk) for predictor in predictors], axis=1)
        measured = np.flatnonzero([not predictor.is_dummy for predictor in predictors])
        seen = values == values
        # NumPy sorts several times quicker without NaN.
        keys = np.fmin(values[:, measured], np.inf)
        order = keys.argsort()
        order = order + order.shape[2] * np.arange(keys[..., 0].size).reshape(*keys.shape[:2], 1)
        ordered = keys.take(order)
        ends = np.ones(keys.shape, bool)
        ends[..., :-1] = ordered[..., 1:] > ordered[..., :-1]
        count = np.count_nonzero(seen[:, measured], axis=2, keepdims=True)
        ranks = np.empty(keys.shape)
        ranks.ravel()[order] = np.minimum(divide(_middle_places(ends), count), 1 - 1e-9)

        smooth = np.empty((len(values), 3, 2, *values.shape[1:]))
        smooth[:, :, 0] = standardised(values)[0][:, None]
        for form, factor in (RANK, ranks - 0.5), (SCORE, ndtri(ranks.clip(1e-9))):
            smooth[:, form, 0, measured] = standardised(factor + 0 * values[:, measured])[0]
        np.square(smooth[:, :, 0], out=smooth[:, :, 1])
        smooth[:, :, 1] -= seen[:, None]
        has_cut = ends & (np.arange(1, ends.shape[2] + 1) < count)
        return cls(predictors, values, smooth, measured, order % order.shape[2], has_cut)

    def of_cells(self, cells: Array) -> "Dictionary":
        arrays = {
            name: getattr(self, name)[cells] for name in ("values", "smooth", "order", "has_cut")
        }
        return self._replace(**arrays)

    def heights(self, form: int, predictor: Array, cut: Array) -> Array:
        """One factor (cell, row) of each cell, with NaN where it is missing."""
        cells = np.arange(len(predictor))
        values = self.values[cells, predictor]
        if form != STEP:
            return self.smooth[cells, form, 0, predictor] + 0 * values
        return standardised((values > cut[:, None]) + 0 * values)[0] + 0 * values

    def at(self, cell: int, factor: Factor) -> Array:
        return factor(self.values[cell, factor.predictor])

    def factor(self, cell: int, form: int, predictor: int, heights: Array) -> Factor:
        """The function behind some ``heights``, which can then be worked out for any rows."""
        values, name = self.values[cell, predictor], self.predictors[predictor].name
        if predictor in self.measured:
            place = self.measured.searchsorted(predictor)
            last = np.count_nonzero(values == values) - 1
            rows = self.order[cell, place, np.append(self.has_cut[cell, place].nonzero(), last)]
        else:
            rows = np.array([np.nanargmin(values), np.nanargmax(values)])
        knots, heights = values[rows], heights[rows]
        kept = np.linspace(0, len(knots) - 1, min(len(knots), 2 if form == VALUE else _KNOTS))
        if len(knots) > 2 and form == STEP:
            kept = np.diff(heights).argmax() + np.arange(2)
            name = f"I({name} > {knots[kept[0]]:.6g})"
        elif len(knots) > 2 and form != VALUE:
            name = f"{'rank' if form == RANK else 'score'}({name})"
        at = kept.round().astype(int)
        return Factor(predictor, name, knots[at], heights[at])


def _middle_places(ends: Array) -> Array:
    """For sorted rows, of which these end a run of ties: the rows below, plus half of the run."""
    stops = np.flatnonzero(ends) + 1
    lengths = np.diff(stops, prepend=0)
    middles = np.repeat(stops - lengths / 2, lengths).reshape(ends.shape)
    return middles - ends.shape[2] * np.arange(ends[..., 0].size).reshape(*ends.shape[:2], 1)
