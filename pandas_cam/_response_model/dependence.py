"""The evidence against MCAR: which observed values predict that which columns are missing.

For a function f of a predictor, and an indicator R that a column is observed, the score test is
χ² = (Σ (f − f̄) R)² / (p (1 − p) Σ (f − f̄)²), among the rows that observe the predictor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import ROUNDING, Array, cross, divide, inner, sum_by, zero_filled
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.sufficient import unweighted
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import Inputs
from pandas_cam._summaries import MAX_EXACT_ROWS, Scatter

# Under MCAR, so large a share of data sets get fitted weights, which then barely vary.
LEVEL = 0.05
# It takes more to give up an auxiliary variable, or to name a column in a warning.
EVIDENT = 0.001
# Selection makes a link show in both directions, so one must be so many times the other.
_CLEARLY = 2


class Links(NamedTuple):
    """Tests by (cell, predictor, column). A pair that cannot be tested has 0."""

    # The larger χ² of a trend and of a U shape.
    statistic: Array
    tested: Array

    @classmethod
    def of(cls, both: Array, tested: Array) -> "Links":
        return cls(both.max(axis=0) * tested, tested)

    @classmethod
    def none(cls, inputs: Inputs, cells: int) -> "Links":
        untested = np.zeros((cells, *inputs.needs.shape), bool)
        return cls(untested * 0.0, untested)

    def excess(self, columns: Array, level: float = LEVEL) -> Array:
        """How far the strongest link of each of some (cell, column) passes Bonferroni's bound."""
        tests = 2 * (self.tested & columns[:, None]).sum(axis=(1, 2))
        bound = ndtri(level / 2 / np.maximum(tests, 1))[:, None] ** 2
        return np.maximum(self.statistic.max(axis=1, initial=0.0) - bound, 0.0) * columns

    def follows(self, steps: Array, needs: Array) -> Array:
        """The other columns (cell, column) whose missing values depend on those of the ``steps``.

        The complete rows that observe such a column are a selected few, so no control may read it.
        """
        return self._depends(steps, needs, 1.0, _CLEARLY)

    def mutual(self, steps: Array, needs: Array) -> Array:
        """Those that are still used, though their missing values may well depend on the steps."""
        # A column that is never observed without the steps' columns has no part in a control.
        informs = ((self.tested & steps[:, None]).any(axis=2)) @ needs
        return self._depends(steps, needs, 1 / _CLEARLY, 1 / _CLEARLY) & informs

    def _depends(self, steps: Array, needs: Array, of_strongest: float, of_reverse: float) -> Array:
        """Whether the steps' link passes these shares of the strongest link and of its reverse."""
        if not (evident := self.excess(~steps, EVIDENT) > 0).any():
            return evident
        links = self.by_column(needs)
        from_steps = (links * steps[..., None]).max(axis=1)
        to_steps = (links * steps[:, None]).max(axis=2)
        evident &= from_steps >= of_strongest * links.max(axis=1)
        return evident & (from_steps > of_reverse * to_steps)

    def without(self, predictors: Array) -> "Links":
        """As if some predictors (cell, predictor) had not been tested."""
        kept = ~predictors[..., None]
        return self._replace(statistic=self.statistic * kept, tested=self.tested * kept)

    def by_column(self, needs: Array) -> Array:
        """The strongest link (cell, column, other) from each column's own predictors."""
        sole_need = needs & (needs.sum(axis=1, keepdims=True) == 1)
        strongest = [self.statistic[:, each].max(axis=1, initial=0.0) for each in sole_need.T]
        return np.stack(strongest, axis=1)


