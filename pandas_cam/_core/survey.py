"""Strata, clusters and finite populations, by the textbook linearisation.

With unit totals t, the covariance is Σ_h (1 - f_h) n_h/(n_h - 1) Σ_u (t_u - t̄_h)(t_u - t̄_h)'.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pandas_cam._core.allowance import Units, allowance
from pandas_cam._core.design import Design, Fit, Scores
from pandas_cam._core.linalg import ROUNDING, divide
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._typing import Array


@dataclass(frozen=True, kw_only=True)
class Survey(Design):
    # Each row's sampling unit, or -1 outside the sample; and each unit's stratum.
    units: Array
    strata: Array
    # Each row's count of the units in its stratum's population.
    population: Array | None = None
    # For messages: each of cluster, strata and fpc that was given, and the strata's names.
    given: dict[str, str]
    names: list[Any]
    # By stratum: the units in the sample, and their share of the population.
    sampled: Array | None = None
    fraction: Array | float = 0.0
    # Once fitted: the share of rows that are complete, and how far gaps come in whole units.
    complete: float = 1.0
    pair_ratio: float = 1.0

    independent = False

    @property
    def clusters(self) -> Array | None:
        return np.maximum(self.units, 0) if "cluster" in self.given else None

    @property
    def stratified(self) -> bool:
        """If not, there are only clusters, and statsmodels' conventions hold in place of R's."""
        return bool(self.given.keys() & {"strata", "fpc"})

    @property
    def finite(self) -> bool:
        return self.population is not None

    def inside(self, rows: int) -> Array:
        return self.units >= 0

    def take(self, rows: Array | slice) -> Self:
        population = None if self.population is None else self.population[rows]
        return replace(self, units=self.units[rows], population=population)

    def for_domains(self, size: int) -> Self:
        return replace(self._counted(), size=size)

    def _counted(self) -> Self:
        """With each stratum's sample and population, which must bear a variance."""
        if self.sampled is not None:
            return self
        sampled = np.bincount(self.strata[self.grouped.ids], minlength=len(self.names))
        fraction = np.zeros(len(sampled))
        if self.population is not None:
            fraction = divide(sampled, self._population_by_stratum(sampled))
        if "strata" in self.given and (lonely := (sampled == 1) & (fraction < 1)).any():
            raise CamError(
                f"Only one sampling unit lies in {self._where(lonely)}, so its variance cannot be "
                "estimated. Merge it with a similar stratum or, if the unit was certain to be "
                "drawn, give it 1 in fpc=."
            )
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

    @cached_property
    def grouped(self) -> Units:
        inside = (self.units >= 0).nonzero()[0]
        codes, ids = pd.factorize(self.units[inside])
        return Units(ids, codes, inside, len(self.units), self.strata)

    def fitted(self, rows: Array, parameters: int, weights: Array) -> Self:
        complete = self.grouped.totals((weights[0] > 0) * 1.0)
        count = np.count_nonzero(complete)
        if count < 2 and "cluster" in self.given:
            raise NotEstimableError(
                f"The complete rows all have one value of cluster={self.given['cluster']}. "
                "A standard error needs at least two clusters.",
                int(rows.item()),
            )
        design = self._counted()
        if not self.stratified:
            sampled = design.sampled if self.size or self.centred else np.array([count])
            factor = divide(rows - 1, rows - parameters)
            return replace(design, sampled=sampled, factor=factor, df=0 * rows + count - 1)
        sizes = self.grouped.totals(np.ones(len(self.units)))
        share = complete.sum() / sizes.sum()
        both = divide(complete @ (complete - 1), sizes @ (sizes - 1))
        return replace(
            design,
            df=0 * rows + max(count - len(np.unique(self.strata[self.grouped.ids])), 1),
            complete=share,
            pair_ratio=float(np.clip(divide(share**2, both, fill=1.0), share, 1.0)),
        )

    def for_test(self) -> tuple[Self, float]:
        assert self.sampled is not None
        if self.stratified:
            # Contrasts come from the gaps, which a census has too.
            return replace(self, fraction=0.0), float(np.ravel(self.df)[0])
        # Sums of squares about zero already bound the statistic, as in a score test.
        return replace(self, factor=1 - 1 / self.sampled[0]), np.inf

    def multipliers(self, gaps_counted: bool = False) -> Array:
        """(1 - f) n/(n - 1) by stratum. Gaps keep their variance in a census, so unless they are
        counted apart, only the complete rows' share of f is taken off."""
        assert self.sampled is not None
        unsampled = 1 - self.fraction * (1.0 if gaps_counted else self.complete)
        return unsampled * divide(self.sampled, self.sampled - 1)

    def gap_layers(self, surprise: Array, chance: Array) -> Array:
        """Layers whose squares, by unit and by row, sum to the variance given the sample.

        ``surprise`` is a complete row's influence less what it would have been without gaps.
        """
        assert isinstance(self.fraction, np.ndarray)
        share = self.fraction[self.strata[np.maximum(self.units, 0)]]
        # The incomplete rows' surprises go unseen, so the complete ones stand in for them.
        rows = surprise * np.sqrt(divide(share, (1 - chance) * (chance < 1 - ROUNDING)))
        by_unit = float(divide(1 - self.pair_ratio, 1 - self.complete))
        return np.array([rows * np.sqrt(by_unit), rows * np.sqrt(max(1 - by_unit, 0.0))])

    def allowance(self, fit: Fit) -> tuple[Array, Array]:
        assert self.sampled is not None
        df, scale = allowance(fit, self.grouped, self.sampled, self.multipliers())
        return np.where(np.isnan(df), self.df, df), scale / np.sqrt(self.factor)

    def scores(
        self, influences: Array, gaps: Array | None = None, rows: Array | None = None
    ) -> Scores:
        assert self.sampled is not None
        units, root = self.grouped, np.sqrt(self.multipliers(gaps is not None))
        totals = units.totals(influences) * root[units.strata]
        # Each kind of total has its own range of ids.
        parts = [(3 * units.ids, totals)]
        if self.stratified or self.centred:
            # A stratum that is all here is centred at once, which keeps a large mean's digits.
            sampled = self.sampled[units.present]
            means, whole = units.by_stratum(totals) / sampled, np.bincount(units.local) == sampled
            totals -= (means * whole)[..., units.local]
            parts.append((-1 - units.present[~whole], (means * np.sqrt(sampled))[..., ~whole]))
        if gaps is not None:
            rows = np.arange(len(self.units)) if rows is None else rows
            parts += [(3 * units.ids + 1, units.totals(gaps[0])), (3 * rows + 2, gaps[1])]
        ids, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return Scores(ids, values * np.sqrt(self.factor)[..., None])
