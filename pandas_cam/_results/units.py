"""Carry the variables' units over to a result."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from pandas_cam._results.names import dimension_names

_MEASURED = ("estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se")


def attach_units(
    result: xr.Dataset, statistic: str, attrs: Mapping[Hashable, Mapping[Any, Any]]
) -> xr.Dataset:
    """``attrs`` has those of the statistic's own variables, in the order they were named."""
    units = [str(each.get("units", "")) for each in attrs.values()]
    if statistic in ("density", "regress"):
        for name, unit in zip(dimension_names(list(attrs)), units, strict=True):
            if unit and name in result.coords:
                result[name].attrs["units"] = unit
    if "variable" in result.dims:
        derived = [_derive(statistic, [unit]) for unit in units]
        if len(set(derived)) > 1:
            return result.assign_coords(units=("variable", derived))
        units = units[:1]
    if unit := _derive(statistic, units):
        for name in _MEASURED:
            result[name].attrs["units"] = unit
    return result


def _derive(statistic: str, units: list[str]) -> str:
    if statistic in ("mean", "std", "quantile", "regress"):
        return units[-1]
    if statistic == "corr" or not all(units):
        return ""
    factors = [unit if unit.isalpha() else f"({unit})" for unit in units]
    if statistic == "density":
        return " ".join(f"{factor}^-1" for factor in factors)
    return f"{factors[0]}^2" if len(set(factors)) == 1 else " ".join(factors)
