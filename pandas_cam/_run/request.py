"""Resolve a call's columns, then read them from a frame into a table."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._contract.statistic import Everyone, Statistic
from pandas_cam._engine.rows import Layout, Rows
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError
from pandas_cam._input.encoding import main_effects, present
from pandas_cam._input.formula.formula import Formula
from pandas_cam._input.inputs import Reading, with_columns
from pandas_cam._input.reader import Reader, as_labels
from pandas_cam._input.sampling import (
    Covariates,
    covariate_columns,
    read_covariates,
    read_sampling,
    sampling_columns,
)
from pandas_cam._options import Options
from pandas_cam._plan.guards import WildValues
from pandas_cam._run.auxiliary import choices_for, narrowed, usable_columns


class Request:
    """Which columns a call uses, and for what. It holds no data."""

    def __init__(
        self,
        reader: Reader,
        statistic: Statistic,
        aux: Any,
        options: Options,
        reserved: Collection[Hashable] = (),
        siblings: Collection[Hashable] = (),
        may_merge: bool = False,
    ) -> None:
        """``siblings`` are the columns of the call's other statistics.

        If it ``may_merge``, the reader has all the rows.
        """
        self.statistic, self.options = statistic, options
        self.regression = self.model = None
        self.attrs: dict[str, Any] = {}
        # A factor on each row's weight, if the options say that the rows are reweighted.
        self.reweighting: Array | None = None
        inputs = statistic.inputs
        # Those of the statistic's columns that no formula names.
        self._plain = statistic.columns
        self.two_sided = any(each.is_outcome for each in inputs)
        for code in (each.formula for each in inputs if each.formula is not None):
            stratified = any(each.is_strata for each in inputs)
            self.regression = Formula(code, reader, "formula", self.two_sided, stratified)
        # The frame's columns that the statistic is about.
        self.targets = [*(self.regression.columns if self.regression else ()), *self._plain]
        if not self.targets and self.regression is None:
            raise CamError(f"{statistic.name} needs at least one column.")

        self.sampling = sampling_columns(reader, options)
        self._sampled = [label for labels in self.sampling.values() for label in labels]
        self.left_out: dict[Hashable, str] = {}
        self._aux: list[Hashable] = []
        # The auxiliary variables, if most were merged into one; and what is wild in those.
        self.merged: list[Hashable] = []
        self.wild: dict[Hashable, WildValues] = {}
        # The columns that stand for them.
        self.predictions: list[Hashable] = []
        free = [label for label in dict.fromkeys(siblings) if statistic.uses_siblings]
        for choice in choices_for(aux, list(map(reader.position, self.targets)), reader):
            if choice is ...:
                taken = [*self.targets, *reserved, *self._sampled]
                choice, self.left_out = usable_columns(reader, taken)
                free += choice
            else:
                self._aux += as_labels(choice, reader.frame.columns)
        free = [label for label in dict.fromkeys(free) if label not in self.targets]
        if may_merge and (merger := narrowed(reader, statistic, free, options)):
            self.merged = list(dict.fromkeys([*self._aux, *free]))
            free, self.predictions, self.wild = merger
        self._aux += free + self.predictions
        if options.formula is not None:
            self.model = Formula(options.formula, reader, "model")
        self._siblings, self._covariates = siblings, Covariates([])
        self._arrange(reader, lambda formula: formula.columns)
        # The columns that become variables or covariates, as the design's need not.
        further = [label for each in inputs for label in each.further]
        self.variables = list(dict.fromkeys([*self.labels, *self._covariates.labels, *further]))
        formulas = self.regression, self.model, self._covariates.formula
        self._formulas = [formula for formula in formulas if formula is not None]
        self.factors = [factor for formula in self._formulas for factor in formula.factors]

    def with_options(self, reweighting: Array | None = None, **changes: Any) -> "Request":
        other = copy.copy(self)
        other.options = replace(self.options, reweighted=reweighting is not None, **changes)
        other.reweighting = reweighting
        return other

    def _arrange(self, reader: Reader, needs: Callable[[Formula], list[Hashable]]) -> None:
        """Put the columns in order, given those that each formula ``needs``."""
        of_regression = needs(self.regression) if self.regression else []
        self.columns = (
            list(dict.fromkeys([*of_regression, *self._plain])) if of_regression else self._plain
        )
        auxiliary = self._aux + (needs(self.model) if self.model else [])
        auxiliary += [label for key in self.options.controls or () for label in key]
        analysis = [reader.position(label) for label in self.columns]
        by_position = {reader.position(label): label for label in auxiliary}
        by_position |= dict(zip(analysis, self.columns, strict=True))
        positions = sorted(by_position)
        self.labels = tuple(by_position[position] for position in positions)
        self.auxiliary = [
            by_position[position] for position in positions if position not in analysis
        ]
        self._analysis = [positions.index(position) for position in analysis]
        everything = not self.options.method.frequent_sets
        # The positions of the columns that a complete row has.
        self.required = list(range(len(positions))) if everything else self._analysis
        named = (positions.index(reader.position(label)) for label in auxiliary)
        self._named = tuple(position for position in named if position not in self._analysis)
        if self._covariates.formula is None:
            of_call = [*self.labels, *self._siblings]
            self._covariates = covariate_columns(reader, self.options, of_call)

    def meet(self, reader: Reader) -> None:
        """Evaluate the formulas, whose factors may be missing where their columns are not."""
        for formula in self._formulas:
            formula.reserve(reader)
        if self._formulas:
            self._arrange(reader, lambda formula: formula.needs(reader))

    def all_columns(self, reader: Reader) -> list[Hashable]:
        """Every column of the frame that ``read`` will look at."""
        return list(
            {reader.position(label): label for label in self.variables + self._sampled}.values()
        )

    def prepare(self, rows: Rows, layout: Layout, reader: Reader, cells: int) -> None:
        """Let the statistic settle what all cells share. ``reader`` has every level's rows."""
        for each in self.statistic.inputs:
            each.prepare(self._reading(reader))
        self.statistic.prepare(Everyone(rows, layout, self.options, cells))

    def _reading(self, reader: Reader) -> Reading:
        return Reading(reader, self.statistic.name, self.regression, self.attrs)

    def read(self, reader: Reader) -> Table:
        table = self._variables(reader)
        if not (self.sampling or self.options.serial or self.options.response is not None):
            return replace(table, weights=self.reweighting)
        real = np.any([present(reader.column(label)) for label in self.labels], axis=0)
        if self.statistic.is_total:
            # An incomplete row is part of a total, so only an empty one may lack its weight.
            real |= reader.frame.notna().any(axis=1).to_numpy()
        return self._with_sampling(table, reader, real)

    def read_filled(self, reader: Reader, donors: Mapping[Hashable, Array], rows: Array) -> Table:
        """The variables of these ``rows``, with their donors' values in the analysis variables.

        Each factor keeps what it learnt from the real rows, such as its centre or its knots.
        """
        filled = reader.taken(donors, rows)
        for formula in self._formulas:
            for factor in formula.factors:
                values, needs = factor.values(reader), formula.needs(reader, [factor])
                if len(needs) > 1 and set(needs) <= set(donors):
                    values = reader.evaluations[factor.key].at(filled.select(needs), values)
                else:
                    values = values.take(donors.get(needs[0], rows))
                filled.factors[factor.key] = values
        return self._variables(filled)

    def _variables(self, reader: Reader) -> Table:
        options = self.options
        self.meet(reader)
        columns = [reader.column(label) for label in self.labels]
        reader.notes += [note for column in columns for note in column.notes]

        role = "input" if options.learner is not None else "" if self.model else "feature"
        variables, arrays = main_effects(columns, role)
        for position in map(self.labels.index, self.predictions):
            variables[position] = variables[position]._replace(source="merged")
        kinds = tuple(column.kind for column in columns)
        layout = Layout(
            self.labels, kinds, self._analysis, (*variables,), self._named, self.required
        )
        table = Table(layout, arrays)
        if options.controls is not None or options.learner is not None:
            table = replace(table, frame=reader.select(self.labels))
        if self.model is not None:
            table = with_columns(table, self.model.design(reader, intercept=True)[1:], "feature")
        for each in self.statistic.inputs:
            table = each.read(table, self._reading(reader))
        return table

    def _with_sampling(self, table: Table, reader: Reader, real: Array) -> Table:
        """Attach the weights and the design, which every ``real`` row must have."""
        covariates, left_out = None, np.zeros(len(real), bool)
        if self.options.response is not None:
            named, real = read_covariates(reader, self._covariates, self.options, real)
            covariates = [values for _, values in named]
            layout = replace(table.layout, covariates=tuple(name for name, _ in named))
            table = replace(table, layout=layout)
            left_out = ~real
        weights, design, outside = read_sampling(reader, self.options, real)
        if weights is not None:
            left_out |= weights == 0
        if self.reweighting is not None:
            weights = self.reweighting * (1.0 if weights is None else weights)
        table = replace(table, weights=weights, design=design, padding=outside)
        return replace(table, covariates=covariates).blank(left_out)
