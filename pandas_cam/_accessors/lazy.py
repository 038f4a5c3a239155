"""Lazy results for Dask-backed xarray data: each chunk of cells is estimated on its own."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pandas_cam._accessors.source import Source
from pandas_cam._arrays import Array
from pandas_cam._axes import Axis
from pandas_cam._engine.census import pattern_labels, pattern_order
from pandas_cam._errors import UnsupportedError
from pandas_cam._input.cells.grid import MADE_UP_ROWS, made_up
from pandas_cam._results.joint import MATRICES
from pandas_cam._variance.spread import MAX_JOINT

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
    joint = 0 < count <= MAX_JOINT and (not kept or math.prod(shape) <= _MAX_JOINT_VALUES)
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