def find_links(rows: Rows, inputs: Inputs, overlap: Overlap, scatter: Scatter) -> Links:
    """``scatter`` is that of the layout's variables.

    Many rows are tested on their sufficient statistics, and read only if that finds a link.
    """
    # A predictor says nothing about a column that is always observed along with it.
    tested = overlap.incomplete[:, None] & ~(inputs.needs @ overlap.within)
    predictors = np.flatnonzero(tested.any(axis=(0, 2))).tolist()
    columns = np.flatnonzero(tested.any(axis=(0, 1))).tolist()

    def test(rows: Rows, some: list[int], bounded: bool, by_unit: bool = False) -> Array:
        both = np.zeros((2, *tested.shape))
        if some:
            scales = _scales(rows, inputs, some, scatter)
            statistics = _test(rows, inputs, some, columns, scales, bounded, by_unit)
            both[..., np.array(some)[:, None], columns] = np.moveaxis(statistics, 2, 0)
        return both

    def has_link(both: Array) -> Array:
        return np.asarray(Links.of(both, tested).excess(overlap.incomplete).any(axis=1))

    suspect = (overlap.counts.sum(axis=1) <= MAX_EXACT_ROWS) | bool(inputs.named)
    if predictors and not suspect.all():
        variables = [i for i in predictors if inputs.variable_of(i) is not None]
        of_variables = test(unweighted(rows, inputs.width), variables, bounded=False)
        others = [i for i in predictors if i not in variables]
        suspect |= has_link(of_variables + test(rows, others, bounded=False))
    both = test(rows, predictors if suspect.any() else [], bounded=True) * suspect[:, None, None]
    if rows.design.independent_units(np.zeros(0, int)) is None or not has_link(both).any():
        return Links.of(both, tested)
    return Links.of(np.minimum(both, test(rows, predictors, True, by_unit=True)), tested)


def _scales(
    rows: Rows, inputs: Inputs, predictors: Sequence[int], scatter: Scatter
) -> list[tuple[Array, Array]]:
    """Each predictor's mean and standard deviation, by (cell, 1)."""
    known = {i: spread for i in predictors if (spread := inputs.scatter_of(i, scatter)) is not None}
    if unknown := [i for i in predictors if i not in known]:

        def measure(chunk: Chunk) -> tuple[Scatter, ...]:
            return tuple(Scatter.of(inputs.predictor(chunk, i)[:, None]) for i in unknown)

        known |= zip(unknown, rows.total(measure), strict=True)
    return [(known[i].mean, known[i].deviation) for i in predictors]


def _test(
    rows: Rows,
    inputs: Inputs,
    predictors: Sequence[int],
    columns: Sequence[int],
    scales: list[tuple[Array, Array]],
    bounded: bool,
    by_unit: bool,
) -> Array:
    """χ² by (cell, predictor, trend or U shape, column).

    If ``bounded``, the standardised value z enters as z / (½ + |z|), so that no long tail can hide
    a trend. If not, it enters as it is, and z² is given the variance 2 that it has if z is normal.
    If ``by_unit``, the variance is the sum of squares of the design's units' totals.
    """

    design = rows.design

    def summarise(chunk: Chunk) -> tuple[Array, Array]:
        cells, size = chunk.variable(0).shape
        observed, functions = np.ones((cells, 1 + len(columns), size)), np.empty((cells, 3, size))
        for place, column in enumerate(columns):
            observed[:, 1 + place] = ~np.isnan(inputs.column(chunk, column))
        observed = chunk.counted(observed)
        sums, fourth, units = [], [], design.independent_units(chunk.labels) if by_unit else None
        for predictor, (mean, deviation) in zip(predictors, scales, strict=True):
            z, functions[:, 0] = zero_filled(inputs.predictor(chunk, predictor) - mean)
            scale = np.abs(z) + deviation / 2 if bounded else deviation
            np.divide(z, scale + (deviation == 0), out=functions[:, 1])
            np.square(functions[:, 1], out=functions[:, 2])
            if units is None:
                sums.append(cross(functions, observed)[..., None])
            else:
                sums.append(sum_by(*units, functions[:, :, None] * observed[:, None]))
            fourth.append(inner(functions[:, 2], functions[:, 2]))
        return np.stack(sums, axis=1), np.stack(fourth, axis=1)

    of_units, fourth = rows.total(summarise)
    sums = of_units.sum(axis=-1)
    count, totals = sums[:, :, :1, :1], sums[:, :, 1:, :1]
    share = divide(sums[:, :, :1, 1:], count)
    squares = np.stack([totals[:, :, 1], fourth[..., None] if bounded else 3 * count[:, :, 0]], 2)
    spread = squares - divide(totals**2, count)
    variance = spread * (spread > np.sqrt(ROUNDING) * squares) * share * (1 - share)
    if by_unit:
        centred = of_units[:, :, 1:] - divide(totals, count)[..., None] * of_units[:, :, :1]
        scores = centred[:, :, :, 1:] - share[..., None] * centred[:, :, :, :1]
        variance = inner(scores, scores) * (variance > 0)
    return divide((sums[:, :, 1:, 1:] - totals * share) ** 2, variance.clip(0))
