"""An xarray Dataset as a source: the reduced dims are rows, and the others are cells."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import chain, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.lazy import Mode, defer, possible_patterns
from pandas_cam._accessors.source import Call, Source
from pandas_cam._arrays import Array
from pandas_cam._axes import RESERVED, Axis
from pandas_cam._errors import CamError, UnsupportedError, listing
from pandas_cam._input.auxiliary import wants_all, with_all_as
from pandas_cam._input.cells.cells import Cells, GroupCells, GroupedGridCells
from pandas_cam._input.cells.grid import Flattened, GridGroups, Lookups, aligned, as_codes
from pandas_cam._input.columns.clock import Time, time_dim
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.formula.grid_factors import GridFactors
from pandas_cam._input.request import Request
from pandas_cam._input.sampling import sampling_columns
from pandas_cam._options import SAMPLING, Options
from pandas_cam._results.joint import independent, unmarked
from pandas_cam._results.labelled import attach_units
from pandas_cam._run.cells import pattern_columns
from pandas_cam._statistics.cox import Cox
from pandas_cam._statistics.curves.curve import Curve
from pandas_cam._statistics.curves.density import Density
from pandas_cam._statistics.regression.statistic import LinearModel

# The name under which the groups' codes are broadcast with the variables.
_GROUP = ("group",)


class _Sources(NamedTuple):
    """Makes a source of a grid or a chunk. It holds none of their data."""

    names: list[Hashable]
    lookups: Lookups
    factors: GridFactors
    groups: Axis | None
    time: Time | None
    notes: list[str]

    def of(self, arrays: Mapping[Hashable, Array], axis: Axis, mode: Mode) -> Source:
        """The leading dims of the arrays are the cells of ``axis``."""
        flat = Flattened(arrays)
        clock = None if self.time is None or mode.trial else flat.clock(self.time)
        reader = Reader(flat.frame(self.names, self.lookups), None, clock, self.factors.scope)
        reader.notes += self.notes
        if mode.trial:
            self.factors.make_up(reader)
        else:
            self.factors.supply(reader, flat.columns)
        if self.groups is not None and (keyless := flat.columns[_GROUP] < 0).any():
            lost = int(reader.frame[keyless].notna().all(axis=1).sum())
            reader.notes += [
                f"{lost} complete row(s) have no value for the group key "
                f"{listing(self.groups.sizes)} and are in no group. Fill the key to keep them."
            ] * bool(lost)
        cells: Cells | None = None
        if axis.sizes:
            cells = grid = flat.cells(axis)
            if self.groups is not None:
                cells = GroupedGridCells(grid, flat.columns[_GROUP], self.groups)
        elif self.groups is not None:
            cells = GroupCells(flat.columns[_GROUP], self.groups, [])
            cells.report_empty = False
        return Source(reader, cells, mode.lazy, mode.joint)


class GriddedSource(Source):
    def __init__(self, dataset: xr.Dataset, groups: GridGroups | None = None) -> None:
        self._groups, self._dim = groups, None
        self._use(dataset)

    def _use(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        super().__init__(Reader(pd.DataFrame({name: np.empty(0) for name in dataset.variables})))

    def along(self, dim: Any) -> Source:
        self._dim = dim
        return self

    def label_of(self, option: str, given: Any) -> Hashable:
        """A DataArray joins the Dataset, under the name of the option."""
        if not isinstance(given, xr.DataArray):
            return given
        name, array = option, aligned(self._dataset, given, f"{option}=")
        while name in self._dataset.variables or name in self._dataset.dims:
            name += "_"
        self._use(self._dataset.assign_coords({name: array.variable.to_base_variable()}))
        return name

    def _options(self, aux: Any, keywords: Mapping[str, Any]) -> Options:
        given = {name: self.label_of(name, keywords[name]) for name in SAMPLING if name in keywords}
        return super()._options(aux, {**keywords, **given})

    def patterns(self, columns: Any) -> xr.Dataset:
        if columns is None:
            columns = [name for name in self._dataset.data_vars if name not in self._key_names]
        names = list(self.reader.frame.columns[pattern_columns(self.reader, columns, [])[0]])
        return self._over_cells(
            names, lambda source: source.patterns(columns), lambda _: possible_patterns(names, None)
        )

    @property
    def _key_names(self) -> list[Hashable]:
        return [] if self._groups is None else self._groups.names

    def _every_column(self, options: Options, *arguments: Any) -> list[Hashable]:
        numeric = (name for name, each in self._dataset.items() if each.dtype.kind in "biuf")
        taken = [*self._key_names, *chain(*sampling_columns(self.reader, options).values())]
        return [name for name in numeric if name not in taken]

    def describe(self, *arguments: Any) -> xr.Dataset:
        raise UnsupportedError("describe needs a DataFrame. Give mean a list of names instead.")

    def apply(self, call: Call) -> xr.Dataset:
        (listed, aux, *_), dataset = call, self._dataset
        requests = call.requests(self.reader, with_all_as(aux, None))
        analysis = [name for request in requests for name in request.columns]
        if wants_all(aux):
            dims = {dim for name in analysis for dim in dataset[name].dims}
            named = [name for name, values in dataset.items() if set(values.dims) <= dims]
            named = [name for name in named if name not in self._key_names]
            requests = call.requests(self.reader, with_all_as(aux, named))
        used = {name for request in requests for name in request.all_columns(self.reader)}
        names = [name for name in dataset.variables if name in used]
        result = self._over_cells(
            names, lambda source: source.apply(call), partial(_lazy_patterns, call), requests[0]
        )
        if call.matrix and len({dataset[name].attrs.get("units") for name in analysis}) > 1:
            return result
        return attach_units(
            result, listed[0].unit, {name: dataset[name].attrs for name in analysis}
        )

    def _over_cells(
        self,
        names: list[Hashable],
        call: Callable[[Source], xr.Dataset],
        patterns: Callable[[Source], dict[str, set[Hashable]]],
        request: Request | None = None,
    ) -> xr.Dataset:
        dataset, groups = self._dataset, self._groups
        coded = {name: as_codes(dataset[name]) for name in names}
        variables = {name: variable for name, (variable, _) in coded.items()}
        lookups = {name: lookup for name, (_, lookup) in coded.items() if lookup is not None}
        if groups is not None:
            variables[_GROUP] = groups.codes
        # The variable with the most dims sets their order.
        widest = sorted(variables.values(), key=lambda variable: -variable.ndim)
        sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
        rows = self._row_dims(list(sizes), names)
        kept = {str(dim): size for dim, size in sizes.items() if dim not in rows}
        self._check_dims(names, sizes, kept)
        factors = GridFactors(
            request.factors if request else [], variables, lookups, dataset.indexes
        )
        shape = kept | {dim: sizes[dim] for dim in rows}
        variables = {name: v.set_dims(shape) for name, v in (variables | factors.places).items()}
        # The places travel as chunks from here on.
        factors.places = {}

        serial = bool(request and request.options.serial)
        time = time_dim(dataset, {dim: sizes[dim] for dim in rows}, serial)
        notes, coords = groups.notes if groups else [], self._coords(kept)
        sources = _Sources(names, lookups, factors, self._group_axis(request), time, notes)
        if any(variable.chunks is not None for variable in variables.values()):
            result = defer(variables, rows, sources.of, call, patterns, _limits(request, lookups))
        else:
            labels = {
                dim: ((dim,), coords[dim].values, dict[str, Any]()) for dim in kept if dim in coords
            }
            arrays = {name: variable.values for name, variable in variables.items()}
            result = call(sources.of(arrays, Axis(kept, labels), Mode()))
        taken = {*result.variables, *result.dims} - kept.keys()
        result = result.assign_coords({name: c for name, c in coords.items() if name not in taken})
        if groups is None:
            return result
        # As in xarray, the groups take the place of the dims that they split.
        before = takewhile(lambda dim: dim not in groups.codes.dims, sizes)
        return result.transpose(*(dim for dim in before if dim in kept), *groups.axis.sizes, ...)

    def _check_dims(
        self, names: list[Hashable], sizes: Mapping[Hashable, int], kept: Mapping[str, int]
    ) -> None:
        if clashes := kept.keys() & {*RESERVED, *(self._groups.axis.sizes if self._groups else ())}:
            raise CamError(
                f"The result needs the name {listing(clashes)} for itself. "
                "Rename that dim with ds.rename(...)."
            )
        if not math.prod(sizes.values()):
            raise CamError(f"The variables {listing(names)} are empty: their sizes are {sizes}.")

    def _coords(self, kept: Mapping[str, int]) -> dict[Hashable, xr.Variable]:
        """Those along the kept dims. netCDF cannot hold a MultiIndex, so its levels stand alone."""
        dataset = self._dataset
        stacked = [dim for dim in kept if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
        plain = dataset.reset_index(stacked) if stacked else dataset
        coords = plain.coords.items()
        return {name: unmarked(c.variable) for name, c in coords if set(c.dims) <= kept.keys()}

    def _group_axis(self, request: Request | None) -> Axis | None:
        if self._groups is None:
            return None
        linked = request is None or request.options.dependence or request.statistic.is_total
        return self._groups.axis if linked else independent(self._groups.axis)

    def _row_dims(self, available: list[Hashable], names: list[Hashable]) -> list[Hashable]:
        grouped = () if self._groups is None else self._groups.codes.dims
        if self._dim is None or self._dim is ...:
            return list(grouped) if grouped and self._dim is None else available
        rows = [self._dim] if isinstance(self._dim, str) else list(dict.fromkeys(self._dim))
        unknown = [dim for dim in rows if dim not in available]
        if unknown or not rows:
            raise CamError(
                f"dim={self._dim!r} must name one or more dims of {listing(names)}, "
                f"which are {listing(available)}."
            )
        if not set(grouped) <= set(rows):
            raise CamError(f"dim={self._dim!r} must include the groups' dims {listing(grouped)}.")
        return rows


def _lazy_patterns(call: Call, source: Source) -> dict[str, set[Hashable]]:
    """Refuse a call whose layout depends on the data, or else list the patterns it could have."""
    first = call.statistics[0]
    if first.shaped_by_data:
        what = "at= or margins=" if isinstance(first, LinearModel) else first.name
        raise UnsupportedError(
            f"The terms of {what} depend on the data, so its result cannot be lazy. "
            "Call .compute() first."
        )
    if wants_all(call.aux) or (isinstance(first, Curve) and first.needs_range):
        raise UnsupportedError(
            "A lazy result must know its shape before it sees the data. On Dask-backed "
            "variables, name the auxiliary variables in aux=, and give a curve grid={variable: "
            "values} or at=. Or call .compute() first."
        )
    patterns: dict[str, set[Hashable]] = {}
    for request in call.requests(source.reader, call.aux):
        request.meet(source.reader)
        required = [request.labels[i] for i in request.required]
        patterns |= possible_patterns(request.labels, required)
    return patterns


def _limits(request: Request | None, lookups: Lookups) -> dict[Hashable, tuple[float, float]]:
    """Ranges for the variables that would not do with any made-up values."""
    limits: dict[Hashable, tuple[float, float]] = {_GROUP: (0, 0)}
    limits |= {name: (0, len(lookup)) for name, lookup in lookups.items()}
    if request is None:
        return limits
    if request.statistic.shift_rows is not None:
        limits[request.statistic.shift_rows] = (1, 1)
    if isinstance(request.statistic, Cox):
        limits[request.statistic.columns[1]] = (1, 1)
    for option, value in {"strata": 1, "fpc": 1e4, "probability": 1}.items():
        for name in request.sampling.get(option, ()):
            limits[name] = (0, 0) if name in lookups else (value, value)
    return limits | (request.statistic.limits() if isinstance(request.statistic, Density) else {})
