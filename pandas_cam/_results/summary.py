"""Results as tidy DataFrames, unless arithmetic has been done on them.

xarray applies an operation to every field alike, so ``a + b`` adds the standard errors and
``np.exp(a)`` exponentiates the counts. The fields then no longer fit each other. Selecting,
masking, joining and rounding leave them fitting.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError

# Version 1 has no mark, and no degrees of freedom or covariance.
FORMAT_VERSION = 2
_COLUMNS = [
    "estimate", "se", "ci_low", "ci_high", "pvalue", "cc_estimate", "cc_se", "efficiency",
    "n_complete", "n_missing", "n_risk", "n_events", "mcar_pvalue", "model_share",
]  # fmt: skip
# The coordinates that tell ``table`` which estimates pandas would list, and in what order and
# dtype.
LAYOUT = "row_order", "column_order", "function"
_MEASURED = "estimate", "se", "ci_low", "ci_high", "cc_se", "efficiency"
# Single precision, in which some files are stored.
_SLACK = 1e-5
# Every `cov_id` lies between half of this and all of it, in size.
LARGEST_ID = 1e6


def for_print(result: xr.Dataset) -> xr.Dataset:
    """xarray prints the first six fields and the last six, so our own go in between."""
    read = [name for name in [*_COLUMNS, "n_rows", "n"] if name in result.data_vars][:12]
    others = [name for name in result.data_vars if name not in read]
    ordered = {name: result.variables[name] for name in [*read[:6], *others, *read[6:]]}
    return xr.Dataset(ordered, result.coords, result.attrs)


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


def is_test(result: xr.Dataset) -> bool:
    return "statistic" in result.data_vars and "pvalue" in result


def is_balance(result: xr.Dataset) -> bool:
    return "before" in result and "after" in result and "term" in result.coords


def summarise(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    result = result.drop_vars(LAYOUT, errors="ignore")
    if isinstance(result, xr.Dataset) and is_test(result):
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
    if "model_share" in table and not (table["model_share"] > 0).any():
        table = table.drop_vars("model_share")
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


def refuse_arithmetic(result: xr.Dataset) -> None:
    with np.errstate(all="ignore"):
        misfit = _misfit(result)
    if misfit:
        raise CamError(
            f"This is no longer a valid result: {misfit}. Arithmetic, or a mean over a dim, treats "
            "standard errors and intervals as if they were estimates. For a difference use "
            "result.cam.compare(dim), and for anything else result.cam.transform(function)."
        )


def _misfit(result: xr.Dataset) -> str:
    like = result["estimate"].variable
    given = {
        name: np.asarray(variable.set_dims(like.sizes).values, float)
        for name, variable in result.variables.items()
        if set(variable.dims) <= set(like.dims)
        and name in (*_MEASURED, "n_complete", "cov_row", "cov_id", "pvalue", "model_share")
    }
    blank = np.full(like.shape, np.nan)
    estimate, se, low, high, cc_se, efficiency = (given.get(name, blank) for name in _MEASURED)
    rounding = rounding_of(result)

    def square(values: Array) -> Array:
        """The least and the most that the unrounded value's square can have been."""
        return np.array([np.maximum(values - rounding, 0), values + rounding]) ** 2

    def apart(left: Array, right: Array) -> bool:
        return bool(
            ((left[0] > right[1] * (1 + _SLACK)) | (right[0] > left[1] * (1 + _SLACK))).any()
        )

    margin = _SLACK * (np.abs(estimate) + np.abs(high - low))
    if (
        (estimate < low - margin) | (estimate > high + margin) | (se < 0) | (low > high + margin)
    ).any():
        return "an estimate lies outside its interval"
    if apart(square(se) * [efficiency - rounding, efficiency + rounding], square(cc_se)):
        return "efficiency does not match se and cc_se"
    counts, rows = given.get("n_complete", blank), given.get("cov_row", blank)
    from_no_rows = (counts < 2) & (se >= 0) & ~(given.get("model_share", blank) > 0)
    if ((counts % 1 > 0) | (rows % 1 > 0) | from_no_rows).any():
        return "n_complete or cov_row is not a count"
    if (np.abs(given.get("cov_id", blank)) > LARGEST_ID).any():
        return "cov_id is out of its range"
    if "observed" in result and result["observed"].dtype.kind in "iu":
        return "observed holds numbers in place of True and False"
    if ((given.get("pvalue", blank) - 0.5) ** 2 > 0.25 + _SLACK).any():
        return "a p-value lies outside 0 to 1"
    if "estimate_cov" in result and set(result["estimate_cov"].dims) == {*like.dims, "cov_column"}:
        places = result.get_index("cov_column").get_indexer(rows.ravel())
        if (rows >= result.sizes["cov_column"]).any() and (places < 0).any():
            return "cov_row names no column of the covariance"
        matrix = result["estimate_cov"].variable.transpose(*like.dims, "cov_column").values
        variances = matrix.reshape(len(places), -1)[np.arange(len(places)), places]
        variances = np.where(places < 0, np.nan, variances).reshape(like.shape)
        if apart(square(se), np.array([variances - rounding, variances + rounding])):
            return "se does not match the covariance"
    return ""


def rounding_of(result: xr.Dataset) -> float:
    """Half of the last decimal, if all the fields have been rounded to it."""
    fields = [result.variables[name].values.ravel() for name in _MEASURED if name in result]
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    single = any(field.dtype == np.float32 for field in fields)
    # A few values rule out most results at little cost.
    for decimals in range(5 if single else 13):
        if all(
            np.allclose(some, some.round(decimals), 2e-7 * single, 0)
            for some in (values[:: len(values) // 8 + 1], values)
        ):
            return 0.5 * 10.0**-decimals
    return 0.0
