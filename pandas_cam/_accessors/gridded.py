"""An xarray Dataset as a source: the reduced dims are rows, and the others are cells.

If its data are Dask's, the result is lazy, and each chunk of cells is estimated on its own.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain, product, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.source import Call, Source
from pandas_cam._arrays import Array
from pandas_cam._axes import RESERVED, Axis
from pandas_cam._engine.census import pattern_labels, pattern_order
from pandas_cam._errors import CamError, UnsupportedError, listing
from pandas_cam._input.clock import Time, time_dim
from pandas_cam._input.formula.grid_factors import GridFactors
from pandas_cam._input.grid import (
    MADE_UP_ROWS,
    Flattened,
    GridGroups,
    Lookups,
    aligned,
    as_codes,
    made_up,
)
from pandas_cam._input.groups import Cells, GroupCells, GroupedGridCells
from pandas_cam._input.reader import Reader
from pandas_cam._input.sampling import sampling_columns
from pandas_cam._options import SAMPLING, Options
from pandas_cam._results.joint import MATRICES, independent, unmarked
from pandas_cam._results.labelled import attach_units
from pandas_cam._run.auxiliary import wants_all, with_all_as
from pandas_cam._run.cells import pattern_columns
from pandas_cam._run.request import Request
from pandas_cam._variance.spread import MAX_JOINT

# The name under which the groups' codes are broadcast with the variables.
_GROUP = ("group",)
# The dim `pattern` must be known in advance, so it lists every pattern that could occur.
MAX_VARIABLES = 10
# The dim of the one cell that a result without dims has.
_CELL = "pandas_cam_cell"
# Values of one variable that may share a chunk: Dask's usual 128 MB.
_MAX_JOINT_VALUES = 2**24


class Mode(NamedTuple):
    lazy: bool = False
    # Whether the result keeps its covariance.
    joint: bool = True
    # Whether the rows are made up.
    trial: bool = False


class _Sources(NamedTuple):
    """Makes a source of a grid or a chunk. It holds none of their data."""

    names: list[Hashable]
    lookups: Lookups
    factors: GridFactors
    groups: Axis | None
    time: Time | None
    notes: list[str]
    # Whether some groups share rows, which leaves their covariance unknown.
    overlap: bool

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
                f"{listing(self.groups.sizes)} and are in no group, which may bias the estimates. "
                "A DataFrame's groupby allows for such rows."
            ] * bool(lost)
        cells: Cells | None = None
        if axis.sizes:
            cells = grid = flat.cells(axis)
            if self.groups is not None:
                cells = GroupedGridCells(grid, flat.columns[_GROUP], self.groups)
        elif self.groups is not None:
            cells = GroupCells(flat.columns[_GROUP], self.groups, [])
            cells.report_empty = False
        return Source(reader, cells, mode.lazy, mode.joint and not self.overlap)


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

    def options(self, aux: Any, keywords: Mapping[str, Any]) -> Options:
        given = {name: self.label_of(name, keywords[name]) for name in SAMPLING if name in keywords}
        return super().options(aux, {**keywords, **given})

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

    def numeric_columns(self, options: Options) -> list[Hashable]:
        numeric = (name for name, each in self._dataset.items() if each.dtype.kind in "biuf")
        taken = [*self._key_names, *chain(*sampling_columns(self.reader, options).values())]
        return [name for name in numeric if name not in taken]

    def _every_column(self, options: Options, *arguments: Any) -> list[Hashable]:
        return self.numeric_columns(options)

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
        patterns = partial(_lazy_patterns, call)
        result = self._over_cells(names, lambda each: each.apply(call), patterns, requests[0], call)
        mixed = call.matrix and len({dataset[name].attrs.get("units") for name in analysis}) > 1
        if mixed or len({each.name for each in listed}) > 1:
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
        asked: Call | None = None,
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
        overlap = bool(groups and groups.repeated)
        sources = _Sources(names, lookups, factors, self._group_axis(asked), time, notes, overlap)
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

    def _group_axis(self, call: Call | None) -> Axis | None:
        if self._groups is None:
            return None
        linked = call is None or not call.has_independent_groups or self._groups.repeated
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
    if first.shaped_by_data and not first.pointwise:
        raise UnsupportedError(
            f"The terms of {first.title} depend on the data, so its result cannot be lazy. "
            "Call .compute() first."
        )
    if wants_all(call.aux) or first.shaped_by_data:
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
    for each in request.statistic.inputs:
        limits |= each.limits()
    for option, value in {"strata": 1, "fpc": 1e4, "probability": 1}.items():
        for name in request.sampling.get(option, ()):
            limits[name] = (0, 0) if name in lookups else (value, value)
    return limits


def possible_patterns(
    labels: Sequence[Hashable], required: Collection[Hashable] | None
) -> dict[str, set[Hashable]]:
    """Each label with its missing variables: all patterns, or those that could be a contrast."""
    if len(labels) > MAX_VARIABLES:
        raise UnsupportedError(
            f"Dask-backed data can use at most {MAX_VARIABLES} variables at once, not "
            f"{len(labels)}. Use fewer, or call .compute() first."
        )
    patterns = np.array(list(product([True, False], repeat=len(labels))))
    patterns = patterns[pattern_order(patterns)]
    possible = {}
    for name, pattern in zip(pattern_labels(patterns, labels), patterns, strict=True):
        missing = {label for label, seen in zip(labels, pattern, strict=True) if not seen}
        if required is None or (pattern.any() and missing & set(required)):
            possible[name] = missing
    return possible


def defer(
    variables: Mapping[Hashable, xr.Variable],
    rows: list[Hashable],
    source_of: Callable[[Mapping[Hashable, Array], Axis, Mode], Source],
    call: Callable[[Source], xr.Dataset],
    patterns_of: Callable[[Source], dict[str, set[Hashable]]],
    limits: Mapping[Hashable, tuple[float, float]],
) -> xr.Dataset:
    """``call`` on the source of every chunk, as a Dataset of Dask arrays.

    ``limits`` has ranges for the made-up values of some variables.
    """
    names, shape = list(variables), next(iter(variables.values())).shape
    kept = [str(dim) for dim in variables[names[0]].dims if dim not in rows]

    def source(arrays: Sequence[Array], mode: Mode) -> Source:
        arrays = arrays if kept else [array[None] for array in arrays]
        cells = Axis(dict(zip(kept or [_CELL], arrays[0].shape, strict=False)), {})
        return source_of(dict(zip(names, arrays, strict=True)), cells, mode)

    def estimate(source: Source) -> xr.Dataset:
        result = call(source)
        if patterns:
            result = result.drop_vars("observed").reindex(pattern=list(patterns), fill_value=0)
        return result if kept else result.isel({_CELL: 0})

    # A run on made-up rows shows the result's layout, and any mistake in the arguments, now.
    rng, size = np.random.default_rng(0), (1,) * (len(shape) - 1) + (MADE_UP_ROWS,)
    arrays = [made_up(rng, v.dtype, size, limits.get(name)) for name, v in variables.items()]
    made = source(arrays, Mode(lazy=True, joint=False, trial=True))
    patterns = patterns_of(made)
    trial = estimate(made)
    trial = trial.drop_vars("observed", errors="ignore")
    trial.attrs.pop("n_without_response", None)
    # A covariance needs all the cells at once, which only a small result can have.
    count = math.prod(shape[: len(kept)]) * trial["estimate"].size if "ci_df" in trial else 0
    joint = 0 < count <= MAX_JOINT and source(arrays, Mode(trial=True)).joint
    joint &= not kept or math.prod(shape) <= _MAX_JOINT_VALUES
    if joint:
        trial = trial.assign(cov_id=trial["estimate"].variable)
    if joint and count > 1:
        like = trial["estimate"].variable
        empty = xr.Variable((*like.dims, "cov_column"), np.zeros((*like.shape, count)))
        trial = trial.assign(
            dict.fromkeys(MATRICES, empty)
            | {"cov_row": like.copy(data=np.zeros(like.shape, np.int32))}
        )
        trial = trial.assign_coords(cov_column=np.arange(count, dtype=np.int32))
    fields = [
        *trial.data_vars,
        *(name for name in trial.coords if str(name).startswith("bandwidth_")),
    ]
    inner = [[dim for dim in trial[name].dims if dim not in kept] for name in fields]
    sizes_inside = {dim: trial.sizes[dim] for dims in inner for dim in dims}

    def on_chunk(*arrays: Array) -> tuple[Array, ...] | Array:
        result = estimate(source(arrays, Mode(lazy=True, joint=joint)))
        # A chunk of empty cells has no bandwidths, and no covariance.
        values = tuple(
            result[name].values
            if name in result.variables
            else np.full(
                (*arrays[0].shape[: len(kept)], *(sizes_inside[dim] for dim in dims)), np.nan
            )
            for name, dims in zip(fields, inner, strict=True)
        )
        return values if len(values) > 1 else values[0]

    chunked = xr.Dataset(dict(variables)).unify_chunks()
    split = any(len(chunked.chunksizes[dim]) > 1 for dim in rows)
    sizes = {dim: "auto" if split else chunked.chunksizes[dim] for dim in kept}
    chunked = chunked.chunk(sizes | dict.fromkeys(rows, -1))
    sizes = {dim: chunked.chunksizes[dim] for dim in kept}
    chunked = chunked.chunk(-1) if joint else chunked
    outputs = xr.apply_ufunc(
        on_chunk,
        *(chunked.variables[name] for name in names),
        input_core_dims=[rows] * len(names),
        output_core_dims=inner,
        # The periods of a resample have the name of the dim that they split.
        exclude_dims={dim for dim in rows if dim in sizes_inside},
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[trial[name].dtype for name in fields],
        dask_gufunc_kwargs={"output_sizes": sizes_inside},
    )
    data = dict(zip(fields, outputs if len(fields) > 1 else [outputs], strict=True))
    data = {name: values.chunk(sizes) for name, values in data.items()} if joint else data
    coords = {
        name: data.pop(name) if name in data else c.variable for name, c in trial.coords.items()
    }
    lacking = [set(map(str, missing)) for missing in patterns.values() or [set()]]
    columns = list(map(str, trial["column"].values.tolist()))
    observed = [[name not in missing for name in columns] for missing in lacking]
    by_column: Any = {"observed": (("pattern", "column"), observed)}
    if "estimate" in data:
        return xr.Dataset(data, coords | by_column, trial.attrs)
    return xr.Dataset(data | by_column, coords, trial.attrs)
