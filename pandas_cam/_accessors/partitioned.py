"""``ddf.cam`` on Dask DataFrames."""

from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.source import Call, Source
from pandas_cam._core.census import Census
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.names import Axis
from pandas_cam._core.uncertainty import Influences
from pandas_cam._errors import UnsupportedError
from pandas_cam._estimators.curve import Curve
from pandas_cam._estimators.shifted import ShiftedMean
from pandas_cam._input.helpers import wants_all
from pandas_cam._input.partitions import Partitions, reduce_partitions
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._results.labelled import patterns_dataset
from pandas_cam._run.cells import Collect
from pandas_cam._run.patterns import pattern_columns
from pandas_cam._typing import Array


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"{what} is not supported on a Dask DataFrame. Select the columns that you need, and call "
        ".compute() to get a pandas frame."
    )


class _PartitionedSource(Source):
    first_steps = ("call .compute()",)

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

    def describe(self, *arguments: Any) -> xr.Dataset:
        _refuse("describe")

    def apply(self, call: Call) -> xr.Dataset:
        first = call.statistics[0]
        if isinstance(first, Curve) and not first.on_grid:
            _refuse("at=")
        if isinstance(first, ShiftedMean):
            _refuse("shift=")
        if not first.streams:
            _refuse("ustat" if first.name in ("kendall", "gini") else first.name)
        if wants_all(call.aux):
            _refuse("aux=...")
        for option in call.options.needing_all_rows:
            _refuse(option)
        return super().apply(call)

    def compute(self, request: Request, lenient: bool, collect: Collect) -> Estimates:
        rows = Partitions(self._frame, request, self.reader)
        request.prepare(rows, rows.layout, rows.example, 1)
        found = request.statistic.run(rows, rows.layout, request.options)
        collect(found, np.zeros(1, int), None)
        return found

    def products(self, parts: Sequence[Influences]) -> Array:
        return Partitions.products(self._frame, parts)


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
