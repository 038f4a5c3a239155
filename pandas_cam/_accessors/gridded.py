"""An xarray Dataset as a source: the reduced dims are rows, and the others are cells."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._accessors.lazy import defer, possible_patterns
from pandas_cam._accessors.source import Call, Source
from pandas_cam._core.names import RESERVED, Axis
from pandas_cam._errors import CamError, UnsupportedError, listing
from pandas_cam._estimators.curve import Curve
from pandas_cam._input.cells import GridCells
from pandas_cam._input.clock import Clock, Time, time_dim
from pandas_cam._input.helpers import wants_all, with_all_as
from pandas_cam._input.reader import Reader
from pandas_cam._input.request import Request
from pandas_cam._results.units import attach_units
from pandas_cam._run.patterns import pattern_columns
from pandas_cam._typing import Array


def flat_source(
    arrays: Mapping[Hashable, Array], axis: Axis, time: Time | None, quiet: bool, joint: bool = True
) -> Source:
    """A source for arrays whose leading dims are the cells of ``axis``."""
    # Flattening in the order of the data's own memory needs no copy.
    model = max(arrays.values(), key=lambda values: np.count_nonzero(values.strides))
    order = np.argsort([-abs(stride) for stride in model.strides], kind="stable")
    frame = pd.DataFrame(
        {name: v.transpose(order).reshape(-1) for name, v in arrays.items()}, copy=False
    )
    lengths = np.array(model.shape)[order]
    strides = (len(frame) // lengths.cumprod())[np.argsort(order)]
    clock = None
    if time is not None:
        step, ranks = strides[time.axis], time.ranks
        # A lazy result's trial run has rows of its own.
        if len(ranks) != model.shape[time.axis]:
            step, ranks = 1, np.arange(len(frame))
        clock = Clock(lambda rows: ranks[rows // step % len(ranks)], time.name)
    reader = Reader(frame, clock=clock)
    if not axis.sizes:
        return Source(reader, None, quiet, joint)
    offsets = [
        np.arange(length) * stride for length, stride in zip(model.shape, strides, strict=True)
    ]
    starts, steps = (
        reduce(np.add.outer, part).ravel()
        for part in (offsets[: len(axis.sizes)], offsets[len(axis.sizes) :])
    )
    return Source(reader, GridCells(starts, steps, axis), quiet, joint)


class GriddedSource(Source):
    def __init__(self, dataset: xr.Dataset) -> None:
        empty = {name: np.empty(0, _plain_dtype(v)) for name, v in dataset.variables.items()}
        super().__init__(Reader(pd.DataFrame(empty)))
        self._dataset, self._dim = dataset, None

    def along(self, dim: Any) -> Source:
        self._dim = dim
        return self

    def patterns(self, columns: Any) -> xr.Dataset:
        columns = list(self._dataset.data_vars) if columns is None else columns
        names = list(self.reader.frame.columns[pattern_columns(self.reader, columns, [])[0]])
        return self._over_cells(
            names, lambda source: source.patterns(columns), lambda: possible_patterns(names, None)
        )

    def describe(self, *arguments: Any) -> xr.Dataset:
        raise UnsupportedError("describe needs a DataFrame. Give mean a list of names instead.")

    def apply(self, call: Call) -> xr.Dataset:
        (listed, aux, options, *_), dataset = call, self._dataset
        requests = call.requests(self.reader, with_all_as(aux, None))
        own = [name for request in requests for name in request.columns]
        if wants_all(aux):
            dims = {dim for name in own for dim in dataset[name].dims}
            named = [name for name, values in dataset.items() if set(values.dims) <= dims]
            requests = call.requests(self.reader, with_all_as(aux, named))
        used = {name for request in requests for name in request.all_columns(self.reader)}

        def patterns() -> dict[str, set[Hashable]]:
            if not listed[0].numeric:
                raise UnsupportedError(
                    f"The terms of {listed[0].name} depend on the data, so its result cannot be "
                    "lazy. Call .compute() first."
                )
            if wants_all(aux) or (isinstance(listed[0], Curve) and listed[0].needs_range):
                raise UnsupportedError(
                    "A lazy result must know its shape before it sees the data. On Dask-backed "
                    "variables, name the helpers in aux=, and give a curve grid={variable: values} "
                    "or at=. Or call .compute() first."
                )
            found: dict[str, set[Hashable]] = {}
            for request in requests:
                required = request.labels if options.classic else request.columns
                found |= possible_patterns(request.labels, required, request.statistic.response)
            return found

        names = [name for name in dataset.variables if name in used]
        result = self._over_cells(names, lambda source: source.apply(call), patterns, requests[0])
        return attach_units(result, listed[0].unit, {name: dataset[name].attrs for name in own})

    def _over_cells(
        self,
        names: list[Hashable],
        call: Callable[[Source], xr.Dataset],
        patterns: Callable[[], dict[str, set[Hashable]]],
        request: Request | None = None,
    ) -> xr.Dataset:
        dataset = self._dataset
        variables = {name: dataset.variables[name].to_base_variable() for name in names}
        # The variable with the most dims sets their order.
        widest = sorted(variables.values(), key=lambda variable: -variable.ndim)
        sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
        rows = self._row_dims(list(sizes), names)
        kept = {str(dim): size for dim, size in sizes.items() if dim not in rows}
        if RESERVED & kept.keys():
            raise CamError(
                f"The result needs the name {listing(RESERVED & kept.keys())} for itself. "
                "Rename that dim with ds.rename(...)."
            )
        if not math.prod(sizes.values()):
            raise CamError(f"The variables {listing(names)} are empty: their sizes are {sizes}.")
        shape = kept | {dim: sizes[dim] for dim in rows}
        variables = {name: variable.set_dims(shape) for name, variable in variables.items()}

        # netCDF cannot hold a MultiIndex, so its levels become plain coordinates.
        stacked = [dim for dim in kept if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
        plain = dataset.reset_index(stacked) if stacked else dataset
        coords = {
            name: c.variable for name, c in plain.coords.items() if set(c.dims) <= kept.keys()
        }
        serial, sampling = (request.options.serial, request.sampling) if request else (False, {})
        time = time_dim(dataset, {dim: sizes[dim] for dim in rows}, serial)
        if any(variable.chunks is not None for variable in variables.values()):
            result = defer(
                variables,
                rows,
                lambda arrays, axis, joint: call(flat_source(arrays, axis, time, True, joint)),
                patterns(),
                sampling,
            )
        else:
            axis = Axis(kept, {dim: ((dim,), coords[dim].values) for dim in kept if dim in coords})
            arrays = {name: variable.values for name, variable in variables.items()}
            result = call(flat_source(arrays, axis, time, False))
        taken = {*result.variables, *result.dims} - kept.keys()
        return result.assign_coords({name: c for name, c in coords.items() if name not in taken})

    def _row_dims(self, available: list[Hashable], names: list[Hashable]) -> list[Hashable]:
        if self._dim is None or self._dim is ...:
            return available
        rows = [self._dim] if isinstance(self._dim, str) else list(dict.fromkeys(self._dim))
        unknown = [dim for dim in rows if dim not in available]
        if unknown or not rows:
            raise CamError(
                f"dim={self._dim!r} must name one or more dims of {listing(names)}, "
                f"which are {listing(available)}."
            )
        return rows


def _plain_dtype(variable: xr.Variable) -> Any:
    return variable.dtype if isinstance(variable.dtype, np.dtype) else object
