"""Strata, clusters, finite populations and calibration, by the textbook linearisation.

With unit totals t, the covariance is Σ_h (1 - f_h) n_h/(n_h - 1) Σ_u (t_u - t̄_h)(t_u - t̄_h)'.

Weights may be calibrated, raked or post-stratified to known totals of columns x, which then have no
sampling error. So a row's influence u gives way to its residual u − w x′B, where
B = (Σ w x x′)⁻¹ Σ x u (Deville and Särndal, 1992). A domain has residuals in every row.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pandas_cam._arrays import ROUNDING, Array, cross, divide, inverse_root, sum_by
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._variance.design import (
    SMALLEST_LEVEL,
    Counts,
    Design,
    KnownColumn,
    Leverage,
    RowByRow,
    Scores,
    WithinStrata,
)
from pandas_cam._variance.few_units import (
    FitSums,
    Units,
    fit_sums,
    rare_level_correction,
    row_sums,
    small_sample_correction,
    without_cross_terms,
)

# A stratum with so many units has the multiplier 1 and the mean 0, as lonely="adjust" asks.
_ENDLESS = 10**12
# Weights in a stratum without sampling average more than this only if there was a second stage.
_SUBSAMPLED = 1.1
# The time of the exact small-sample correction grows as the fourth power of the terms.
MANY_TERMS = 100


@dataclass(frozen=True, kw_only=True)
class Survey(Design):
    # Each row's sampling unit, or -1 outside the sample; and each unit's stratum.
    units: Array
    strata: Array
    # Each row's count of the units in its stratum's population.
    population: Array | None = None
    # How many rows each one stands for, where only the distinct ones are at hand.
    repeats: Array | None = None
    # For messages: the columns of each option that was given, and the strata's names.
    given: dict[str, str]
    names: list[Any]
    strata_name: str = ""
    lonely: str = "error"
    weighted: bool = True
    # By stratum: the units in the sample, and their share of the population.
    sampled: Array | None = None
    fraction: Array | float = 0.0
    # Once fitted: the share of rows that are complete, and how far missing values come in whole
    # units.
    complete: float = 1.0
    pair_ratio: float = 1.0
    # The baseline's share of all rows' weight.
    baseline_share: float = 1.0

    # What was worked out from the rows, which a copy with the same rows shares.
    memo: dict[str, Array] = field(default_factory=dict)

    independent, counts_units = False, True

    @property
    def clusters(self) -> Array | None:
        return np.maximum(self.units, 0) if "cluster" in self.given else None

    @property
    def stratified(self) -> bool:
        """If not, there are only clusters, and statsmodels' conventions hold in place of R's."""
        return bool(self.given.keys() & {"strata", "fpc", "calibrated"})

    @property
    def finite(self) -> bool:
        return self.population is not None or self.lonely == "certainty"

    def take(self, rows: Array | slice) -> Self:
        population, repeats = (a if a is None else a[rows] for a in (self.population, self.repeats))
        return replace(
            self, units=self.units[rows], population=population, repeats=repeats, memo={}
        )

    @property
    def _present(self) -> Array:
        """The clusters that these rows belong to."""
        if "present" not in self.memo:
            self.memo["present"] = np.setdiff1d(pd.unique(self.units), [-1])
        return self.memo["present"]

    @property
    def labels(self) -> Array:
        """Each row's place among the clusters that are present, or else its stratum."""
        if "labels" not in self.memo:
            if "cluster" in self.given:
                everyone = len(self._present) == len(self.strata)
                labels = self.units if everyone else self._present.searchsorted(self.units)
            else:
                labels = self.strata[self.units] if len(self.strata) else self.units
            if self.units.min(initial=0) < 0:
                labels = np.where(self.units < 0, self.label_count, labels)
            self.memo["labels"] = labels
        return self.memo["labels"]

    @property
    def label_count(self) -> int:
        return len(self._present if "cluster" in self.given else self.names)

    def predictors(self) -> list[KnownColumn]:
        """The strata that have enough of the units to show a rate of response of their own."""
        if len(self.names) < 2:
            return []
        by_label = self._cluster_strata
        by_label = np.arange(len(self.names)) if by_label is None else by_label
        rows = np.bincount(self.labels, self.repeats, len(by_label) + 1)[:-1]
        rows = np.bincount(by_label, rows)
        return [
            KnownColumn(f"{self.strata_name}[T.{self.names[code]}]", by_label, code)
            for code in np.flatnonzero(rows > SMALLEST_LEVEL * rows.sum()).tolist()
        ]

    def independent_units(self, labels: Array | None) -> tuple[Array, int] | None:
        return (
            (labels, self.label_count) if labels is not None and "cluster" in self.given else None
        )

    @property
    def _cluster_strata(self) -> Array | None:
        return self.strata[self._present] if "cluster" in self.given else None

    def for_domains(self, size: int) -> Self:
        return replace(self._counted(), size=size)

    def _counted(self) -> Self:
        """With each stratum's sample and population, which must bear a variance."""
        if self.sampled is not None:
            return self
        if (strata := self._cluster_strata) is None:
            sampled = np.bincount(self.labels, self.repeats, len(self.names) + 1)[:-1].astype(int)
        else:
            sampled = np.bincount(strata, minlength=len(self.names))
        fraction = np.zeros(len(sampled))
        if self.population is not None:
            fraction = divide(sampled, self._population_by_stratum(sampled))
        if "strata" in self.given and (lonely := (sampled == 1) & (fraction < 1)).any():
            if self.lonely == "error":
                raise CamError(
                    f"Only one sampling unit lies in {self._where(lonely)}, so its variance cannot "
                    "be estimated. Merge it with a similar stratum, or pass lonely='adjust'. If "
                    "the unit was certain to be drawn, pass lonely='certainty', or 1 in fpc=."
                )
            if self.lonely == "certainty":
                fraction[lonely] = 1.0
            else:
                sampled[lonely] = _ENDLESS
        return replace(self, sampled=sampled, fraction=fraction)

    def _population_by_stratum(self, sampled: Array) -> Array:
        assert self.population is not None
        inside = self.units >= 0
        strata, counts = self.strata[self.units[inside]], self.population[inside]
        population = np.zeros(len(sampled))
        population[strata] = counts
        varies = np.bincount(strata, counts != population[strata], len(sampled)) > 0
        for wrong, cause in [
            (varies, "has several values"),
            (population < sampled, "is less than the number of sampled units"),
        ]:
            if wrong.any():
                raise CamError(
                    f"The fpc column {self.given['fpc']} {cause} in {self._where(wrong)}. It must "
                    "be the number of sampling units (clusters, or else rows) in the stratum's "
                    "population, and not a fraction."
                )
        return population

    def _where(self, strata: Array) -> str:
        if "strata" not in self.given:
            return "the sample, which has no strata="
        names = listing(self.names[i] for i in strata.nonzero()[0])
        return f"the stratum {names} of {self.given['strata']}"

    def count(self, labels: Array, baseline: Array, sampling: Array) -> Counts:
        values = np.array([baseline[0] > 0, sampling[0] > 0, sampling[0]])
        complete, rows, weight = sum_by(labels, self.label_count, values)
        return Counts(complete, rows, weight, baseline.sum())

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        """The degrees of freedom are the units that have complete rows, less the strata.

        Clusters alone get statsmodels' factor (n − 1)/(n − k), for n rows and k parameters. With
        k = 0 they get none at all, not even G/(G − 1) for their number G, as in R's coxph.
        """
        assert counts is not None
        complete, sizes, strata = counts.complete, counts.rows, self._cluster_strata
        count = int(complete.sum()) if strata is None else np.count_nonzero(complete)
        # A domain's total varies with the sample even if it all lies in one cluster.
        whole_domain = self.centred and self.size and np.count_nonzero(sizes) == 1
        if count < 2 and "cluster" in self.given and not whole_domain:
            raise NotEstimableError(
                f"The complete rows all have one value of cluster={self.given['cluster']}. "
                "A standard error needs at least two clusters.",
                int(rows.item()),
            )
        design = self._counted()
        if not self.stratified:
            units = np.array([count + np.count_nonzero(sizes == 0)])
            sampled = design.sampled if self.size or self.centred else units
            factor = divide(rows - 1, rows - parameters)
            if not np.any(parameters):
                factor = 0 * rows + 1 - 1 / np.asarray(sampled).sum()
            return replace(design, sampled=sampled, factor=factor, df=0 * rows + max(count - 1, 1))
        share, both = complete.sum() / sizes.sum(), np.zeros(())
        if strata is not None:
            both = divide(complete @ (complete - 1.0), sizes @ (sizes - 1.0))
        present = np.count_nonzero(sizes) if strata is None else len(np.unique(strata[sizes > 0]))
        return replace(
            design,
            df=0 * rows + max(count - present, 1),
            baseline_share=counts.baseline_weight / counts.weight.sum(),
            notes=design._unlike_r(counts),
            complete=share,
            pair_ratio=float(np.clip(divide(share**2, both, fill=1.0), share, 1.0)),
        )

    def _unlike_r(self, counts: Counts) -> tuple[str, ...]:
        """Warnings where a user of R's survey package would mean something else by fpc=."""
        if self.population is None:
            return ()
        assert isinstance(self.fraction, np.ndarray)
        fractions, strata = self.fraction[self.fraction > 0], self._cluster_strata
        if not self.weighted and np.ptp(np.append(fractions, [1.0] * self.centred)) > ROUNDING:
            return (
                f"fpc={self.given['fpc']} only reduces the variance, so all rows count alike and a "
                "total is that of the sample. To estimate for the population, pass weights= with "
                "each stratum's fpc over its number of sampled units.",
            )
        if strata is None:
            return ()
        rows, weight = sum_by(strata, len(self.names), np.array([counts.rows, counts.weight]))
        if not (subsampled := (self.fraction == 1) & (weight > _SUBSAMPLED * rows)).any():
            return ()
        return (
            f"Every cluster was taken in {self._where(subsampled)}, yet the weights exceed 1. "
            "Sampling within clusters is ignored, so se is too small. Make each such cluster a "
            "stratum in strata=, with its second-stage units in cluster= and their number in fpc=.",
        )

    def for_test(self) -> tuple[Self, float]:
        assert self.sampled is not None
        if self.stratified:
            # Contrasts come from missingness, which a census has too.
            return replace(self, fraction=0.0), float(np.ravel(self.df)[0])
        # Sums of squares about zero already bound the statistic, as in a score test.
        return replace(self, factor=1 - 1 / self.sampled[0]), np.inf

    def multipliers(self, missingness_apart: bool = False) -> Array:
        """(1 - f) n/(n - 1) by stratum. Missingness keeps its variance in a census, so unless it is
        counted apart, only the complete rows' share of f is taken off."""
        assert self.sampled is not None
        unsampled = 1 - self.fraction * (1.0 if missingness_apart else self.complete)
        return unsampled * divide(self.sampled, self.sampled - 1)

    def missingness_layers(
        self, labels: Array, sampling: Array, baseline: Array, influences: Array, on_baseline: Array
    ) -> Array:
        """Layers whose squares, by unit and by row, sum to the variance given the sample.

        From some rows' labels, their weights in the sample and in the baseline, and their
        influences on the estimate and on the baseline.
        """
        assert isinstance(self.fraction, np.ndarray)
        strata = self._cluster_strata
        share = np.append(self.fraction if strata is None else self.fraction[strata], 0.0)
        chance = divide(sampling * self.baseline_share, baseline)[:, None]
        # Without missing values, a complete row's influence would be its baseline one times its
        # chance.
        surprise = influences * (baseline[:, None] > 0) - chance * on_baseline
        # The incomplete rows' surprises go unseen, so the complete ones stand in for them.
        rows = surprise * np.sqrt(divide(share[labels], (1 - chance) * (chance < 1 - ROUNDING)))
        by_unit = float(divide(1 - self.pair_ratio, 1 - self.complete))
        return np.array([rows * np.sqrt(by_unit), rows * np.sqrt(max(1 - by_unit, 0.0))])

    def as_units(self) -> Units:
        assert self.sampled is not None
        return Units(self._cluster_strata, self.sampled, self.multipliers())

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> Any:
        many = closed and fit.terms.shape[1] > MANY_TERMS
        if many and "cluster" in self.given:
            return without_cross_terms(fit, labels, self.as_units())
        if many:
            return rare_level_correction(row_sums(fit))[:2]
        return fit_sums(fit, labels, self.as_units(), closed)

    def small_sample_correction(self, sums: Any) -> tuple[Array, Array]:
        exact = isinstance(sums, FitSums)
        df, scale = small_sample_correction(sums, self.as_units()) if exact else sums
        return np.where(np.isnan(df), self.df, df), scale / np.sqrt(self.factor)

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> Any:
        """One block's totals by cluster or, without clusters, its moments within strata."""
        assert labels is not None
        if "cluster" not in self.given:
            within = WithinStrata.of(influences, labels, self.multipliers(missingness is not None))
            return (
                within,
                None,
                None if missingness is None else cross(missingness, missingness).sum(axis=0),
            )
        totals = partial(sum_by, labels, self.label_count)
        if missingness is None:
            return totals(influences), None, None
        return totals(influences), totals(missingness[0]), cross(missingness[1], missingness[1])

    def scores_from(self, gathered: Any, cell: int = 0) -> Scores:
        totals, missingness_totals, missingness_products = gathered
        if "cluster" not in self.given:
            more = 0.0 if missingness_products is None else missingness_products
            lonely = self._lonely_centres(totals.mean * totals.count, totals.count)
            totals = replace(totals, mean=totals.mean - lonely)
            return totals.scores(self.sampled, cell, more).times(self.factor)
        parts = self._of_units(
            self._present, self.strata[self._present], totals, missingness_totals
        )
        parts += (
            [] if missingness_products is None else [Scores.of_products(missingness_products, cell)]
        )
        return Scores.joined(*parts).times(self.factor)

    def scores(
        self, influences: Array, missingness: Array | None = None, rows: Array | None = None
    ) -> Scores:
        clustered, inside = "cluster" in self.given, self.units >= 0

        def totals(values: Array) -> Array:
            if clustered:
                return sum_by(self.labels, self.label_count, values)
            return values[..., inside]

        units = self._present if clustered else self.units[inside]
        ids = units if clustered or rows is None else rows[inside]
        layer = None if missingness is None else totals(missingness[0])
        parts = self._of_units(ids, self.strata[units], totals(influences), layer)
        if missingness is not None:
            row_ids = np.arange(len(inside)) if rows is None else rows
            parts.append(Scores(3 * row_ids + 2, missingness[1]))
        return Scores.joined(*parts).times(self.factor)

    def _lonely_centres(self, by_stratum: Array, count: Array) -> Array:
        """A lonely unit is measured from the mean of all units' totals, as in survey since 4.4.

        For a domain, those are the units of the strata in which it has ``count`` units.
        """
        assert self.sampled is not None
        lonely = self.sampled == _ENDLESS
        units = np.where(lonely, 1, self.sampled) @ (count > 0)
        return divide(by_stratum.sum(axis=-1, keepdims=True), units) * lonely

    def _of_units(
        self, ids: Array, strata: Array, totals: Array, missingness: Array | None
    ) -> list[Scores]:
        """From these units' totals. Each kind of total has its own range of ids."""
        assert self.sampled is not None
        count = np.bincount(strata, minlength=len(self.sampled))
        if self.lonely == "adjust":
            totals = (
                totals
                - self._lonely_centres(sum_by(strata, len(count), totals), count)[..., strata]
            )
        totals = totals * np.sqrt(self.multipliers(missingness is not None))[strata]
        parts = [Scores(3 * ids, totals)]
        if self.stratified or self.centred:
            # A stratum that is all here is centred at once, which keeps a large mean's digits.
            means = divide(sum_by(strata, len(count), totals), self.sampled)
            totals -= (means * (count == self.sampled))[..., strata]
            part = np.flatnonzero((count != self.sampled) & (count > 0))
            parts.append(Scores(-1 - part, (means * np.sqrt(self.sampled))[..., part]))
        return parts + ([] if missingness is None else [Scores(3 * ids + 1, missingness)])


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
    named: list[KnownColumn]
    sample: _Sample | None = None

    counts_units = True

    @property
    def finite(self) -> bool:
        return self.survey.finite

    @property
    def clusters(self) -> Array | None:
        return self.survey.clusters

    def predictors(self) -> list[KnownColumn]:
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

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> Any:
        return self.survey.fit_sums(fit, self.survey.labels[labels], closed)

    def small_sample_correction(self, sums: Any) -> tuple[Array, Array]:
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
