"""How many complete rows a standard error calls for.

With n of N rows complete, the variance is F + R (1/n − 1/N). The floor F = cc_se² n/N is what all N
rows would leave, and R is the variance of what the auxiliary variables do not explain. The result's
own se gives R. Beyond N complete rows, the variance is F N/n.
"""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pandas_cam._arrays import ROUNDING, divide
from pandas_cam._errors import CamError, listing, warn
from pandas_cam._results.joint import Flat

# The options under which cc_se² does not fall in proportion to 1/n.
_DESIGNS = "cluster", "fpc", "replicates", "serial", "probability", "propensity"


def rows_needed(result: xr.Dataset | xr.DataArray, se: Any) -> xr.DataArray:
    source, wanted = Flat(result, "rows_needed"), _positive(se)
    if absent := [n for n in ("se", "cc_se", "n_complete", "n_rows") if n not in source.result]:
        raise CamError(
            f"rows_needed() needs the fields {listing(absent)}, which this result lacks. Estimate "
            "again, and keep all the fields."
        )
    if given := [f"{option}=" for option in _DESIGNS if option in source.result.attrs]:
        warn(
            "rows_needed() takes the complete rows to be a simple random sample. Under "
            f"{listing(given)} it matters which rows are added, so its number is only rough."
        )
    source.check_precision()
    variance, complete, total = (
        source.field("se") ** 2,
        *map(source.field, ("n_complete", "n_rows")),
    )
    floor = np.fmin(source.field("cc_se") ** 2 * divide(complete, total), variance)
    residual = divide(variance - floor, divide(total - complete, complete * total))
    within = divide(residual * total, (wanted**2 - floor) * total + residual)
    needed = np.where(wanted**2 >= floor, within, floor * total / wanted**2)
    needed = np.where(total > complete, needed, variance * complete / wanted**2)
    needed = np.where(variance > 0, np.ceil(needed * (1 - ROUNDING)).clip(2), np.nan)
    if ((needed > total) & (total > complete)).any():
        warn(
            f"Even with all the present rows complete, some standard errors would stay above "
            f"{wanted:g}. Those numbers include new rows, which would have to be complete too."
        )
    if (variance == 0).any():
        warn("Some estimates have a standard error of 0, so their rows needed are NaN.")
    like = source.estimate
    return xr.DataArray(needed.reshape(like.shape), like.coords, like.dims, "rows_needed")


def _positive(se: Any) -> float:
    if isinstance(se, xr.DataArray | np.ndarray) and se.size == 1:
        se = se.item()
    if isinstance(se, bool) or not isinstance(se, Real) or not 0 < float(se) < np.inf:
        raise CamError(f"se must be one positive number, in the estimate's units, not {se!r}.")
    return float(se)
