"""What the variables of some rows mean."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandas_cam._typing import Array

FEATURE_ROLES = ("feature", "term", "response", "offset", "trials")
# The sources of the terms that the search adds.
FOUND = ("response", "outcome")


class Variable(NamedTuple):
    """A column, or numbers derived from columns: a dummy, a formula term, a prediction."""

    name: str
    needs: tuple[int, ...]
    # "feature": enters every φ_m that observes its needs. "tied": only the φ_m with exactly
    # those columns. "input": goes to a learner. "term", "response", "offset" and "trials":
    # features that also make up the caller's regression. "level": an indicator to be counted.
    role: str = ""
    # Whether it is the indicator of one level of a categorical column.
    is_dummy: bool = False
    # If it is not the caller's own: "response" or "outcome" for a term that the search found for
    # that model, and "merged" for a prediction that stands for many columns.
    source: str = ""


@dataclass(frozen=True)
class Layout:
    """What the variables mean. The first ones are the columns, in the frame's order."""

    labels: tuple[Hashable, ...]
    kinds: tuple[str, ...]
    # The positions of the analysis variables, which the statistic is about.
    analysis: list[int]
    variables: tuple[Variable, ...]
    # Those of the auxiliary variables, in the order that the caller named them.
    auxiliary: tuple[int, ...] = ()
    # Those of the columns that a complete row has.
    required: Sequence[int] = ()
    # The name of each covariate that the caller gave the response model.
    covariates: tuple[Hashable, ...] = ()

    @property
    def analysis_labels(self) -> list[Hashable]:
        return [self.labels[i] for i in dict.fromkeys(self.analysis)]

    def mask(self, positions: Sequence[int]) -> Array:
        mask = np.zeros(len(self.labels), bool)
        mask[list(positions)] = True
        return mask

    def with_role(self, *roles: str) -> list[int]:
        return [i for i, variable in enumerate(self.variables) if variable.role in roles]

    def from_source(self, *sources: str) -> Array:
        return np.array([variable.source in sources for variable in self.variables])

    def needs_of(self, *roles: str) -> tuple[int, ...]:
        """The columns that the variables with these roles need."""
        return tuple(np.flatnonzero(self.needs[self.with_role(*roles)].any(axis=0)).tolist())

    def encoding(self, column: int) -> list[int]:
        """The variables that stand for a column in a regression: itself, or its levels' dummies."""
        dummies = [i for i, v in enumerate(self.variables) if v.is_dummy and v.needs == (column,)]
        return dummies or [column]

    @cached_property
    def needs(self) -> Array:
        """Which columns each variable needs, as (variable, column)."""
        return np.array([self.mask(variable.needs) for variable in self.variables])

    def available(self, columns: Array) -> Array:
        """Which variables (..., variable) need only these columns (..., column)."""
        return ~(~columns @ self.needs.T)

    def from_auxiliary(self) -> Array:
        """Which variables need an auxiliary variable."""
        analysis = set(self.analysis)
        return np.array([not analysis.issuperset(variable.needs) for variable in self.variables])

    def measured(self) -> Array:
        """Which variables need a column of numbers or times, and so have no bounds of their own."""
        columns = {i for i, kind in enumerate(self.kinds) if kind in ("number", "time")}
        return np.array([not columns.isdisjoint(variable.needs) for variable in self.variables])

    def with_roles(self, positions: Collection[int], role: str) -> "Layout":
        changed = (
            v._replace(role=role) if i in positions else v for i, v in enumerate(self.variables)
        )
        return replace(self, variables=tuple(changed))

    def extend(self, variables: Sequence[Variable]) -> "Layout":
        return replace(self, variables=(*self.variables, *variables))
