"""Merge very many auxiliary variables with missing values into one prediction of the target.

A set for each of them would cost as much for each target as this does for all. The auxiliary
variables on which the target's missingness depends stay apart, so that merging changes φ alone.
"""

from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide, outer, standardised
from pandas_cam._engine.rows import Layout
from pandas_cam._engine.table import Table
from pandas_cam._outcome_model.learners import FOLDS
from pandas_cam._search.glance import Screen

# With more auxiliary variables that have missing values, a call takes over a second for every 10⁵
# rows.
MAX_INCOMPLETE_AUXILIARY = 32
# With fewer baseline rows for each slope, their noise would cost over a tenth of the variance.
_ROWS_PER_SLOPE = 10


class Merger:
    """Columns that are standardised, with their means for missing values. Any may be the target."""

    def __init__(self, table: Table, unguarded: Table) -> None:
        self._layout: Layout = table.layout
        self._last: tuple[int, Array, Array, Array] | None = None
        features = table.layout.with_role("feature")
        self._columns = table.layout.needs[features].argmax(axis=1)
        self._drivers = cache(Screen(unguarded, features).drivers)
        inside = np.ones(len(table), bool) if table.weights is None else table.weights > 0
        rows, self._size = np.flatnonzero(inside), len(table)
        distance, real = np.zeros(len(rows)), np.zeros(len(rows), bool)
        for i in features:
            values, seen = _filled(table.arrays[i][rows])
            distance, real = distance + values**2, real | seen
        clusters, rows = table.design.clusters, rows[real]
        folds = _folds(distance[real], None if clusters is None else clusters[rows])
        rows = rows[np.argsort(folds, kind="stable")]
        ends, shape = np.bincount(folds, minlength=FOLDS).cumsum(), (len(rows), len(features))
        values, seen = np.empty(shape), np.empty(shape, bool)
        for place, i in enumerate(features):
            values[:, place], seen[:, place] = _filled(table.arrays[i][rows])
        parts = zip(*(np.split(each, ends[:-1]) for each in (rows, values, seen)), strict=True)
        self._folds = [_Fold(fold_rows, v, s, v.T @ v, v.sum(axis=0)) for fold_rows, v, s in parts]
        self._together = (seen := seen.astype(np.float32)).T @ seen
        self._rows = len(rows)

    def _baseline(self, label: Hashable) -> tuple[int, Array, Array, Array]:
        """Its variable; and by fold, the products, sums and number of the rows that have it."""
        (target,) = np.flatnonzero(self._columns == self._layout.labels.index(label)).tolist()
        if self._last is None or self._last[0] != target:
            by_fold = [fold.baseline(target) for fold in self._folds]
            products, sums, counts = map(np.array, zip(*by_fold, strict=True))
            self._last = target, products, sums, counts
        return self._last

    def has_rows_for(self, label: Hashable) -> bool:
        return bool(self._baseline(label)[3].sum() >= _ROWS_PER_SLOPE * len(self._columns))

    def __call__(self, labels: list[Hashable]) -> tuple[list[Hashable], list[Array]]:
        """The columns that stay apart, and a prediction of each target from the rest."""
        baselines = list(map(self._baseline, labels))
        targets, predictions = [baseline[0] for baseline in baselines], []
        own = self._columns[targets].tolist()
        apart = sorted({driver for column in own for driver in self._drivers(column)} - set(own))
        unused = np.any([self._goes_missing_with(target) for target in targets], axis=0)
        unused[targets] = True
        merged = ~(unused | np.isin(self._columns, apart))
        for target, *by_fold in baselines:
            # The other folds predict each. One row's worth of ridge settles collinear columns.
            products, sums, counts = (each.sum(axis=0) - each for each in by_fold)
            gram = products - outer(sums, divide(sums, counts[:, None]))
            moments = gram[:, :, target, None].copy()
            gram[:, unused] = gram[:, :, unused] = 0.0
            slopes = np.linalg.solve(gram + np.eye(len(merged)), moments)[..., 0] * merged
            # Any fixed prediction is a valid auxiliary variable, so single precision will do.
            predictions.append(np.full(self._size, np.nan, np.float32))
            for fold, fold_slopes in zip(self._folds, slopes, strict=True):
                predictions[-1][fold.rows] = fold.values @ fold_slopes
        return [self._layout.labels[i] for i in apart], predictions

    def _goes_missing_with(self, target: int) -> Array:
        """The variables whose means would fill in more rows on one side than on the other.

        A prediction from them would differ between the sides even under MCAR, as when a page of a
        questionnaire is skipped. A difference under 1/√n is lost in the contrast's own error.
        """
        seen, together = self._together.diagonal(), self._together[target]
        lacking = self._rows - seen[target]
        difference = divide(together, seen[target]) - divide(seen - together, lacking)
        return difference**2 * min(seen[target], lacking) > 1


class _Fold(NamedTuple):
    rows: Array
    # As (row, variable).
    values: Array
    seen: Array
    products: Array
    sums: Array

    def baseline(self, target: int) -> tuple[Array, Array, int]:
        """The products, sums and number of the rows that have the target."""
        others = self.values[~self.seen[:, target]]
        count = len(self.rows) - len(others)
        return self.products - others.T @ others, self.sums - others.sum(axis=0), count


def _filled(values: Array) -> tuple[Array, Array]:
    """With variance 1 once the mean stands in for the missing values; and where none is missing."""
    values, seen = standardised(np.asarray(values, float))
    return divide(values, np.sqrt(seen.mean())), seen


def _folds(distance: Array, clusters: Array | None) -> Array:
    """Rows or clusters take turns in the order of their distance from the centre."""
    if clusters is not None:
        clusters = np.unique(clusters, return_inverse=True)[1]
        return _folds(np.bincount(clusters, distance), None)[clusters]
    return np.argsort(np.argsort(distance)) % FOLDS
