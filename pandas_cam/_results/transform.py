"""Any function of the estimates, by the delta method."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array, divide, outer
from pandas_cam._axes import RESERVED, coordinate
from pandas_cam._cam.estimate import stretched
from pandas_cam._cam.report import efficiency
from pandas_cam._errors import CamError, listing, warn
from pandas_cam._results.joint import (
    STORED,
    Flat,
    arm_lengths,
    is_lopsided,
    unmarked,
    with_covariance,
    with_id,
)
from pandas_cam._results.wald import ALIASED, PAIRED
from pandas_cam._variance.spread import MAX_JOINT, Spread, combine

# Steps of this many standard errors: small beside the function's bend, large beside rounding.
_STEP, _SMALLEST_STEP = 1e-4, 1e-11
# Points across an interval at which the function must be monotone.
_PROBES = 17
# An arm differs from the symmetric one by this share for about five events.
_VERY_LOPSIDED = 0.5


def derive(
    source: Flat,
    like: xr.DataArray,
    values: Array,
    jacobians: list[Any],
    along: Hashable = None,
    unknown: Array | bool = False,
) -> xr.Dataset:
    """A result shaped ``like`` that, from ``values`` and sparse Jacobians for the estimates
    and for the baseline. The interval is symmetric. Each output may keep ``along`` one dim, and
    the uncertainty of some may be ``unknown``."""
    df, scale = source.field("ci_df", np.inf), source.field("ci_scale", 1.0)
    df, matrices, spreads = np.nan_to_num(df, nan=1.0, posinf=np.inf), source.covariances(along), []
    for jacobian, matrix, value, name in zip(
        jacobians, matrices, values, ("se", "cc_se"), strict=True
    ):
        spread = combine(jacobian, matrix, df, scale)
        lacking = unknown | np.isnan(value) | (abs(jacobian) @ np.isnan(source.field(name)) > 0)
        spreads.append(Spread(*(np.where(lacking, np.nan, each) for each in spread)))
    margin = spreads[0].critical(source.level) * spreads[0].se
    fields = {
        "estimate": values[0],
        "se": spreads[0].se,
        "ci_low": values[0] - margin,
        "ci_high": values[0] + margin,
        "cc_estimate": values[1],
        "cc_se": spreads[1].se,
        "efficiency": efficiency(spreads[0].se, spreads[1].se),
        "mcar_pvalue": _least_pvalue(jacobians[0], source.field("mcar_pvalue")),
        "ci_df": spreads[0].df,
        "ci_scale": spreads[0].scale,
    }
    for name in [name for name in ("n_complete", "n_rows") if name in source.result]:
        rows = source.field(name)
        # A constant rests on no estimate, and so on any.
        fields[name] = _over_inputs(np.minimum, jacobians[0], rows, np.fmax.reduce(rows))
    if "model_share" in source.result:
        fields["model_share"] = _over_inputs(np.fmax, jacobians[0], source.field("model_share"), 0)
    # Differences along one dim stay independent along any other.
    coords = {name: coord.variable for name, coord in like.coords.items()}
    coords = {name: unmarked(c) if along is None else c for name, c in coords.items()}
    data: dict[str, Any] = {k: (like.dims, v.reshape(like.shape)) for k, v in fields.items()}
    attrs = {name: value for name, value in source.result.attrs.items() if name != "adjust"}
    result = xr.Dataset(data, coords, attrs)
    result = _with_patterns(result, source, jacobians[0], values[1] - values[0])
    result = with_id(result) if source.has_covariance() else _with_ids_of(source, result, jacobians)
    if not 1 < like.size <= MAX_JOINT or not source.has_covariance():
        return result
    covariance = np.array(
        [(j @ m @ j.T).toarray() for j, m in zip(jacobians, matrices, strict=True)]
    )
    known = np.sign([spread.se for spread in spreads])
    return with_covariance(result, covariance * outer(known, known))


def _with_ids_of(source: Flat, result: xr.Dataset, jacobians: list[Any]) -> xr.Dataset:
    if "cov_id" not in source.result:
        return result
    ids, like = _over_inputs(np.fmax, jacobians[0], source.origin, np.nan), result["estimate"]
    return result.assign(cov_id=(like.dims, ids.reshape(like.shape)))


def _over_inputs(reduce: np.ufunc, jacobian: Any, values: Array, fill: float) -> Array:
    """For each output, a reduction over the estimates that it depends on."""
    used = np.diff(jacobian.indptr) > 0
    spread_out = np.full((len(used), *values.shape[1:]), fill, values.dtype)
    if used.any():
        spread_out[used] = reduce.reduceat(values[jacobian.indices], jacobian.indptr[:-1][used])
    return spread_out


def _least_pvalue(jacobian: Any, pvalues: Array) -> Array:
    count = _over_inputs(np.add, jacobian, ~np.isnan(pvalues) * 1.0, 0)
    return np.minimum(_over_inputs(np.fmin, jacobian, pvalues, np.nan) * count, 1.0)


def _with_patterns(result: xr.Dataset, source: Flat, jacobian: Any, step: Array) -> xr.Dataset:
    """Each pattern's part of the correction, so that the identity with γ still holds."""
    if any(
        "pattern" not in source.result.get(n, source.estimate).dims
        for n in ("gamma", "contrast", "n")
    ):
        return result
    gamma, contrast, n = (source.field(name, 0, "pattern") for name in ("gamma", "contrast", "n"))
    weight = _over_inputs(np.maximum, jacobian, np.abs(gamma), 0)
    moved = stretched(weight, divide(jacobian @ np.nan_to_num(gamma * contrast), weight), step)
    like = result["estimate"]
    added = {"n": _over_inputs(np.maximum, jacobian, n, 0), "gamma": weight, "contrast": moved}
    dims, shape = (*like.dims, "pattern"), (*like.shape, -1)
    result = result.assign({name: (dims, values.reshape(shape)) for name, values in added.items()})
    kept = {
        name: source.result[name].variable
        for name in ("pattern", "column")
        if name in source.result
    }
    if "observed" in source.result and source.result["observed"].ndim == 2:
        kept["observed"] = source.result["observed"].variable
    return result.assign_coords(kept)


