"""Read how the rows came to be there: their weights, their design and their chances of response."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._errors import MAX_TERMS, CamError, listing
from pandas_cam._input import text
from pandas_cam._input.clock import as_times
from pandas_cam._input.encoding import (
    is_time,
    main_effects,
    present,
    require_numeric,
    restore_dtype,
)
from pandas_cam._input.formula.formula import Formula
from pandas_cam._input.reader import Reader, as_labels
from pandas_cam._options import SAMPLING, Options, as_numbers
from pandas_cam._variance.design import SMALLEST_LEVEL, Design, KnownColumn
from pandas_cam._variance.replicates import Replicates
from pandas_cam._variance.serial import Serial
from pandas_cam._variance.survey import Calibrated, Survey

# Unused codes cost room, so there must be far fewer codes than rows.
_ROWS_PER_CODE = 16
_TIME_NAME = re.compile("time|date|year|period|wave", re.IGNORECASE)
_LISTED = "strata", "cluster", "replicates", "calibrated"
MAX_REPLICATES = 2000
# A column of whole numbers with this many values, or fewer, may be a code for classes.
_FEW_CODES = 20


class Sampling(NamedTuple):
    weights: Array | None
    design: Design
    # Which rows lie outside the sample, if any do.
    outside: Array | None


def sampling_columns(reader: Reader, options: Options) -> dict[str, list[Hashable]]:
    """The columns behind each of the options that was given."""
    columns = {}
    for option in SAMPLING:
        if (given := getattr(options, option)) is None:
            continue
        several = option in _LISTED and isinstance(given, list | tuple | pd.Index | np.ndarray)
        columns[option] = as_labels(given, reader.frame.columns) if several else [given]
        if not columns[option]:
            raise CamError(f"{option}= must name one or more columns, or be left out.")
        for label in columns[option]:
            reader.position(label)
    return columns


def read_sampling(reader: Reader, options: Options, real: Array) -> Sampling:
    """The ``real`` rows must have a weight and, unless that is 0, the design's columns.

    Any other row belongs to the sample if it has them all, and else gets no weight.
    """
    columns, weights = sampling_columns(reader, options), None
    inside, design = np.ones(len(real), bool), Design()
    if options.weights is not None:
        weights = read_weights(reader, options.weights, real)
        real = real & (weights > 0)
        inside = inside if real.all() else present(reader.column(options.weights))
    if options.serial:
        design = _serial(reader)
    elif options.replicates is not None:
        assert weights is not None
        design = read_replicates(reader, columns["replicates"], options.replicate_scale, weights)
    elif options.dependence:
        design = _survey(reader, options, columns, real, inside)
        inside = design.units >= 0
        if weights is not None and not inside.all():
            weights = weights * inside
        if options.calibrated is not None:
            assert weights is not None
            known, named = calibration_columns(reader, columns["calibrated"], weights)
            rows = np.arange(len(real))
            design = Calibrated(rows=rows, survey=design, known=known, named=named, weights=weights)
    return Sampling(weights, design, None if inside.all() else ~inside)


def _serial(reader: Reader) -> Serial:
    times = reader.clock.times(np.arange(len(reader.frame)))
    if (times < 0).any():
        raise CamError(
            f"serial=True needs a time for every row, but {reader.clock.name} has missing "
            "values, or some that are no dates. Fill them in, or drop those rows."
        )
    if not reader.clock.name and (unsorted := _dates_out_of_order(reader.frame)):
        reader.notes.append(
            f"serial=True takes the rows to be in time order, but {listing(unsorted)} may hold "
            "times and is not in order. Sort the rows by time, or make that the only time in the "
            "index."
        )
    return Serial(times=times, length=int(times.max(initial=0)) + 1)


def _dates_out_of_order(frame: pd.DataFrame) -> list[Hashable]:
    """The columns and index levels that look like times, unless any of those is in order."""
    index, labels = frame.index, []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for values in [*levels, *(pd.Index(column) for _, column in frame.items())]:
        times = as_times(values)
        named = values.dtype.kind in "iuf" and _TIME_NAME.fullmatch(str(values.name))
        if times is None and not named:
            first = values[:100].dropna()
            labels += [values.name or "the index"] * any(map(text.is_date, first[:1]))
            continue
        times = (values if times is None else times).dropna()
        if times.is_monotonic_increasing or times.is_monotonic_decreasing:
            return []
        labels.append(values.name or "the index")
    return labels


def _survey(
    reader: Reader, options: Options, columns: dict[str, list[Hashable]], real: Array, inside: Array
) -> Survey:
    strata, names = _combined(reader, "strata", columns.get("strata", []), real)
    inside = inside & (strata >= 0)
    unit_strata, population = strata if inside.all() else np.maximum(strata, 0), None
    if "cluster" in columns:
        units = _combined(reader, "cluster", columns["cluster"], real)[0]
        inside &= units >= 0
        units, unit_strata = _nested(units, unit_strata, len(names))
        _note_stages(reader, columns["cluster"], units[inside], strata[inside], inside)
    else:
        units = np.arange(len(real))
    if options.fpc is not None:
        population = read_numbers(reader, "fpc", options.fpc, real)
        inside &= real | (population > 0)
    units[~inside] = -1
    given = {option: listing(labels) for option, labels in columns.items()}
    return Survey(
        units=units, strata=unit_strata, population=population, given=given, names=names,
        strata_name=":".join(map(str, columns.get("strata", ()))),
        lonely=options.lonely, weighted=options.weights is not None,
    )  # fmt: skip


def _note_stages(
    reader: Reader, labels: list[Hashable], units: Array, strata: Array, inside: Array
) -> None:
    """In R a list of clusters names the stages of sampling, of which the first counts."""
    if len(labels) < 2:
        return
    first = _codes(reader, reader.series(labels[0]))[0][inside]
    of_first = len(pd.unique(first * (strata.max(initial=0) + 1) + strata))
    if len(pd.unique(strata)) < of_first < len(pd.unique(units)):
        reader.notes.append(
            f"cluster={labels!r} makes each combination of those columns its own cluster. If they "
            f"are stages of sampling, se is too small: pass cluster={labels[0]!r}. If they only "
            "name the clusters together, join them in one column to confirm that."
        )


def _nested(clusters: Array, strata: Array, count: int) -> tuple[Array, Array]:
    """Each row's unit and each unit's stratum. Cluster 1 of one stratum is not that of another."""
    np.maximum(clusters, 0, out=clusters)
    of_cluster = np.zeros(clusters.max(initial=0) + 1, np.intp)
    if count > 1:
        of_cluster[clusters] = strata
    if count == 1 or np.array_equal(of_cluster[clusters], strata):
        return clusters, of_cluster
    units, pairs = pd.factorize(clusters * count + strata)
    return units, pairs % count


def _codes(reader: Reader, series: pd.Series) -> tuple[Array, pd.Index]:
    """Small integers are their own codes, which is far quicker than hashing them."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        low, high = int((values := series.to_numpy()).min()), int(values.max())
        if high - low < len(series) // _ROWS_PER_CODE:
            return np.subtract(values, low, dtype=np.int64), pd.RangeIndex(low, high + 1)
    return reader.codes(series)


