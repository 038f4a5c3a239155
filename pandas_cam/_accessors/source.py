"""Where an accessor's rows come from, and the steps that every call shares."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.report import IMBALANCE, Report
from pandas_cam._contract.statistic import Statistic
from pandas_cam._errors import MAX_MATRIX, CamError, listing, refuse_beyond, warn
from pandas_cam._input.encoding import present
from pandas_cam._input.formula.expression import is_data
from pandas_cam._input.groups import Cells, GroupCells
from pandas_cam._input.reader import Reader, as_labels, is_label
from pandas_cam._input.sampling import sampling_columns
from pandas_cam._options import Options, parse_options
from pandas_cam._progress import reporting, steps
from pandas_cam._results.joint import independent, with_covariance, with_id
from pandas_cam._results.labelled import estimates_dataset, joined, patterns_dataset, terms_attrs
from pandas_cam._results.summary import FORMAT_VERSION, for_print
from pandas_cam._run.auxiliary import check_targets, left_out_note, usable_columns
from pandas_cam._run.cells import Collect, census_by_cell, estimate, pattern_columns
from pandas_cam._run.dependence import long_form_notes
from pandas_cam._run.inspection import Completeness, balance, fit_models
from pandas_cam._run.joint import (
    MAX_MATRIX_JOINT,
    Joint,
    Matrix,
    counts_levels,
    indefinite_note,
    side_by_side,
    variable_names,
)
from pandas_cam._run.keys import KeyWeights
from pandas_cam._run.request import Request
from pandas_cam._run.warnings import (
    check_cells,
    check_single,
    check_units,
    check_weights,
    prediction_hint,
    wild_notes,
)
from pandas_cam._statistics.moments import Mean, Proportions, matrix_entry
from pandas_cam._variance.spread import MAX_JOINT


class Call(NamedTuple):
    """What was asked for. A container supplies only how to apply it to its rows."""

    statistics: list[Statistic]
    aux: Any
    options: Options
    # Whether the statistics lie along the dim `variable`, and whether too few rows give NaN.
    several: bool = False
    lenient: bool = False
    # If they are the entries of one.
    matrix: Matrix | None = None

    @property
    def has_independent_groups(self) -> bool:
        return not (self.options.dependence or any(each.is_total for each in self.statistics))

    def requests(
        self, reader: Reader, aux: Any, reserved: Sequence[Hashable] = (), may_merge: bool = False
    ) -> list[Request]:
        siblings = list(dict.fromkeys(label for each in self.statistics for label in each.columns))
        requests = [
            Request(reader, each, aux, self.options, reserved, siblings, may_merge)
            for each in self.statistics
        ]
        check_targets(aux, [label for request in requests for label in request.targets], reader)
        return requests


class Source:
    """A frame in memory, whole or in cells, for the length of one call."""

    def __init__(
        self, reader: Reader, cells: Cells | None = None, quiet: bool = False, joint: bool = True
    ) -> None:
        self.reader, self.cells = reader, cells
        # Whether a result should keep its covariance, which a chunk of a lazy one cannot.
        self.joint = joint
        # Lazy results are computed long after the call, where no one can hear a warning.
        self._quiet = quiet
        self.left_out: dict[Hashable, str] = {}

    @property
    def keys(self) -> list[Hashable]:
        return [] if self.cells is None else self.cells.keys

    @property
    def axis(self) -> Axis:
        return Axis({}, {}) if self.cells is None else self.cells.axis

    def along(self, dim: Any) -> "Source":
        if dim is not None:
            raise TypeError("dim= is for xarray Datasets. On a DataFrame, use groupby.")
        return self

    def patterns(self, columns: Any) -> xr.Dataset:
        positions, shown = pattern_columns(self.reader, columns, self.keys)
        with reporting("patterns", False if self._quiet else None):
            census = census_by_cell(self.reader, positions, self.cells)
        self._warn([])
        labels = list(self.reader.frame.columns[positions])
        return patterns_dataset(*census.table(), labels, shown, self.axis)

    def labels(self, columns: Any) -> list[Hashable]:
        return as_labels(columns, self.reader.frame.columns)

    def label_of(self, option: str, given: Any) -> Hashable:
        """The column for an option that takes a label or, as in statsmodels, the values."""
        frame = self.reader.frame
        if not is_data(given):
            return given
        aligned = not isinstance(given, pd.Series) or given.index.equals(frame.index)
        if not aligned or np.shape(given) != (len(frame),):
            raise CamError(
                f"{option}= must be a column's label, or a value for each row with the same index."
            )
        return self.reader.add(option, given)

    def run(self, statistic: Statistic, aux: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
        return self.apply(Call([statistic], aux, self.options(aux, keywords)))

    def options(self, aux: Any, keywords: Mapping[str, Any]) -> Options:
        model = keywords.get("model")
        shadowed = isinstance(model, str) and (
            model == "auto" or (model == "flexible" and aux is None)
        )
        if shadowed and model in self.reader.frame.columns:
            # This is a formula for the column of that name.
            keywords = {**keywords, "model": f"1 + {model}"}
        return parse_options(keywords)

    def numeric_columns(self, options: Options) -> list[Hashable]:
        """As pandas takes them, less the keys and the design."""
        taken = [*self.keys, *chain(*sampling_columns(self.reader, options).values())]
        numeric = (label for label, kind in self.reader.frame.dtypes.items() if kind.kind in "biuf")
        return [label for label in numeric if label not in taken]

    def each(self, make: Callable, columns: Any, aux: Any, keywords: Mapping) -> xr.Dataset:
        """A statistic of one column, of each in a list, or of every numeric one."""
        options, every = self.options(aux, keywords), columns is None
        columns = self.numeric_columns(options) if every else columns
        several = not is_label(columns, self.reader.frame.columns)
        statistics = [make(label) for label in (self._distinct(columns) if several else [columns])]
        return self.apply(Call(statistics, aux, options, several, every))

    def _distinct(self, columns: Any) -> list[Hashable]:
        labels = self.labels(columns)
        if not labels or len(set(map(self.reader.position, labels))) < len(labels):
            raise CamError(f"Name one or more columns, each once, not {labels}.")
        return labels

    def _every_column(
        self, options: Options, kinds: list[str], purpose: str, hint: str = ""
    ) -> list[Hashable]:
        """The usable ones of these kinds, less the keys and the design."""
        reserved = [*self.keys, *chain(*sampling_columns(self.reader, options).values())]
        usable, self.left_out = usable_columns(self.reader, reserved)
        if not (columns := [label for label in usable if self.reader.column(label).kind in kinds]):
            reasons = " ".join([*self.left_out.values(), hint])
            raise CamError(f"There is no numeric column {purpose}. {reasons}".strip())
        return columns

    def second_moment(
        self, name: str, kind: Callable, x: Any, y: Hashable, aux: Any, keywords: Mapping
    ) -> xr.Dataset:
        """That of a pair, or else the matrix of a list of columns or of all."""
        one_column = x is not None and is_label(x, self.reader.frame.columns)
        if one_column and y is not None:
            return self.run(kind(x, y), aux, keywords)
        if one_column or y is not None:
            raise CamError(
                f"{name} takes two columns, or one list of them for a matrix, not {x!r} and {y!r}. "
                "Give any auxiliary variables as aux=."
            )
        options = self.options(aux, keywords)
        if x is None:
            x = self._every_column(options, ["number", "boolean"], f"for {name}")
        matrix = Matrix(self._distinct(x))
        remedy = "Take the columns a part at a time."
        refuse_beyond(MAX_MATRIX, len(matrix.labels), "The matrix would have {} columns", remedy)
        entries = [matrix_entry(kind, *pair) for pair in matrix.pairs]
        return self.apply(Call(entries, aux, options, True, True, matrix))

    def describe(
        self, columns: Any, aux: Any, include: str | None, keywords: Mapping[str, Any]
    ) -> xr.Dataset:
        reader, options = self.reader, self.options(aux, keywords)
        if not (include is None or (isinstance(include, str) and include == "all")):
            raise CamError(
                f"include must be 'all' or None, not {include!r}. To choose, name the columns."
            )
        if columns is None:
            kinds = ["number", "boolean"] + ["category"] * bool(include)
            hint = "" if include else "include='all' adds text and categories."
            columns = self._every_column(options, kinds, "to describe", hint)
        labels = self._distinct(columns)
        statistics: list[Statistic] = [
            Proportions(label) if reader.column(label).kind == "category" else Mean(label)
            for label in labels
        ]
        result = self.apply(Call(statistics, aux, options, True, True))
        codes = np.zeros(len(reader.frame), int) if self.cells is None else self.cells.codes
        count = 1 if self.cells is None else self.cells.count
        lacking = [codes[(codes >= 0) & ~present(reader.column(label))] for label in labels]
        missing = np.transpose([np.bincount(cells, minlength=count) for cells in lacking])
        missing = missing.repeat([len(variable_names(each)) for each in statistics], axis=1)
        like = result["n_complete"]
        return result.assign(n_missing=like.copy(data=missing.reshape(like.shape)))

    def models(self, column: Hashable, aux: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
        request = Request(self.reader, Mean(column), aux, self.options(aux, keywords))
        check_targets(aux, [column], self.reader)
        with reporting("models"):
            models = fit_models(request.read(self.reader), self.reader.frame.index, request.options)
        self.left_out = request.left_out
        self._warn([])
        return models

    def balance(self, columns: Any, aux: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
        labels, options = self._distinct(columns), self.options(aux, keywords)
        request = Request(self.reader, Completeness(labels), aux, options, may_merge=True)
        check_targets(aux, labels, self.reader)
        with reporting("balance"):
            found = balance(request.read(self.reader), options)
        self.left_out = request.left_out
        self._warn([])
        return xr.Dataset(
            {
                "before": ("term", found.before),
                "after": ("term", found.after),
                "n_effective": found.n_effective,
                "n_complete": found.n_complete,
            },
            {"term": np.array(found.names, str)},
            self._attrs([request], labels) | terms_attrs(found.terms),
        )

    def compute(self, request: Request, lenient: bool, collect: Collect) -> Report:
        return estimate(self.reader, request, self.cells, lenient, collect)

    def apply(self, call: Call) -> xr.Dataset:
        listed, aux, options, several, _, matrix = call
        if (several or self.cells) and isinstance(options.gamma, list) and len(options.gamma) > 1:
            raise CamError(
                "A list for gamma cannot follow patterns that differ between groups or columns. "
                "Pass {pattern label: number}."
            )
        cells, first = self.cells, listed[0]
        separate = bool(cells and cells.domains and call.has_independent_groups)
        with reporting(first.name, False if self._quiet else first.progress):
            requests = call.requests(self.reader, aux, self.keys, self._may_merge(call))
            if cells and (keys := KeyWeights.of(self.reader, cells, requests)):
                estimates, covariance = keys.estimate(partial(self._estimate, call), separate)
                separate &= not keys.links_groups
            else:
                estimates, covariance = self._estimate(call, requests, separate)
        if matrix is not None:
            estimates, covariance = matrix.mirror(estimates, covariance)
        for request in requests:
            self.left_out |= request.left_out
            estimates.wild |= request.wild
            estimates.notes += request.statistic.notes
        if self._is_frame:
            estimates.notes += long_form_notes(self.reader, requests[0], self.keys)

        axis = independent(self.axis) if separate else self.axis
        analysis = (
            list(dict.fromkeys(label for request in requests for label in request.columns))
            if several
            else requests[0].columns
        )
        outputs, attrs = first.axis, self._attrs(requests, analysis)
        if matrix is not None:
            axis = axis.without_name("other").times(matrix.axis)
            if least := matrix.least_eigenvalue(estimates):
                estimates.notes.append(indefinite_note(least))
            attrs |= {} if self._quiet else {"positive_semidefinite": int(not least)}
            attrs["columns"] = joined(matrix.labels)
        elif several:
            names = list(chain(*map(variable_names, listed)))
            # agg takes a column several times, and labels the result itself.
            labels = coordinate(names) if len(set(names)) == len(names) else np.arange(len(names))
            axis = axis.times(Axis.of("variable", labels))
            if any(map(counts_levels, listed)):
                outputs, attrs["statistic"] = Axis({}, {}), "mean"

        for name in {"category", "time"} & outputs.sizes.keys():
            if isinstance(cells, GroupCells) and not first.pointwise:
                axis = axis.without_name(name)
        # A lazy result's attributes are settled before any row is read.
        attrs |= {} if self._quiet else terms_attrs(estimates.terms)
        imbalance = estimates.fields.pop(IMBALANCE, estimates.fields["mcar_pvalue"])
        result = estimates_dataset(estimates, axis, outputs, attrs)
        result = with_covariance(result, covariance)
        if self.joint and not first.pointwise:
            result = with_id(result)
        if not self._quiet:
            self._diagnose(call, requests, estimates, result)
            # A curve's points share one test.
            shared = np.fmin.reduce(imbalance, axis=1) if first.pointwise else imbalance
            check_weights(shared, estimates, options)
        if options.dependence and not self._quiet:
            result.attrs["design_df"] = estimates.design_df
        # A regression curve's degrees of freedom vary along it.
        return for_print(result.drop_vars(["ci_df", "ci_scale", "n_rows"] * first.pointwise))

    @property
    def _is_frame(self) -> bool:
        """Whether the reader has the caller's own DataFrame, with its rows."""
        return self.reader.scope is None and len(self.reader.frame) > 0

    def _may_merge(self, call: Call) -> bool:
        """A matrix has so many entries that its groups share their predictions."""
        in_memory = len(self.reader.frame) > 0 and not self._quiet
        return in_memory and (self.cells is None or call.matrix is not None)

    def _estimate(
        self, call: Call, requests: list[Request], separate: bool, revise: Collect | None = None
    ) -> tuple[Report, Array | None]:
        """All the statistics' estimates, and their covariance. ``revise`` sees each part first."""
        most = MAX_JOINT if call.matrix is None else MAX_MATRIX_JOINT
        most *= self.joint and not call.statistics[0].pointwise
        joint = Joint(self.cells.count if self.cells else 1, len(requests), separate, most)

        def collect(statistic: int, *part: Any) -> None:
            if revise is not None:
                revise(*part)
            joint.add(statistic, *part)

        parts = [
            self.compute(requests[i], call.lenient, partial(collect, i))
            for i in steps(len(requests), "columns")
        ]
        position = self.reader.position
        if call.matrix is None:
            both = side_by_side(call.statistics, parts, position) if call.several else parts[0]
        else:
            labels = {label for part in parts for label in part.labels}
            labels -= {label for request in requests for label in request.predictions}
            both = call.matrix.join(parts, tuple(sorted(labels, key=position)))
        return both, joint.covariance(both)

    def _diagnose(
        self, call: Call, requests: list[Request], estimates: Report, result: xr.Dataset
    ) -> None:
        options = call.options
        if isinstance(options.gamma, dict):
            _check_gamma_labels(options.gamma, result)
        self._warn(wild_notes(estimates.wild, self.reader) + estimates.notes)
        check_units(estimates, options)
        names = [name for each in call.statistics if call.several for name in variable_names(each)]
        if call.matrix is not None:
            names = [(x, y) for x in call.matrix.labels for y in call.matrix.labels]
        if self.cells is None and not names:
            check_single(estimates, listing(requests[0].columns))
        else:
            cells = self.cells if self._is_frame and not names else None
            hint = prediction_hint(self.reader, requests[0], cells, estimates) if cells else ""
            self._check(estimates, names, hint)

    def _attrs(self, requests: list[Request], analysis: list[Hashable]) -> dict[str, Any]:
        statistic, options = requests[0].statistic, requests[0].options
        auxiliary = list(
            dict.fromkeys(
                label for request in requests for label in request.merged or request.auxiliary
            )
        )
        attrs = {
            "statistic": statistic.name,
            "columns": joined(analysis),
            "aux": joined(auxiliary),
            "left_out": joined(list(self.left_out)),
            "method": options.method.name,
            "level": options.level,
            **{option: joined(labels) for option, labels in requests[0].sampling.items()},
            "lonely": "" if options.lonely == "error" else options.lonely,
            "propensity": "" if options.propensity is None else 1,
            "serial": 1 if options.serial else "",
            "format_version": FORMAT_VERSION,
        }
        attrs = {name: value for name, value in attrs.items() if value != ""}
        return attrs | statistic.attrs | requests[0].attrs

    def _warn(self, notes: list[str]) -> None:
        left_out = [left_out_note(self.left_out)] if self.left_out else []
        for note in () if self._quiet else dict.fromkeys([*left_out, *self.reader.notes, *notes]):
            warn(note)

    def _check(self, estimates: Report, variables: list[Hashable], hint: str) -> None:
        cells, width = self.cells, max(len(variables), 1)
        expected = np.repeat([True] if cells is None else cells.sizes > 0, width)
        if cells is not None and not cells.report_empty:
            expected = estimates.n_complete > 0

        def name(position: int) -> Any:
            cell, variable = divmod(position, width)
            parts = [] if cells is None else [cells.name(cell)]
            parts += variables[variable : variable + 1]
            return parts[0] if len(parts) == 1 else tuple(parts)

        check_cells(estimates, expected, name, hint)


def _check_gamma_labels(gamma: dict[str, float], result: xr.Dataset) -> None:
    known = result["pattern"].values.tolist()
    unknown = [label for label in gamma if label not in known]
    if unknown:
        raise CamError(
            f"gamma names the pattern {listing(unknown)}, but the patterns here are "
            f"{listing(known)}. A pattern's label is its missing columns joined by '+'."
        )