class _Function:
    """The caller's function, on flat arrays of estimates."""

    def __init__(self, function: Callable[..., Any], source: Flat) -> None:
        if not callable(function):
            raise CamError(f"transform() needs a function, such as np.exp, not {function!r}.")
        self._function, self._source, self.has_jumped = function, source, False
        self.like = self._labelled(source.field("estimate"))

    def _labelled(self, values: Array) -> xr.DataArray:
        estimate = self._source.estimate
        with np.errstate(all="ignore"):
            output = self._function(estimate.copy(data=values.reshape(estimate.shape).copy()))
        if isinstance(output, dict):
            output = pd.Series({key: float(value) for key, value in output.items()})
        if isinstance(output, pd.Series):
            name = output.index.name if output.index.name in estimate.dims else "term"
            output = xr.DataArray(output.to_numpy(), {name: coordinate(output.index)}, name)
        try:
            numbers = np.asarray(output, float)
        except (TypeError, ValueError):
            numbers = None
        if numbers is None or output is None or not numbers.size:
            raise CamError(f"The function for transform() must return numbers, not {output!r}.")
        if not isinstance(output, xr.DataArray):
            if numbers.shape == estimate.shape and not isinstance(output, list | tuple):
                return estimate.copy(data=numbers)
            if numbers.ndim > 1:
                raise CamError("The function for transform() must label a table, as a DataArray.")
            output = xr.DataArray(numbers, dims=["term"] * numbers.ndim)
        if taken := (RESERVED & {*output.dims}) - {"term", "variable", "quantile", "point"}:
            raise CamError(f"A result needs the name {listing(taken)} for itself. Rename that dim.")
        if {*output.dims} == {*estimate.dims}:
            output = output.transpose(*estimate.dims)
        return output.astype(float).drop_vars(
            [n for n in output.coords if n in ("pattern", "column")]
        )

    def __call__(self, values: Array) -> Array:
        output = self._labelled(values)
        if output.shape != self.like.shape:
            raise CamError(
                "The function for transform() returns more or fewer numbers when the estimates "
                "move a little. Select with .sel() first, and not by their values."
            )
        return output.values.ravel()

    def is_elementwise(self, values: Array, steps: Array) -> bool:
        """Whether each output keeps its estimate's label, and moves with that estimate alone."""
        estimate = self._source.estimate
        if self.like.sizes != estimate.sizes or not all(
            self.like.get_index(dim).equals(estimate.get_index(dim)) for dim in estimate.dims
        ):
            return False
        # Any two places differ in some bit, so each is once moved while the other is still.
        before, places = self(values), np.arange(len(values))
        steps = steps * (2 + np.sin(places))
        for bit in range((len(values) - 1).bit_length()):
            for moved in (places >> bit & 1 == 0, places >> bit & 1 == 1):
                after = self(values + steps * moved)
                if not np.array_equal(after[~moved], before[~moved], equal_nan=True):
                    return False
        return True

    def jumps(self, flat: Array) -> Array:
        """Which of the ``flat`` outputs change as the estimates go to their intervals' ends."""
        values, changed = self._source.field("estimate"), np.zeros(len(flat), bool)
        if not flat.any():
            return changed
        lower, upper = np.nan_to_num(arm_lengths(self._source)[0])
        before, places = self(values), np.arange(len(values))
        for bit in range((len(values) - 1).bit_length() + 1):
            for up in places >> bit & 1 == 0, places >> bit & 1 == 1:
                changed |= flat & (np.abs(self(values + np.where(up, upper, -lower)) - before) > 0)
        self.has_jumped = bool(changed.any())
        return changed

    def slope(self, values: Array, steps: Array) -> tuple[Array, Array]:
        """The change in the outputs across a step each way, and the length of that step."""
        up, down = values + steps, values - steps
        with np.errstate(all="ignore"):
            return self(up) - self(down), up - down


