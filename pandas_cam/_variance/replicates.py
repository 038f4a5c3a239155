"""Replicate weights: those that agencies publish, and bootstrap draws that follow the design.

The covariance is Σ_r c_r (θ̂_r − θ̂)(θ̂_r − θ̂)′, where θ̂_r is the estimate under replicate r's
weights and c_r is the scheme's scale. To first order θ̂_r − θ̂ = Σ_i (w_ri/w_i − 1) u_i, for the
rows' influences u. So one pass gives all the replicates, and a negative weight does no harm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array, cross, diagonal, divide
from pandas_cam._summaries import add
from pandas_cam._variance.design import Counts, Design, Leverage, RowByRow, Scores
from pandas_cam._variance.serial import Serial
from pandas_cam._variance.survey import Calibrated, Survey

# The most replicate weights that are read at once.
_VALUES_AT_ONCE = 2**21
# Published weights are rounded, which leaves up to this share of a variance where none is left.
_ROUNDED_AWAY = 1e-4
# A resample's rows, and the factors on their weights.
Draw = tuple[Array, Array | float]


class _Moments(NamedTuple):
    """Sums over rows for the degrees of freedom. See ``small_sample_correction``."""

    # Σ p² d d′ by (output, replicate, replicate).
    squares: Array
    # Σ p d t′ and Σ p a d t′ by (output, replicate, term), and Σ a² t t′.
    with_fitted: Array
    with_weighted: Array
    of_terms: Array


@dataclass(frozen=True, kw_only=True)
class Replicates(RowByRow):
    # The caller's own columns of replicate weights, and the sampling weights, for the whole frame.
    columns: Sequence[Any]
    weights: Array
    scale: Array

    def chunk_rows(self, usual: int) -> int:
        return min(usual, _VALUES_AT_ONCE // len(self.columns))

    def factors(self, labels: Array) -> Array:
        """w_r/w by (replicate, row), for the rows with these labels; 0 where w is."""
        rows = self.rows[labels]
        factors = np.empty((len(self.columns), len(rows)))
        for column, out in zip(self.columns, factors, strict=True):
            out[:] = column[rows]
        weights = self.weights[rows]
        factors[:, weights == 0] = 0.0
        factors *= divide(1.0, weights)
        return factors

    def _deviations(self, labels: Array) -> Array:
        """d = √c (w_r/w − 1)."""
        deviations = self.factors(labels)
        deviations -= 1
        deviations *= np.sqrt(self.scale)[:, None]
        return deviations

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        return replace(self, df=np.minimum(rows - 1, len(self.columns)))

    def for_test(self) -> tuple[Self, float]:
        return self, float(np.ravel(self.df)[0])

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> Array:
        assert labels is not None
        step = self.chunk_rows(len(labels) + 1)
        parts = (slice(start, start + step) for start in range(0, len(labels) + 1, step))
        return reduce(add, (influences[..., p] @ self._deviations(labels[p]).T for p in parts))

    def scores_from(self, gathered: Array, cell: int = 0) -> Scores:
        return Scores(np.arange(len(self.columns)), gathered)

    def scores(
        self, influences: Array, missingness: Array | None = None, rows: Array | None = None
    ) -> Scores:
        return self.scores_from(self.gather(influences, self.labels))

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> _Moments:
        deviations, terms = self._deviations(labels), fit.terms[0]
        weighted = terms * fit.weights
        loadings = divide(fit.loadings[0], np.abs(fit.loadings[0]).max(axis=-1, keepdims=True))
        # In a mean, every output has the same pull.
        pulled = (deviations * pull for pull in (weighted if fit.is_mean else loadings @ weighted))
        sums = [(each @ each.T, each @ terms.T, each @ weighted.T) for each in pulled]
        squares, with_fitted, with_weighted = map(np.array, zip(*sums, strict=True))
        return _Moments(squares, with_fitted, with_weighted, weighted @ weighted.T)

    def small_sample_correction(self, sums: _Moments) -> tuple[Array, Array]:
        """Satterthwaite's tr(M)²/tr(M²), for the replicates' covariance M under independent errors.

        A row has the pull p on an output, and the weight a and terms t in the fit. Its error adds
        p d to the replicates, less the part a (Σ p d t′) t that the fit takes out. In a balanced
        design this gives the rank of the replicates, which is R's rule.
        """
        mixed = cross(sums.with_fitted, sums.with_weighted)
        fit = cross(sums.with_fitted @ sums.of_terms, sums.with_fitted)
        covariance = sums.squares - mixed - mixed.swapaxes(1, 2) + fit
        trace = diagonal(covariance).sum(axis=1)
        left = trace > _ROUNDED_AWAY * diagonal(sums.squares).sum(axis=1)
        df = divide(trace**2, (covariance**2).sum(axis=(1, 2)))
        return np.maximum(df, 1.0)[None], np.where(left | ~sums.squares.any(), 1.0, np.nan)[None]


def as_survey(design: Design) -> Design:
    """Rows in time order are resampled as clusters of neighbours."""
    if not isinstance(design, Serial):
        return design
    blocks = design.clusters
    strata = np.zeros(blocks.max() + 1, int)
    return Survey(units=blocks, strata=strata, given={"cluster": "blocks of time"}, names=[None])


def unit_pool(design: Survey, rows: Array) -> Array:
    """The units of these rows, in their order."""
    units = design.units[rows]
    return pd.unique(units[units >= 0])


def survey_of(design: Design) -> Design:
    """The design before any calibration."""
    return design.survey if isinstance(design, Calibrated) else design


def variance_factor(design: Design) -> Array | float:
    """What turns the replicates' variance into the estimate's."""
    design = survey_of(design)
    return design.factor * (design.multipliers().max() if isinstance(design, Survey) else 1.0)


def deviations(design: Design, actual: Array, replicates: Array, usable: Array) -> Array:
    """The ``usable`` replicates (..., replicate), centred and on the scale of a bootstrap's."""
    replicates = replicates[..., usable]
    if not isinstance(design, Replicates):
        return replicates - replicates.mean(axis=-1, keepdims=True)
    scale = design.scale[usable] / usable.mean() * (usable.sum() - 1)
    return (replicates - actual[..., None]) * np.sqrt(scale)


