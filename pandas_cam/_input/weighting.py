"""Read what weights the rows: sampling weights, replicates, calibration and chances of response."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._errors import MAX_TERMS, CamError, listing
from pandas_cam._input.columns.encoding import (
    is_time,
    main_effects,
    present,
    require_numeric,
    restore_dtype,
)
from pandas_cam._input.columns.reader import Reader, as_labels
from pandas_cam._input.formula.formula import Formula
from pandas_cam._options import Options
from pandas_cam._statistics.base import as_numbers
from pandas_cam._variance.design import SMALLEST_LEVEL, DesignColumn
from pandas_cam._variance.replicates import Replicates

MAX_REPLICATES = 2000
# A column of whole numbers with this many values, or fewer, may be a code for classes.
_FEW_CODES = 20


def read_numbers(reader: Reader, option: str, label: Hashable, real: Array) -> Array:
    column = reader.column(label)
    require_numeric(column, option)
    seen = present(column)
    refuse_missing(option, label, real & ~seen)
    values = column.values[:]
    return np.asarray(values, float) if seen.all() else np.where(seen, values, 0.0)


def refuse_missing(option: str, label: Hashable, is_missing: Array) -> None:
    if not is_missing.any():
        return
    remedy = "Fill them in, or drop those rows."
    if option in ("weights", "replicates"):
        remedy = (
            "If those rows lie outside a subsample, give them the weight 0 with .fillna(0). "
            "Dropping them would change the design."
        )
    raise CamError(
        f"The {option} column {label!r} has {is_missing.sum()} missing value(s), and "
        f"{option}= needs a value in every row. {remedy}"
    )


def read_weights(reader: Reader, label: Hashable, real: Array) -> Array:
    """A weight that would vanish in a sum with the largest becomes 0."""
    weights = read_numbers(reader, "weights", label, real)
    least = weights.min(initial=np.inf)
    if least < 0:
        raise CamError(
            f"The weights column {label!r} has negative values. "
            "Sampling weights must be zero or more."
        )
    negligible = ROUNDING * max(weights.max(initial=0.0), reader.largest_weight)
    return weights if least > negligible else np.where(weights > negligible, weights, 0.0)


def read_replicates(
    reader: Reader, labels: list[Hashable], scale: Any, weights: Array
) -> Replicates:
    if not 2 <= len(labels) <= MAX_REPLICATES or len(set(labels)) < len(labels):
        raise CamError(
            f"replicates= must list from 2 to {MAX_REPLICATES:,} different columns, and it has "
            f"{len(labels):,} labels. To pick them by name, use df.filter(like=...).columns."
        )
    scales = as_numbers(scale)
    if scales.shape not in ((), (len(labels),)) or not (np.isfinite(scales) & (scales >= 0)).all():
        raise CamError(
            f"replicate_scale must be a number that is not negative, or one for each of the "
            f"{len(labels)} replicates, not {scale!r}."
        )
    columns, total, inside = [], np.zeros(len(weights)), weights > 0
    for label in labels:
        require_numeric(column := reader.column(label), "a replicate weight")
        columns.append(column.values)
        total += column.values[:]
    for label in labels if np.isnan(total[inside]).any() else ():
        refuse_missing("replicates", label, inside & ~present(reader.column(label)))

    mean = np.nan_to_num(total) / len(labels)
    if (np.abs(mean[~inside]) > ROUNDING * weights.max(initial=0.0)).any():
        raise CamError(
            f"Some rows have a sampling weight of 0, but not in the replicates {listing(labels, 2)}"
            ". Pass the weights that these replicates were made for."
        )
    # Each row's replicates average out at its weight, up to the noise of a bootstrap.
    if np.abs(mean - weights).sum() > max(0.25, 1.5 / np.sqrt(len(labels))) * weights.sum():
        reader.notes.append(
            f"The replicates {listing(labels, 2)} do not average out at the sampling weights, so "
            "the standard errors may be far off. If they are factors, multiply them by the "
            "weights. Otherwise pass the weights that they were made for."
        )
    scales = np.broadcast_to(scales, len(labels))
    return Replicates(rows=np.arange(len(weights)), columns=columns, weights=weights, scale=scales)


def calibration_columns(
    reader: Reader, labels: list[Hashable], weights: Array
) -> tuple[Any, list[DesignColumn]]:
    """A sparse matrix (row, column): an intercept, each number, and a dummy for each level.

    Also the same by name and by row, for the response model.
    """
    from scipy.sparse import csr_array, hstack

    inside, blocks = weights > 0, [csr_array(np.ones((len(weights), 1)))]
    rows, named = np.flatnonzero(inside), []
    for label in labels:
        series = restore_dtype(reader.series(label))
        if series.dtype.kind in "OUS" and not is_time(series):
            codes, levels = reader.codes(series)
            refuse_missing("calibrated", label, inside & (codes < 0))
            values, places, width = np.ones(len(rows)), codes[rows], max(len(levels), 1)
            common = np.flatnonzero(np.bincount(places) > SMALLEST_LEVEL * len(rows)).tolist()
            named += [DesignColumn(f"{label}[T.{levels[i]}]", codes, i) for i in common]
        else:
            values = read_numbers(reader, "calibrated", label, inside)
            named.append(DesignColumn(str(label), values))
            values = values[rows]
            _note_codes(reader, label, values)
            # Centred, so that a column near 1e9 keeps its digits.
            values, places, width = values - divide(values.sum(), len(rows)), 0 * rows, 1
        blocks.append(csr_array((values, (rows, places)), (len(weights), width)))
    columns = csr_array(hstack(blocks))
    if columns.shape[1] > MAX_TERMS:
        raise CamError(
            f"calibrated={labels!r} has {columns.shape[1]:,} totals, and the limit is "
            f"{MAX_TERMS:,}. Leave out any identifier."
        )
    return columns, named


def _note_codes(reader: Reader, label: Hashable, values: Array) -> None:
    if not (values % 1).any() and 2 < len(pd.unique(values)) <= _FEW_CODES:
        reader.notes.append(
            f"The calibrated column {label!r} holds a few whole numbers, and only its total counts "
            "as known. If they are classes of known size, convert it with astype('category')."
        )


class Covariates(NamedTuple):
    labels: list[Hashable]
    formula: Formula | None = None


def covariate_columns(reader: Reader, options: Options, of_call: Sequence[Hashable]) -> Covariates:
    propensity = options.propensity
    if propensity is None:
        return Covariates([])
    if propensity is ...:
        by_position = {reader.position(label): label for label in of_call}
        if len(by_position) < 2:
            raise CamError(
                f"propensity=... uses the columns of the call, and it has only {of_call[0]!r}. "
                "Add the columns that its missingness may depend on to aux."
            )
        return Covariates([by_position[position] for position in sorted(by_position)])
    if isinstance(propensity, str) and propensity not in reader.frame.columns:
        formula = Formula(propensity, reader, "propensity")
        covariates = Covariates(formula.columns, formula)
    else:
        covariates = Covariates(as_labels(propensity, reader.frame.columns))
    if not covariates.labels:
        raise CamError("propensity must name the columns that missingness depends on, or be `...`.")
    return covariates


def read_covariates(
    reader: Reader, covariates: Covariates, options: Options, real: Array
) -> tuple[list[tuple[Hashable, Any]], Array]:
    """The variables with their names, and the ``real`` rows with any others that have one."""
    if options.probability is not None:
        return _chances(reader, options.probability, real)
    labels = covariates.labels if covariates.formula is None else covariates.formula.needs(reader)
    columns = [reader.column(label) for label in labels]
    reader.notes += [note for column in columns for note in column.notes]
    if covariates.formula is not None:
        terms = covariates.formula.design(reader, intercept=True)[1:]
        arrays: list[tuple[Hashable, Any]] = [(term.name, term.values) for term in terms]
    else:
        variables, effects = main_effects(columns, "feature")
        arrays = [
            (labels[v.needs[0]], a) for v, a in zip(variables, effects, strict=True) if v.role
        ]
    real = real | np.any([present(column) for column in columns], axis=0)
    return arrays, real


def _chances(
    reader: Reader, label: Hashable, real: Array
) -> tuple[list[tuple[Hashable, Any]], Array]:
    chances = read_numbers(reader, "probability", label, real)
    real = real | present(reader.column(label))
    if (wrong := real & ((chances <= 0) | (chances > 1))).any():
        raise CamError(
            f"The probability column {label!r} must be above 0 and at most 1, but {wrong.sum()} "
            f"row(s) have values such as {chances[wrong][0]:g}. Give each row's chance of being "
            "complete, and drop the rows that had none."
        )
    return [(label, chances)], real