def _steps(values: Array, se: Array) -> Array:
    steps = np.fmax(_STEP * se, _SMALLEST_STEP * np.abs(values))
    return np.where(steps > 0, steps, _SMALLEST_STEP)


def transform(result: xr.Dataset | xr.DataArray, given: Callable[..., Any]) -> xr.Dataset:
    from scipy.sparse import csr_array, hstack

    source = Flat(result, "transform")
    function = _Function(given, source)
    points = [source.field(name) for name in ("estimate", "cc_estimate")]
    errors = source.field("se"), source.field("cc_se")
    steps = [_steps(values, np.fmax(*errors)) for values in points]
    values = np.array([function(each) for each in points])
    if all(map(function.is_elementwise, points, steps)):
        slopes = np.array(
            [divide(*function.slope(*pair)) for pair in zip(points, steps, strict=True)]
        )
        unknown = ~np.isfinite(slopes) | function.jumps(slopes[0] == 0)
        transformed = _elementwise(source, function, values, np.where(unknown, np.nan, slopes))
    else:
        source.covariances()
        jacobians, broken = [], np.zeros(values.shape, bool)
        for kind, (point, step) in enumerate(zip(points, steps, strict=True)):
            columns = []
            for place in range(len(point)):
                change, length = function.slope(point, step * (np.arange(len(point)) == place))
                broken[kind] |= ~np.isfinite(change)
                change = np.where(np.isfinite(change), change, 0.0)
                columns.append(csr_array(divide(change, np.nan_to_num(length[place]))[:, None]))
            jacobians.append(csr_array(hstack(columns)))
        jumps = function.jumps(abs(jacobians[0]).sum(axis=1) == 0)
        values = np.where(broken, np.nan, values)
        transformed = derive(source, function.like, values, jacobians, unknown=jumps)
        transformed.attrs.pop("null", None)
        if _rests_on_lopsided(source, jacobians[0]):
            warn(
                "Some of these estimates have very lopsided intervals, as rare shares and tied "
                "quantiles do, so the symmetric one of transform() may be far too short. For a "
                "difference use compare(), and for a ratio of risks a glm with the log link."
            )
        source.check_precision()
    if function.has_jumped:
        warn(
            "The function for transform() is flat at the estimates but changes within their "
            "intervals, as a rank does, so its se is NaN. Use compare() to see which differ."
        )
    elif np.isnan(transformed["se"]).any() and not np.isnan(errors[0]).any():
        warn(
            "The function for transform() is not finite at or near some estimates, so their "
            "uncertainty is NaN. Check its domain against their values."
        )
    name = getattr(given, "__name__", "")
    name = name if name.isidentifier() else "a function"
    transformed.attrs["derived"] = f"{name} of {transformed.attrs.get('derived', '')}".strip()
    return transformed


