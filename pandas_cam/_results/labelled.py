"""Put labels and units on estimates."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate, dimension_names
from pandas_cam._cam.report import Report
from pandas_cam._engine.census import COMPLETE, column_names, pattern_labels, pattern_order
from pandas_cam._errors import CamError, listing

CURVE_COORDINATES = ["se", "ci_low", "ci_high", "cc_estimate"]
_MOST_TERMS = 32
_MEASURED = ("estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se")


def estimates_dataset(
    estimates: Report, cells: Axis, outputs: Axis, attrs: dict[str, Any]
) -> xr.Dataset:
    gamma, contrast, n = estimates.gamma, estimates.contrast, estimates.n
    patterns = estimates.patterns
    names = pattern_labels(patterns, estimates.labels)
    if not names:
        # netCDF cannot hold every empty dim, so the baseline stands in, with no weight.
        names, patterns = [COMPLETE], np.ones((1, len(estimates.labels)), bool)
        gamma, contrast = np.zeros((2, *gamma.shape[:2], 1))
        n = estimates.n_complete[:, None]

    shared = cells.coords.keys() & outputs.coords.keys()
    if shared:
        raise CamError(
            f"{listing(shared)} cannot both split the data and be an axis of the result. "
            "Leave it out of one of them."
        )
    both, by_pattern = cells.sizes | outputs.sizes, {"pattern": len(names)}
    # A few fields have a value for each cell, or for each pair of terms.
    dims = cells.sizes, both, both | {"aliased_term": outputs.size}
    parts = {k: (dims[v.ndim - 1], v) for k, v in estimates.fields.items()} | {
        "n_complete": (cells.sizes, estimates.n_complete),
        "n": (cells.sizes | by_pattern, n),
        "gamma": (both | by_pattern, gamma),
        "contrast": (both | by_pattern, contrast),
        "observed": (by_pattern | {"column": len(estimates.labels)}, patterns),
    }
    variables: dict[str, Any] = {
        name: (tuple(sizes), values.reshape(tuple(sizes.values())))
        for name, (sizes, values) in parts.items()
    }
    coords: dict[str, Any] = cells.coords | outputs.coords
    coords |= {"pattern": np.array(names), "column": coordinate(estimates.labels)}
    if "aliased_cov" in variables:
        coords["aliased_term"] = outputs.coords["term"][1]
    for name, values in estimates.extras.items():
        if cells.sizes:
            coords[name] = tuple(cells.sizes), values.reshape(tuple(cells.sizes.values()))
        else:
            attrs = attrs | {name: values.item()}
    # netCDF lists the coordinates that are not dims with spaces between them.
    for name in [name for name in coords if name not in both and len(name.split()) > 1]:
        (joined_name,) = dimension_names(["_".join(name.split())], coords)
        variables[name], coords[joined_name] = coords[name][:2], coords.pop(name)
    # As a coordinate it stays True or False when the result is rounded, masked or cast.
    coords["observed"] = variables.pop("observed")
    return xr.Dataset(variables, coords, attrs)


def patterns_dataset(
    patterns: Array, counts: Array, labels: Sequence[Hashable], shown: Sequence[int], cells: Axis
) -> xr.Dataset:
    """Patterns from most to least frequent, with their columns in the order ``shown``."""
    order = pattern_order(patterns)
    order = order[np.argsort(-counts.sum(axis=0)[order], kind="stable")]
    n = counts[:, order].reshape(*cells.sizes.values(), len(order))
    return xr.Dataset(
        {
            "n": ((*cells.sizes, "pattern"), n),
            "observed": (("pattern", "column"), patterns[order][:, shown]),
        },
        cells.coords
        | {
            "pattern": np.array(pattern_labels(patterns[order], labels), dtype=str),
            "column": coordinate(labels[i] for i in shown),
        },
        {"statistic": "patterns"},
    )


def curve_result(result: xr.Dataset, whole: bool) -> xr.Dataset | xr.DataArray:
    """The estimate alone, with its uncertainty and baseline as coordinates, unless ``whole``."""
    curve = result.set_coords(CURVE_COORDINATES)["estimate"].rename(result.attrs["statistic"])
    curve.attrs = result.attrs | curve.attrs
    if "response" in result.attrs:
        curve.attrs["long_name"] = result.attrs["response"]
    return result if whole else curve


def terms_attrs(terms: dict[str, list[str]]) -> dict[str, str]:
    """The terms that the search added to each model. Of many groups', the commonest."""
    commonest = {
        model: dict(Counter(names).most_common(_MOST_TERMS)) for model, names in terms.items()
    }
    return {f"{model}_terms": ", ".join(names) for model, names in commonest.items() if names}


def joined(labels: Sequence[Hashable]) -> str:
    return ", ".join(column_names(labels))


def attach_units(
    result: xr.Dataset,
    unit_of: Callable[[list[str]], str],
    attrs: Mapping[Hashable, Mapping[Any, Any]],
) -> xr.Dataset:
    """``attrs`` has those of the statistic's own variables, in the order they were named."""
    units = [str(each.get("units", "")) for each in attrs.values()]
    for name, unit in zip(dimension_names(list(attrs)), units, strict=True):
        if unit and name in result.coords and result[name].attrs.get("role") == "feature":
            result[name].attrs["units"] = unit
    if "variable" in result.dims:
        derived = [unit_of([unit]) for unit in units]
        if len(set(derived)) > 1:
            return result.assign_coords(units=("variable", derived))
        units = units[:1]
    if unit := unit_of(units):
        for name in _MEASURED:
            result[name].attrs["units"] = unit
    return result
