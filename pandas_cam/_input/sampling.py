"""Read how the rows were sampled: their weights, strata, clusters or times."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, listing
from pandas_cam._input.columns import text
from pandas_cam._input.columns.clock import as_times
from pandas_cam._input.columns.encoding import present
from pandas_cam._input.columns.reader import Reader, as_labels
from pandas_cam._input.weighting import (
    calibration_columns,
    read_numbers,
    read_replicates,
    read_weights,
    refuse_missing,
)
from pandas_cam._options import SAMPLING, Options
from pandas_cam._variance.calibration import Calibrated
from pandas_cam._variance.design import Design
from pandas_cam._variance.serial import Serial
from pandas_cam._variance.survey import Survey

# Unused codes cost room, so there must be far fewer codes than rows.
_ROWS_PER_CODE = 16
_TIME_NAME = re.compile("time|date|year|period|wave", re.IGNORECASE)
_LISTED = "strata", "cluster", "replicates", "calibrated"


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