def _combined(
    reader: Reader, option: str, labels: list[Hashable], real: Array
) -> tuple[Array, Any]:
    """A code for each combination of the columns' values, or -1 for none; and the combinations."""
    codes, names = np.broadcast_to(np.int64(0), len(real)), pd.Index([None])
    for count, label in enumerate(labels):
        column_codes, levels = _codes(reader, reader.series(label))
        refuse_missing(option, label, real & (column_codes < 0))
        if not count:
            codes, names = (
                column_codes.astype(np.int64, copy=False),
                levels if len(levels) else names,
            )
            continue
        known = (codes >= 0) & (column_codes >= 0)
        joined, pairs = pd.factorize(codes[known] * len(levels) + column_codes[known])
        codes = np.full(len(real), -1)
        codes[known] = joined
        if len(pairs):
            names = pd.MultiIndex.from_arrays(
                [names[pairs // len(levels)], levels[pairs % len(levels)]]
            ).to_flat_index()
    return codes, names.tolist() if option == "strata" else None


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
) -> tuple[Any, list[KnownColumn]]:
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
            named += [KnownColumn(f"{label}[T.{levels[i]}]", codes, i) for i in common]
        else:
            values = read_numbers(reader, "calibrated", label, inside)
            named.append(KnownColumn(str(label), values))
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
