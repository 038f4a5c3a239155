"""Sampling weights that were calibrated, raked or post-stratified to known totals of columns x.

Those totals have no sampling error. So a row's influence u gives way to its residual u − w x′B,
where B = (Σ w x x′)⁻¹ Σ x u, and the design then treats it as usual (Deville and Särndal, 1992).
A domain has residuals in every row of the sample.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, inverse_root, sum_by
from pandas_cam._variance.design import Counts, DesignColumn, Fit, RowByRow, Scores
from pandas_cam._variance.few_units import FitSums
from pandas_cam._variance.survey import Survey


class _Sample(NamedTuple):
    """The whole sample, of which a design may hold a domain."""

    design: Survey
    # Its positions in the frame, in ascending order.
    rows: Array
    # The sparse matrices x and w x, by (row, column), and (Σ w x x′)⁻¹.
    columns: Any
    weighted: Any
    inverse: Array


@dataclass(frozen=True, kw_only=True)
class Calibrated(RowByRow):
    # The design before calibration, for the same rows.
    survey: Survey
    # For the whole frame: a sparse matrix (row, column) with an intercept, and the weights.
    known: Any
    weights: Array
    named: list[DesignColumn]
    sample: _Sample | None = None

    counts_units = True

    @property
    def finite(self) -> bool:
        return self.survey.finite

    @property
    def clusters(self) -> Array | None:
        return self.survey.clusters

    def predictors(self) -> list[DesignColumn]:
        strata = [(each, self.survey.labels) for each in self.survey.predictors()]
        return [
            column._replace(by_label=column.by_label.take(places, mode="clip"))
            for column, places in strata + [(each, self.rows) for each in self.named]
        ]

    def independent_units(self, labels: Array | None) -> tuple[Array, int] | None:
        return self.survey.independent_units(self.survey.labels[labels])

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), survey=self.survey.take(rows))

    def for_domains(self, size: int) -> Self:
        return replace(self._settled(), survey=self.survey.for_domains(size), size=size)

    def _settled(self) -> Self:
        if self.sample is not None:
            return self
        columns = self.known[self.rows]
        weighted = columns.multiply(self.weights[self.rows, None]).tocsr()
        root = inverse_root((columns.T @ weighted).toarray())
        sample = _Sample(self.survey, self.rows, columns, weighted, root.T @ root)
        return replace(self, sample=sample)

    def count(self, labels: Array, baseline: Array, sampling: Array) -> Counts:
        return self.survey.count(self.survey.labels[labels], baseline, sampling)

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        survey = replace(self.survey, centred=self.centred).fitted(rows, parameters, counts)
        return replace(self._settled(), survey=survey, df=survey.df, notes=survey.notes)

    def for_test(self) -> tuple[Self, float]:
        survey, df = self.survey.for_test()
        return replace(self, survey=survey), df

    def missingness_layers(self, labels: Array, *arrays: Array) -> Array:
        return self.survey.missingness_layers(self.survey.labels[labels], *arrays)

    def fit_sums(self, fit: Fit, labels: Array, closed: bool) -> FitSums:
        return self.survey.fit_sums(fit, self.survey.labels[labels], closed)

    def small_sample_correction(self, sums: FitSums) -> tuple[Array, Array]:
        return self.survey.small_sample_correction(sums)

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> tuple[Array, Array | None]:
        assert labels is not None
        in_place = partial(sum_by, labels, self.label_count)
        return in_place(influences), None if missingness is None else in_place(missingness)

    def scores_from(self, gathered: tuple[Array, Array | None], cell: int = 0) -> Scores:
        return self.scores(*gathered)

    def scores(
        self, influences: Array, missingness: Array | None = None, rows: Array | None = None
    ) -> Scores:
        sample = self.sample
        assert sample is not None
        in_sample = partial(sum_by, sample.rows.searchsorted(self.rows), len(sample.rows))
        everywhere = in_sample(influences)
        flat = everywhere.reshape(-1, len(sample.rows)).T
        fitted = sample.weighted @ (sample.inverse @ (sample.columns.T @ flat))
        survey = replace(self.survey, units=sample.design.units, memo=sample.design.memo)
        return survey.scores(
            everywhere - fitted.T.reshape(everywhere.shape),
            None if missingness is None else in_sample(missingness),
            np.arange(len(sample.rows)),
        )

    def recalibrated(self, drawn: Array) -> Array:
        """Factors (row) that restore the totals, once each unit has been ``drawn`` so often."""
        sample = self.sample
        assert sample is not None
        lost = sample.weighted.T @ (1.0 - drawn[sample.design.units])
        return 1 + self.known[self.rows] @ (sample.inverse @ lost)
