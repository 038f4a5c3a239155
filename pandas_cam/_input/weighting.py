"""Read sampling weights, their replicates, and the columns that they were calibrated to."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._errors import CamError, listing
from pandas_cam._input.columns.encoding import present, require_numeric, restore_dtype
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.columns.times import is_time
from pandas_cam._limits import MAX_TERMS
from pandas_cam._numerics.linalg import ROUNDING, divide
from pandas_cam._statistics.base import as_numbers
from pandas_cam._typing import Array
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
