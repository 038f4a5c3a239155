"""The design of filled rows, in which each incomplete row stands several times.

A real row's influence is the sum of its draws' influences, plus its pull on the model that they
were drawn from. The sample's own design then treats that as it would any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pandas_cam._arrays import Array, sum_by
from pandas_cam._variance.design import Counts, Design, Leverage, RowByRow, Scores


@dataclass(frozen=True, kw_only=True)
class Imputed(RowByRow):
    """``rows`` has each filled row's place among the real ones."""

    # The real rows' design and sampling weights; and which have the scarcest pair of columns.
    sample: Design
    weights: Array
    scarce: Array
    # The real rows in an order that their values decide.
    order: Array
    # Takes influences (output, filled row) to the real rows' pulls through the model.
    pull: Callable[[Array], Array]
    # Takes changes in the real rows' weights to those in the filled rows' through the model.
    tilt: Callable[[Array], Array]

    @property
    def clusters(self) -> Array:
        clusters = self.sample.clusters
        return self.rows if clusters is None else clusters[self.rows]

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        """The scarce rows limit what is known, as the complete ones do for the default."""
        sample, baseline = replace(self.sample, centred=self.centred), self.weights * self.scarce
        if sample.counts_units and sample.labels is not None:
            counts = sample.count(sample.labels, baseline[None], self.weights[None])
        sample = sample.fitted(0 * rows + np.count_nonzero(baseline), parameters, counts)
        return replace(self, sample=sample, df=sample.df, notes=sample.notes)

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> Any:
        own = self.sample.labels
        return None if own is None else self.sample.fit_sums(fit, own[self.rows[labels]], closed)

    def small_sample_correction(self, sums: Any) -> tuple[Array, Array]:
        df, scale = self.sample.small_sample_correction(sums)
        return np.minimum(df, self.df), scale

    def of_real_rows(self, influences: Array) -> Array:
        own = sum_by(self.rows, len(self.weights), influences)
        return own + self.pull(influences.reshape(-1, len(self.rows))).reshape(own.shape)

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> Array:
        assert labels is not None
        return sum_by(labels, self.label_count, influences)

    def scores_from(self, gathered: Array, cell: int = 0) -> Scores:
        return self.sample.scores(self.of_real_rows(gathered))

    def resampled(self, rows: Array, factors: Array | float) -> tuple[Array, Array]:
        """The filled rows and their factors, for a resample of the real ones."""
        counts = np.bincount(rows, factors * np.ones(len(rows)), len(self.weights))
        grown = counts[self.rows] + self.tilt(counts - 1)
        return np.flatnonzero(grown > 0), grown[grown > 0]
