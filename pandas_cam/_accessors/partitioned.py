"""``ddf.cam`` on Dask DataFrames."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.source import Source
from pandas_cam._core.census import Census
from pandas_cam._core.estimates import Estimates
from pandas_cam._errors import UnsupportedError
from pandas_cam._estimators.base import Axis, Statistic
from pandas_cam._estimators.curve import Curve
from pandas_cam._input.partitions import Partitions, reduce_partitions
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._results.labelled import patterns_dataset
from pandas_cam._run import pattern_columns

_STATISTICS = ("mean", "var", "std", "cov", "corr", "ols", "density")


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"{what} is not supported on a Dask DataFrame, which offers patterns, "
        f"{', '.join(_STATISTICS)} (on a grid) and weights=. Select the columns that you need, "
        "and call .compute() to get a pandas frame."
    )


class _PartitionedSource(Source):
    def __init__(self, frame: Any) -> None:
        super().__init__(Reader(frame._meta))
        self._frame = frame

    def patterns(self, columns: Any) -> xr.Dataset:
        positions, shown = pattern_columns(self.reader, columns, [])
        labels = list(self.reader.frame.columns[positions])

        def count(partition: pd.DataFrame) -> tuple[Census, list[str]]:
            reader = Reader(partition)
            observed = np.array([reader.observed(i) for i in range(len(labels))])
            return Census.of(observed[None]), reader.notes

        census, notes = reduce_partitions(self._frame[labels], count)
        self._warn(notes)
        return patterns_dataset(*census.table(), labels, shown, Axis({}, {}))

    def describe(self, columns: Any, aux: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
        _refuse("describe")

    def run(
        self,
        statistics: Statistic | Sequence[Statistic],
        aux: Any,
        keywords: Mapping[str, Any],
        lenient: bool = False,
    ) -> xr.Dataset:
        first = statistics if isinstance(statistics, Statistic) else statistics[0]
        if first.name not in _STATISTICS:
            _refuse("ustat" if first.name in ("kendall", "gini") else first.name)
        if isinstance(first, Curve) and not first.on_grid:
            _refuse("at=")
        if aux is ...:
            _refuse("aux=...")
        for name in ("controls", "propensity", "cluster"):
            if keywords.get(name) is not None:
                _refuse(f"{name}=")
        if not isinstance(keywords.get("model"), str | None):
            _refuse("A regressor as model=")
        return super().run(statistics, aux, keywords, lenient)

    def compute(self, request: Request, lenient: bool) -> Estimates:
        rows = Partitions(self._frame, request, self.reader)
        request.statistic.prepare(rows, rows.layout, request.options, 1)
        return request.statistic.estimate(rows, rows.layout, request.options)


class DaskAccessor(Estimators):
    """The estimators of ``df.cam`` that work from per-partition summaries.

    Each call runs a few passes over the partitions and returns an ordinary result.
    """

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def _source(self) -> Source:
        return _PartitionedSource(self._frame)

    def groupby(self, by: Any) -> NoReturn:
        """Not supported on a Dask DataFrame."""
        _refuse("groupby")

    def models(self, column: Hashable, aux: Any = None, **options: Any) -> NoReturn:
        """Not supported on a Dask DataFrame."""
        _refuse("models")
