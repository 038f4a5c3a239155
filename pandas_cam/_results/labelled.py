"""Put labels on estimates."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pandas_cam._core.census import COMPLETE, column_names, pattern_labels, pattern_order
from pandas_cam._core.estimates import Estimates
from pandas_cam._errors import CamError, listing
from pandas_cam._estimators.base import Axis
from pandas_cam._results.names import coordinate
from pandas_cam._typing import Array

CURVE_COORDINATES = ["se", "ci_low", "ci_high", "cc_estimate"]


def estimates_dataset(
    found: Estimates, cells: Axis, outputs: Axis, attrs: dict[str, Any]
) -> xr.Dataset:
    gamma, contrast, n, patterns = found.gamma, found.contrast, found.n, found.patterns
    names = pattern_labels(patterns, found.labels)
    if not names:
        # netCDF cannot hold every empty dim, so the baseline stands in, with no weight.
        names, patterns = [COMPLETE], np.ones((1, len(found.labels)), bool)
        gamma, contrast = np.zeros((2, *gamma.shape[:2], 1))
        n = found.n_complete[:, None]

    def variable(values: Array, sizes: dict[str, int]) -> xr.Variable:
        return xr.Variable(tuple(sizes), values.reshape(tuple(sizes.values())), fastpath=True)

    shared = cells.coords.keys() & outputs.coords.keys()
    if shared:
        raise CamError(f"{listing(shared)} cannot both split the data and be an axis of the curve.")
    both, by_pattern = cells.sizes | outputs.sizes, {"pattern": len(names)}
    data = {name: variable(values, both) for name, values in found.fields.items()}
    data["n_complete"] = variable(found.n_complete, cells.sizes)
    data["n"] = variable(n, cells.sizes | by_pattern)
    data["gamma"] = variable(gamma, both | by_pattern)
    data["contrast"] = variable(contrast, both | by_pattern)
    data["observed"] = variable(patterns, by_pattern | {"column": len(found.labels)})
    coords: dict[str, Any] = cells.coords | outputs.coords
    if cells.sizes:
        coords |= {name: variable(values, cells.sizes) for name, values in found.extras.items()}
    else:
        attrs = attrs | {name: values.item() for name, values in found.extras.items()}
    return xr.Dataset(
        data, {**coords, "pattern": np.array(names), "column": coordinate(found.labels)}, attrs
    )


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


def curve_array(result: xr.Dataset) -> xr.DataArray:
    """The estimate alone, with its uncertainty and baseline as coordinates."""
    curve = result.set_coords(CURVE_COORDINATES)["estimate"].rename(result.attrs["statistic"])
    curve.attrs = result.attrs | curve.attrs
    return curve


def joined(labels: Sequence[Hashable]) -> str:
    return ", ".join(column_names(labels))
