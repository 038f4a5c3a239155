"""Results as tidy DataFrames."""

import pandas as pd
import xarray as xr

from pandas_cam._errors import CamError
from pandas_cam._results.integrity import refuse_arithmetic

# Version 1 has no mark, and no degrees of freedom or covariance.
FORMAT_VERSION = 2
_COLUMNS = [
    "estimate", "se", "ci_low", "ci_high", "pvalue", "cc_estimate", "cc_se", "efficiency",
    "n_complete", "n_missing", "mcar_pvalue",
]  # fmt: skip


def checked(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """A result in memory, unless arithmetic has spoilt it. Anything else is left as it is."""
    if (result := _result(data)) is None:
        return data
    result = result.compute()
    if "estimate" in result:
        refuse_arithmetic(result)
    return result


def _result(data: xr.Dataset | xr.DataArray) -> xr.Dataset | None:
    if isinstance(data, xr.DataArray) and "cc_estimate" in data.coords:
        fields = [name for name in _COLUMNS if name in data.coords]
        return data.to_dataset(name="estimate", promote_attrs=True).reset_coords(fields)
    if isinstance(data, xr.Dataset) and (
        is_patterns(data) or is_balance(data) or "estimate" in data
    ):
        return data
    return None


def as_dataset(
    data: xr.Dataset | xr.DataArray, user: str = "summary() and plot() work"
) -> xr.Dataset:
    """Any result in Dataset form. Raises if it is not a result."""
    if (result := _result(data)) is not None:
        return result
    raise CamError(
        f"{user} on a result of pandas-cam, such as "
        "df.cam.mean(...).cam.summary(). This object has no estimates or patterns. To combine "
        "estimates, use result.cam.compare(dim) or result.cam.transform(function)."
    )


def is_patterns(result: xr.Dataset) -> bool:
    return "estimate" not in result and "observed" in result and "n" in result


def is_balance(result: xr.Dataset) -> bool:
    return "before" in result and "after" in result and "term" in result.coords


def summarise(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    if isinstance(result, xr.Dataset) and "statistic" in result and "pvalue" in result:
        index = pd.Index([result.attrs.get("tested", "test")], name="test")
        values = {name: array.values for name, array in result.items()}
        return (
            result.reset_coords(drop=True).to_dataframe()
            if result.dims
            else pd.DataFrame(values, index)
        )
    result = as_dataset(result)
    if is_patterns(result):
        return _pattern_table(result)
    if is_balance(result):
        table = result[["before", "after"]]
        return (table if table.dims else table.expand_dims("term")).to_dataframe()
    dims = result["estimate"].dims
    table = result[[name for name in _COLUMNS if name in result]]
    # Coordinates along the dims, such as those of scattered points, belong in the table.
    table = table.drop_vars([name for name, coord in table.coords.items() if not coord.dims])
    if not dims:
        name = pd.Index([result.attrs.get("columns", "estimate")], name="variable")
        return pd.DataFrame({field: values.values for field, values in table.items()}, name)
    frame = table.to_dataframe(dim_order=dims)
    # A point's place says which estimate a row is. Other coordinates can wait until the end.
    others = [name for name in frame if name not in _COLUMNS]
    places = [name for name in others if table[name].dims == ("point",)]
    frame = frame[places + list(table.data_vars) + [name for name in others if name not in places]]
    labels = {name: str(table[name].attrs.get("long_name", name)) for name in places}
    return frame.rename(columns={name: text for name, text in labels.items() if " " in text})


def _pattern_table(result: xr.Dataset) -> pd.DataFrame:
    if "pattern" not in result.dims:
        result = result.expand_dims("pattern")
    counts = result["n"].reset_coords(drop=True).to_dataframe()
    observed = result["observed"].to_pandas().loc[counts.index.get_level_values("pattern")]
    observed = observed.rename(columns={"n": "n_"}).set_axis(counts.index)
    return pd.concat([counts, observed], axis=1)