def _rests_on_lopsided(source: Flat, jacobian: Any) -> bool:
    """Whether the estimates' longer arms would make some output's interval much longer."""
    lengths, critical = arm_lengths(source)
    symmetric = np.nan_to_num(critical * source.field("se"))
    longer = np.where(is_lopsided(source, _VERY_LOPSIDED), lengths.max(axis=0), symmetric)
    squares = jacobian.multiply(jacobian)
    return bool((squares @ longer**2 > (1 + _VERY_LOPSIDED) * (squares @ symmetric**2)).any())


def _elementwise(source: Flat, function: _Function, values: Array, slopes: Array) -> xr.Dataset:
    """Each estimate by itself, which needs no covariance and keeps any that there is."""
    like, result = source.estimate, source.result
    se, cc_se = np.abs(slopes) * [source.field("se"), source.field("cc_se")]
    low, high = source.field("ci_low"), source.field("ci_high")
    with np.errstate(all="ignore"):
        across = np.array(
            [function(low + (high - low) * part) for part in np.linspace(0, 1, _PROBES)]
        )
        across[[0, -1]] = function(low), function(high)
        moves = np.diff(across, axis=0)
        monotone = (moves >= 0).all(axis=0) | (moves <= 0).all(axis=0)
        # Otherwise the interval is symmetric, and as many standard errors wide as it was.
        margin = np.abs(slopes[0]) * (high - low) / 2
        ends = np.where(
            monotone, np.sort(across[[0, -1]], axis=0), [values[0] - margin, values[0] + margin]
        )
    fields = {
        "estimate": values[0], "se": se, "ci_low": ends[0], "ci_high": ends[1],
        "cc_estimate": values[1], "cc_se": cc_se, "efficiency": efficiency(se, cc_se),
    }  # fmt: skip
    transformed = result.assign(
        {k: (like.dims, v.reshape(like.shape)) for k, v in fields.items() if k in result}
    )
    transformed.attrs = dict(result.attrs)
    if "contrast" in result and "pattern" in result["contrast"].dims:
        gamma, contrast = (source.field(name, 0, "pattern") for name in ("gamma", "contrast"))
        moved = stretched(gamma, contrast * slopes[0, :, None], values[1] - values[0])
        transformed["contrast"] = (*like.dims, "pattern"), moved.reshape(*like.shape, -1)
    transformed = transformed.drop_vars([*STORED, *PAIRED], errors="ignore")
    if "units" in transformed.coords and transformed["units"].dims == ("variable",):
        transformed = transformed.drop_vars("units")
    if (stored := source.stored) is not None:
        transformed = with_covariance(transformed, stored * outer(slopes, slopes))
    elif "cov_row" in result:
        transformed["cov_row"] = result["cov_row"]
    if "pvalue" in transformed:
        # The test carries over if it is now one of no difference or of no ratio.
        null = function(np.full(like.size, float(result.attrs.get("null", 0.0))))
        if (monotone | np.isnan(se)).all() and null[0] in (0, 1) and (null == null[0]).all():
            transformed.attrs["null"] = float(null[0])
        else:
            transformed = transformed.drop_vars(["pvalue", *ALIASED], errors="ignore")
            transformed.attrs.pop("null", None)
    return transformed
