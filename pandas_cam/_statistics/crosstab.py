"""A table of two columns, from the shares p of its cells, and the test of their association.

Pearson's X² = n Σ (p − p₀)²/p₀, where p₀ is the product of the margins. If p has the covariance V,
then X² is a sum of χ² whose weights are the eigenvalues of Δ = n (C′D⁻¹C)⁻¹ C′D⁻¹ V D⁻¹C, for the
diagonal matrix D of p and the contrasts C of the interaction. Rao and Scott (1984) refer X²/tr Δ to
an F distribution with tr² Δ / tr Δ² degrees of freedom. The n cancels.
"""

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pandas_cam._arrays import Array, divide, inverse_root
from pandas_cam._cam.estimate import Estimate
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import Wilson
from pandas_cam._contract.statistic import Everyone
from pandas_cam._errors import CamError, listing
from pandas_cam._results.wald import ASSOCIATION
from pandas_cam._statistics.moments import Proportions, scaled_to_one
from pandas_cam._statistics.totals import Totals

# The axes of the table over which the shares sum to 1.
_SUMMED = {"all": (0, 1), "index": (1,), "columns": (0,)}


class _CrossTable(Proportions):
    def __init__(self, index: Hashable, columns: Hashable, normalize: Any) -> None:
        normalize = "all" if isinstance(normalize, bool) else normalize
        if isinstance(normalize, int):
            normalize = {0: "index", 1: "columns"}.get(normalize, normalize)
        if not isinstance(normalize, str) or normalize not in _SUMMED:
            raise CamError(
                f"normalize must be True, False or one of {listing(_SUMMED)}, not {normalize!r}."
            )
        if not all(map(pd.api.types.is_hashable, (index, columns))) or index == columns:
            raise CamError(
                "crosstab takes the labels of two different columns. Use groupby for more."
            )
        super().__init__(index, columns)
        self.name = self.title = "crosstab"
        self._summed = _SUMMED[normalize]

    def prepare(self, everyone: Everyone) -> None:
        Proportions.prepare(self, everyone)
        self._shape = tuple(self.axis.sizes.values())
        self.attrs |= {"across": json.dumps([*self.axis.sizes][1:]), "cells": self.axis.size}

    def tested_report(self, report: Report, shares: Estimate) -> Report:
        assert shares.covariance is not None
        df = np.broadcast_to(shares.plan.design().df, (len(shares.value), 1))[:, 0]
        tables = shares.value.reshape(-1, *self._shape)
        tests = np.array([*map(_association, tables, shares.covariance[0], df)])
        report.fields |= dict(zip(ASSOCIATION, tests.T, strict=True))
        return report


class CrossShares(_CrossTable):
    def _together(self) -> Array:
        """Which cells (cell, cell) share a total."""
        each = [
            np.ones((n, n)) if i in self._summed else np.eye(n) for i, n in enumerate(self._shape)
        ]
        return np.kron(*each)

    def finish(self, estimate: Estimate) -> Report:
        together = self._together()
        values, jacobians = zip(*(scaled_to_one(v, together) for v in estimate.values), strict=True)
        totals = estimate.cc_value @ together
        shares = estimate.derive(np.array(values), np.array(jacobians))
        report = replace(shares, scale=Wilson(among=totals)).report()
        report.blank(totals == 0)
        return self.tested_report(report, estimate)

    def refit(self, plan: Any, weigh: Any) -> Array | None:
        shares = super().refit(plan, weigh)
        return None if shares is None else scaled_to_one(shares, self._together())[0]


class CrossCounts(Totals, _CrossTable):
    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone)
        self.axis.coords["function"] = (), np.array("count"), {}

    def finish(self, estimate: Estimate) -> Report:
        return self.tested_report(super().finish(estimate), estimate)


def _association(shares: Array, covariance: Array, df: float) -> tuple[float, float, float]:
    """The statistic on the scale of χ², its degrees of freedom, and the p-value."""
    margins = shares.sum(axis=1), shares.sum(axis=0)
    independent = np.outer(*margins)
    contrasts = np.kron(*(np.diff(np.eye(len(each))[:, each > 0]) for each in margins))
    if not (size := contrasts.shape[1]) or not np.isfinite(covariance).all():
        return np.nan, 0, np.nan
    scaled = divide(contrasts, shares.reshape(-1, 1))
    root = inverse_root(contrasts.T @ scaled) @ scaled.T
    effects = root @ covariance @ root.T
    pearson, trace = divide((shares - independent) ** 2, independent).sum(), np.trace(effects)
    ratio = float(divide(pearson, trace, np.inf))
    effective = float(divide(trace**2, (effects**2).sum(), 1.0))
    return ratio * size, size, fdtrc(effective, effective * max(df, 1), ratio)