def resamples(
    design: Design, rows: Array, pool: Array | None, rng: np.random.Generator
) -> Iterator[Draw]:
    """Draws of ``rows``: one by one, as the units of a ``pool``, or as replicate weights say."""
    if isinstance(design, Replicates):
        for column in design.columns:
            (factors,) = replace(design, columns=[column]).factors(rows)
            yield rows[factors != 0], factors[factors != 0]
        return
    survey = survey_of(design)
    while not isinstance(survey, Survey):
        yield rng.choice(rows, len(rows)), 1.0

    assert pool is not None
    members = rows[np.argsort(survey.units[rows], kind="stable")]
    counts = np.bincount(survey.units[rows], minlength=len(survey.strata))
    starts = counts.cumsum() - counts
    for units in _drawn_units(survey, pool, rng):
        lengths = counts[units]
        offsets = np.repeat(starts[units] - lengths.cumsum() + lengths, lengths)
        drawn = members[offsets + np.arange(len(offsets))]
        if isinstance(design, Calibrated):
            yield drawn, design.recalibrated(np.bincount(units, minlength=len(counts)))[drawn]
        else:
            yield drawn, 1.0


def _drawn_units(design: Survey, pool: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Endless draws of the units, within their strata.

    The strata's variances call for different multipliers, and one factor serves them all. So a
    stratum is drawn afresh only with its multiplier's share of the largest, and else is kept.
    """
    # Strata are numbered as the pool meets them, so that their labels cannot matter.
    strata, met = pd.factorize(design.strata[pool])
    pool, strata = pool[np.argsort(strata, kind="stable")], np.sort(strata)
    sizes, places = np.bincount(strata), np.arange(len(pool))
    first = (sizes.cumsum() - sizes)[strata]
    chance = divide(design.multipliers()[met], design.multipliers().max())

    lonely = (sizes == 1)[strata] & (chance > 0)[strata]
    while True:
        picks = first + rng.integers(sizes[strata])
        if len(sizes) > 1:
            picks = np.where((rng.random(len(sizes)) < chance)[strata], picks, places)
        if lonely.any():
            # Taken twice or not at all, its total varies by its own size.
            moved = lonely & (rng.random(len(pool)) < chance[strata])
            picks = picks.repeat(np.where(moved, 2 * rng.integers(2, size=len(pool)), 1))
        yield pool[picks]
