"""A result's covariance, stored so that it survives selection and netCDF.

Each estimate has a number, `cov_row`, and its covariances with all of them along `cov_column`.
Its `cov_id` marks the call that it came from, since those of two calls have no known covariance.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array, diagonal, divide, outer
from pandas_cam._axes import Axis
from pandas_cam._errors import CamError, warn
from pandas_cam._results.summary import LARGEST_ID, as_dataset, is_patterns, rounding_of, summarise
from pandas_cam._variance.spread import MAX_JOINT, Spread

MATRICES = ("estimate_cov", "cc_estimate_cov")
STORED = (*MATRICES, "cov_row", "cov_column")
# On a coordinate: the estimates along it come from independent rows.
INDEPENDENT = "independent"
# A matrix, or results that were joined, may have more estimates than MAX_JOINT.
_MOST_JOINED = 8 * MAX_JOINT
# An arm that differs from the symmetric one by less than this share of it is that arm, rounded.
_SAME = 1e-5


def independent(axis: Axis) -> Axis:
    marked = {name: (*c[:2], c[2] | {INDEPENDENT: 1}) for name, c in axis.coords.items()}
    return Axis(axis.sizes, marked)


def unmarked(coordinate: xr.Variable) -> xr.Variable:
    """The coordinate without that mark, for use with other estimates."""
    coordinate = coordinate.copy(deep=False)
    coordinate.attrs = {key: value for key, value in coordinate.attrs.items() if key != INDEPENDENT}
    return coordinate


def with_id(result: xr.Dataset) -> xr.Dataset:
    """The id is negative if no dim is independent.

    It comes from the standard errors, so that the same call always gives the same result.
    """
    se = result.variables["se"]
    errors = np.nan_to_num(se.values.ravel(), posinf=0.0)
    number = LARGEST_ID / 2 * (1 + divide(errors @ np.linspace(0, 0.9, se.size), errors.sum()))
    sign = 1 if any(INDEPENDENT in each.attrs for each in result.variables.values()) else -1
    return result.assign(cov_id=(se.dims, np.full(se.shape, sign * number)))


def with_covariance(result: xr.Dataset, covariance: Array | None) -> xr.Dataset:
    """``covariance`` is (2, estimate, estimate), for the estimates and for the baseline."""
    if covariance is None:
        return result
    like, size = result["estimate"].variable, covariance.shape[-1]
    added: dict[str, Any] = {
        name: ((*like.dims, "cov_column"), matrix.reshape(*like.shape, size))
        for name, matrix in zip(MATRICES, covariance, strict=True)
    }
    rows = np.arange(size, dtype=np.int32)
    return result.assign(
        added | {"cov_row": (like.dims, rows.reshape(like.shape)), "cov_column": rows}
    )


class Flat:
    """A result's estimates in the order of ``summary()``, for a method that combines them."""

    def __init__(self, result: xr.Dataset | xr.DataArray, method: str) -> None:
        self.result, self._method = as_dataset(result, f"{method}() works"), method
        if is_patterns(self.result):
            raise CamError(f"{method}() needs estimates, and this result counts patterns.")
        self.estimate = self.result["estimate"].astype(float)
        self.level = float(self.result.attrs.get("level", 0.95))

    def field(self, name: str, default: Any = np.nan, *more: str) -> Array:
        """A variable by estimate, and by any ``more`` dims."""
        values = self.result[name].variable if name in self.result else xr.Variable((), default)
        extra = {dim: self.result.sizes.get(dim, 1) for dim in more}
        values = values.set_dims({**self.estimate.sizes} | extra)
        flat = values.values.reshape(self.estimate.size, *extra.values())
        return flat.astype(float, copy=False) if flat.dtype.kind == "f" else flat

    @cached_property
    def resolution(self) -> Array:
        """How far rounding, or single precision, may have moved each estimate's fields."""
        digits = np.finfo(np.result_type(self.result["estimate"].dtype, np.float16)).eps
        return rounding_of(self.result) + digits * np.abs(self.field("estimate"))

    @property
    def origin(self) -> Array:
        """Each estimate's id; 0 in a result that was stored without any."""
        return self.field("cov_id", 0.0)

    @cached_property
    def stored(self) -> Array | None:
        """The matrices (2, estimate, estimate) that the result holds, with NaN where unknown."""
        result, needed = self.result, ("estimate_cov", "cov_row", "cov_column")
        if any(name not in result.variables for name in needed) or "cov_column" not in result.dims:
            return None
        if self.estimate.size > _MOST_JOINED or not result.get_index("cov_column").is_unique:
            return None
        columns = result.get_index("cov_column").get_indexer(self.field("cov_row"))
        known = ~np.isnan(self.field("se")) & (columns >= 0)
        together = outer(known, known) & (self.origin[:, None] == self.origin)
        repeated = together & (columns[:, None] == columns) & ~np.eye(len(known), dtype=bool)
        matrices = np.array([self.field(m, np.nan, "cov_column")[:, columns] for m in MATRICES])
        matrices = np.where(together & ~repeated, matrices, np.nan)
        # Results that were joined, rounded or edited have numbers that do not fit each other.
        se = np.array([self.field("se"), self.field("cc_se")])
        wrong = np.abs(matrices - matrices.swapaxes(1, 2)) > 1e-5 * outer(se, se)
        if wrong.any() or (np.abs(diagonal(matrices) - se**2) > 1e-3 * se**2).any():
            return None
        return matrices

    def _in_line(self, along: Hashable) -> Array:
        """A number that is the same for estimates that differ in that dim alone; or for all."""
        places = np.arange(self.estimate.size).reshape(self.estimate.shape)
        if along is None:
            return 0 * places.ravel()
        return (0 * places + places.take([0], self.estimate.dims.index(along))).ravel()

    def _is_stored(self, along: Hashable) -> bool:
        if self.stored is None:
            return False
        known, line = ~np.isnan(self.field("se")), self._in_line(along)
        return not np.isnan(self.stored[0][outer(known, known) & (line[:, None] == line)]).any()

    def has_covariance(self, along: Hashable = None) -> bool:
        return self._is_stored(along) or self._uncorrelated(along)

    def covariances(self, along: Hashable = None) -> list[Any]:
        """Sparse matrices for the estimates and the baseline, with zeros for NaN.

        With ``along``, they need be right only for estimates that differ in that dim alone.
        """
        from scipy.sparse import csr_array, diags

        if self.stored is not None and self._is_stored(along):
            return [csr_array(np.nan_to_num(matrix)) for matrix in self.stored]
        if self._uncorrelated(along):
            variances = (np.nan_to_num(self.field(name) ** 2) for name in ("se", "cc_se"))
            return [csr_array(diags(each)) for each in variances]
        raise CamError(
            f"{self._method}() needs the covariance of these estimates, but {self._why()}"
        )

    def check_precision(self) -> None:
        """Warn if rounding has left too little of a standard error to build on."""
        se, rounding = self.field("se"), rounding_of(self.result)
        # Whole numbers with no error at all are more likely ties than rounded.
        coarse = (se < 10 * rounding) & ((se > 0) | ~np.isin(self.field("estimate"), (0, 1)))
        if coarse.any() and (rounding < 0.5 or (se > 0).any()):
            warn(
                f"This result was rounded to {2 * rounding:g}, which leaves some standard errors "
                f"one digit or none. Call {self._method}() first, and round afterwards."
            )

    def _uncorrelated(self, along: Hashable) -> bool:
        """Whether the estimates come from independent rows, along this dim or else along all."""
        varying = [dim for dim, size in self.estimate.sizes.items() if size > 1]
        if not all(map(self._independent, varying if along is None else [along])):
            return False
        if self.estimate.size == 1:
            return True
        if "cov_id" not in self.result:
            return "cov_row" not in self.result
        return self._from_one_call(along) and not (self.origin < 0).any()

    def _from_one_call(self, along: Hashable) -> bool:
        known = ~np.isnan(self.field("se"))
        ids = pd.Series(self.origin[known]).groupby(self._in_line(along)[known])
        return bool((ids.nunique(dropna=False) <= 1).all())

    def _independent(self, dim: Hashable) -> bool:
        return (
            bool(self.result[dim].attrs.get(INDEPENDENT)) and self.result.get_index(dim).is_unique
        )

    def _why(self) -> str:
        if self.result.attrs.get("statistic") in ("density", "regress"):
            return "a curve keeps none. Only a transform of each point by itself works on it."
        if "estimate_cov" in self.result and rounding_of(self.result):
            return "rounding has spoilt it. Round afterwards."
        if "cov_row" in self.result or not self._from_one_call(None):
            return (
                "they were joined from several results, repeated or edited, so theirs is unknown. "
                "Estimate them in one call, with groupby or a list of columns."
            )
        return (
            f"this result has none: it had over {MAX_JOINT} estimates, or was saved, joined or "
            "selected without one. "
            "Estimate again with only the groups, cells or columns that you need. "
            "A transform of each estimate by itself, or a test of one, needs no covariance."
        )

    def table(self) -> pd.DataFrame:
        if self.estimate.size > 20 * MAX_JOINT:
            raise CamError(
                f"covariance() would have {self.estimate.size:,} rows and columns. "
                "Pick some estimates first, with .sel()."
            )
        labels, unknown = summarise(self.result).index, np.isnan(self.field("se"))
        matrix = self.covariances()[0].toarray()
        return pd.DataFrame(np.where(unknown[:, None] | unknown, np.nan, matrix), labels, labels)


def arm_lengths(source: Flat) -> tuple[Array, Array]:
    """Each estimate's lower and upper arm (2, estimate), and the critical value behind them."""
    spread = Spread(*map(source.field, ("se", "ci_df", "ci_scale"), (np.nan, np.inf, 1.0)))
    critical = spread.critical(source.level)
    lengths = np.abs(
        np.array([source.field("ci_low"), source.field("ci_high")]) - source.field("estimate")
    )
    return np.where(np.isfinite(lengths), lengths, critical * spread.se), critical


def is_lopsided(source: Flat, by: float = _SAME) -> Array:
    """Which estimates have an arm that differs from critical value × se ``by`` this share."""
    lengths, critical = arm_lengths(source)
    symmetric = critical * source.field("se")
    rounding = source.resolution * (2 + critical)
    return np.asarray((np.abs(lengths - symmetric) > by * symmetric + rounding).any(axis=0))
