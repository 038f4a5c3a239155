"""``ddf.cam`` on Dask DataFrames."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.frame import Groups
from pandas_cam._accessors.source import Call, Source
from pandas_cam._arrays import Array
from pandas_cam._cam.report import Report
from pandas_cam._dask.passes import empty_like, reduce_partitions
from pandas_cam._dask.reader import PartitionDesign, PartitionGroups, PartitionReader
from pandas_cam._dask.rows import Partitions, Recipe
from pandas_cam._engine.census import Census
from pandas_cam._errors import CamError, UnsupportedError
from pandas_cam._input.reader import Reader, is_label
from pandas_cam._progress import reporting
from pandas_cam._results.labelled import patterns_dataset
from pandas_cam._run.auxiliary import wants_all
from pandas_cam._run.cells import Collect, census_by_cell, in_batches, pattern_columns, run_or_blank
from pandas_cam._run.request import Request


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"{what} is not supported on a Dask DataFrame. Select the columns that you need, and call "
        ".compute() to get a pandas frame."
    )


class _PartitionedSource(Source):
    def __init__(self, frame: Any, groups: PartitionGroups | None = None) -> None:
        super().__init__(Reader(empty_like(frame)), groups.cells if groups else None)
        self._frame, self._groups = frame, groups

    def label_of(self, option: str, given: Any) -> Hashable:
        if not pd.api.types.is_hashable(given) or hasattr(given, "dask"):
            raise CamError(
                f"On a Dask frame {option}= must be a column's label. Use ddf.assign(...)."
            )
        return given

    def patterns(self, columns: Any) -> xr.Dataset:
        positions, shown = pattern_columns(self.reader, columns, self.keys)
        labels, groups = list(self.reader.frame.columns[positions]), self._groups

        def count(partition: pd.DataFrame) -> tuple[Census, list[str]]:
            reader = Reader(partition[labels])
            cells = groups(partition) if groups else None
            return census_by_cell(reader, range(len(labels)), cells), reader.notes

        used = list(dict.fromkeys([*labels, *(groups.columns if groups else ())]))
        with reporting("patterns"):
            census, notes = reduce_partitions(self._frame[used], count)
        self._warn(notes)
        return patterns_dataset(*census.table(), labels, shown, self.axis)

    def _every_column(self, *arguments: Any) -> list[Hashable]:
        _refuse("A matrix without a list of columns")

    def describe(self, *arguments: Any) -> xr.Dataset:
        _refuse("describe")

    def apply(self, call: Call) -> xr.Dataset:
        grouped = self._groups is not None
        refused = [
            what for each in call.statistics for what in each.beyond_dask(call.options, grouped)
        ]
        for what in refused + ["aux=..."] * wants_all(call.aux):
            _refuse(what)
        self._several = len(call.statistics) > 1
        return super().apply(call)

    def compute(self, request: Request, lenient: bool, collect: Collect) -> Report:
        return _estimate(self._frame, self.reader, request, self._groups, collect, self._several)


class DaskAccessor(Estimators):
    """The estimators of ``df.cam`` that work from per-partition summaries.

    Each call runs a few passes over the partitions and returns an ordinary result.
    """

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def _source(self) -> Source:
        return _PartitionedSource(self._frame)

    def groupby(
        self, by: Any, *, sort: bool = True, observed: bool = True, dropna: bool = True
    ) -> "DaskGroups":
        """Split the rows, so that every estimator runs within each group.

        It makes one pass, to find the groups. They then share the passes of each call.

        Parameters
        ----------
        by : label, Dask Series, or list of them
            Columns, the name of the index, or values computed from the frame.
        sort, observed, dropna : bool, default True
            As on a pandas DataFrame.

        Returns
        -------
        Groups
            An object with the same estimators as ``ddf.cam``. Index it to select columns.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import pandas_cam.dask
        >>> ddf = dd.from_pandas(pandas_cam.datasets.cohort(), npartitions=4)
        >>> ddf.cam.groupby("sex").median("bmi", aux="wgt").estimate.dims
        ('sex',)
        """
        return DaskGroups(self._frame, by, sort=sort, observed=observed, dropna=dropna)

    def models(self, column: Hashable, aux: Any = None, **options: Any) -> NoReturn:
        """Not supported on a Dask DataFrame."""
        _refuse("models")


class DaskGroups(Groups):
    """The estimators of ``ddf.cam``, within groups."""

    def __init__(self, frame: Any, by: Any, **options: bool) -> None:
        reader, keys = Reader(empty_like(frame)), dict[Hashable, Hashable]()
        several = isinstance(by, list | tuple) and not is_label(by, frame.columns)
        for key in by if several else [by]:
            if isinstance(key, str) and key not in frame.columns and key == frame.index.name:
                key = frame.index.to_series()
            if hasattr(key, "dask") and getattr(key, "ndim", 0) == 1:
                label = reader.reserve(f"key {len(keys)}")
                frame, keys[label] = frame.assign(**{label: key}), key.name
            elif callable(key) or isinstance(key, pd.Grouper) or not pd.api.types.is_hashable(key):
                raise UnsupportedError(
                    "On a Dask frame a group key must be a column's label or a Dask Series, such "
                    f"as ddf['time'].dt.year, and not a {type(key).__name__}."
                )
            else:
                reader.position(key)
                keys[key] = key
        if not keys:
            raise CamError("groupby needs one or more keys.")
        with reporting("groupby"):
            self._groups = PartitionGroups(frame, keys, reader, **options)
        self._frame, self._notes = frame, reader.notes

    def _source(self) -> Source:
        source = _PartitionedSource(self._frame, self._groups)
        source.reader.notes += self._notes
        return source


def _estimate(
    frame: Any,
    reader: Reader,
    request: Request,
    groups: PartitionGroups | None,
    collect: Collect,
    several: bool,
) -> Report:
    """All groups share their passes.

    If the call has ``several`` statistics, each group goes alone, so that their parts match.
    """
    statistic, options = request.statistic, request.options
    read, design = PartitionReader(frame, request, reader), None
    everyone = Partitions(frame, groups, Recipe(read))
    request.prepare(everyone, read.layout, read.example(), groups.cells.count if groups else 1)
    if options.dependence or (groups and statistic.is_total):
        design = PartitionDesign(frame, request, read, groups, reader)

    def run(places: Array) -> Report:
        rows = replace(everyone, recipe=Recipe(read, design), places=places)
        if design is not None:
            rows.design = design.designs.get(places[0], rows.design)
        on_rows = partial(statistic.run, rows, read.layout, options)
        estimates = run_or_blank(request, read.layout, groups is not None, on_rows)
        collect(estimates, places, None)
        return estimates

    if groups is None:
        return run(np.zeros(1, int))
    batched = statistic.batch_rows == math.inf and not options.cell_by_cell
    most_rows, variables = math.inf if batched and not several else 0, len(read.layout.variables)

    def each(wave: list[Array]) -> list[Report]:
        nonlocal everyone
        everyone = everyone.narrowed(np.concatenate(wave))
        return everyone.each(run, wave)

    return in_batches(each, groups.most_rows, variables, most_rows, request.labels)
