"""Rows as the estimator reads them: what their variables mean, and chunks whose summaries add up.

Arrays have the shape (cell, variable, row). A cell is one group or one point of a grid, so a plain
frame has one. The cells of a batch are padded to equal length with rows that observe nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._summaries import Summary, Total, add
from pandas_cam._variance.design import Design

FEATURE_ROLES = ("feature", "term", "response", "offset", "trials", "class")
# The sources of the terms that the search adds.
FOUND = ("response", "outcome")
INDEPENDENT = Design()

# Gives some arrays for each piece of a chunk.
Prepare = Callable[["Chunk"], list[tuple[Array, ...]]]


class Variable(NamedTuple):
    """A column, or numbers derived from columns: a dummy, a formula term, a prediction."""

    name: str
    needs: tuple[int, ...]
    # "feature": enters every φ_m that observes its needs. "tied": only the φ_m with exactly
    # those columns. "input": goes to a learner. "term", "response", "offset" and "trials":
    # features that also make up the caller's regression. "level": an indicator to be counted.
    # "class": one of an outcome's levels. "shift": marks the rows whose missing values a shift
    # moves. "stratum": of a baseline hazard. "original": a column that was put on another scale.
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


class Rows(ABC):
    """Anything that can add up a summary over its chunks: a table, a batch of cells, Dask.

    A function that it is given may go to Dask workers, so it must hold no rows and no plan.
    """

    design: Design
    # Room for results that several steps need, so that they cost one pass.
    memo: dict[str, Any]
    in_memory = True

    @property
    def cells(self) -> int:
        return 1

    @property
    def only_chunk(self) -> "Chunk | None":
        """All the rows, if they are few enough for one chunk."""
        return None

    @abstractmethod
    def total(self, summarise: Callable[["Chunk"], Summary]) -> Summary: ...

    @abstractmethod
    def beside(
        self, others: Sequence[Any], summarise: Callable[[list["Chunk"]], Summary]
    ) -> Summary:
        """The same, along with ``others`` that hold other variables of the same rows."""

    def concluded(
        self, summarise: Callable[["Chunk"], Summary], conclude: Callable[[Summary], Any]
    ) -> Any:
        """What follows from a total that is large, or takes long to work through."""
        return conclude(self.total(summarise))

    def first_row(self) -> Callable[["Chunk"], Array]:
        """Gives the place (cell) of a chunk's first row among all the rows of each cell."""
        return lambda chunk: np.full(chunk.cells, chunk.span.start or 0)

    def mapped(self, change: Callable[[Any], "Rows"]) -> "Rows":
        """The rows after a change to each part in memory, which is a Table or a Chunk."""
        return change(self)

    def repeatedly(self, prepare: Prepare) -> Total:
        """For many passes over the same few arrays, as an iteration makes. They may be kept."""

        def total(summarise: Callable[..., Any]) -> Any:
            return self.total(lambda c: reduce(add, starmap(summarise, c.kept(prepare)), None))

        return total

    def each(self, task: Callable[[Any], Summary], items: Iterable[Any]) -> list[Summary]:
        """Do several tasks on these rows. Where passes are dear, the tasks share them."""
        return [task(item) for item in items]


@dataclass
class Chunk(Rows):
    """Some rows, with NaN for missing values. Arrays with a value for each row are (cell, row)."""

    # An array, or one cell's variables in a list. Those may be views of the caller's data.
    source: Array | list[Array]
    weights: Array | None = None
    # Where in their table they lie: a slice, unless they were picked by position.
    span: Any = field(default_factory=lambda: slice(None))
    # How many real rows each one stands for, if they are sufficient statistics.
    repeats: Array | None = None
    design: Design = INDEPENDENT
    # The design's label for each row, the same in all cells.
    labels: Array | None = None
    # What the caller named for the response model.
    covariates: Sequence[Array] = ()
    # Variables as they were before they were winsorised.
    originals: Mapping[int, Array] = field(default_factory=dict)
    # Which rows lie outside the sample, as the padding of a batch does.
    padding: Array | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def kept(self, compute: Callable[["Chunk"], Summary]) -> Summary:
        """``compute(chunk)``, worked out once."""
        if compute not in self.memo:
            self.memo[compute] = compute(self)
        return self.memo[compute]

    @property
    def values(self) -> Array:
        if isinstance(self.source, list):
            self.source = np.array([self.source])
        return self.source

    def variable(self, position: int) -> Array:
        """One of the ``values``, without a copy of the others."""
        source = self.source
        return source[position][None] if isinstance(source, list) else source[:, position]

    def at(self, rows: Array, variables: Iterable[int] | None = None) -> Array:
        """A copy of the first cell's values (variable, row) in these rows."""
        source = self.source if isinstance(self.source, list) else self.source[0]
        chosen = source if variables is None else [source[i] for i in variables]
        values = np.empty((len(chosen), len(rows)))
        for variable, out in zip(chosen, values, strict=True):
            # The default mode would copy the result through a buffer.
            variable.take(rows, out=out, mode="wrap")
        return values

    @property
    def cells(self) -> int:
        return 1 if isinstance(self.source, list) else len(self.source)

    @property
    def sample_weights(self) -> Array:
        """The sampling weights, also of rows that observe nothing. Outside the sample, 0."""
        weights = np.ones(self.variable(0).shape) if self.weights is None else self.weights
        if self.padding is not None:
            weights = weights * ~self.padding
        return weights if self.labels is None else weights * (self.labels < self.design.label_count)

    def observes(self, columns: Iterable[int]) -> Array:
        """Which rows have all of these columns."""
        return ~reduce(np.logical_or, (np.isnan(self.variable(i)) for i in columns))

    def weights_with(self, columns: Iterable[int]) -> Array:
        """The sampling weights of the rows that have all of these columns, and 0 for the others."""
        observed = self.observes(columns)
        return observed.astype(float) if self.weights is None else observed * self.weights

    def counted(self, values: Array) -> Array:
        """Values (..., row), times the number of real rows that each row stands for."""
        return values if self.repeats is None else values * self.repeats

    @property
    def only_chunk(self) -> Self:
        return self

    def total(self, summarise: Callable[["Chunk"], Summary]) -> Summary:
        return summarise(self)

    def beside(
        self, others: Sequence["Chunk"], summarise: Callable[[list["Chunk"]], Summary]
    ) -> Summary:
        return summarise([self, *others])

    def clipped(self, low: Array, high: Array, keep: bool = False) -> Self:
        """With each value within bounds (cell, variable), and if ``keep``, the originals too."""
        bounded = np.flatnonzero(np.isfinite(low).any(axis=0) & keep).tolist()
        values = self.values.clip(low[..., None], high[..., None])
        return replace(self, source=values, originals={i: self.variable(i) for i in bounded})

    def unclipped(self) -> Self:
        values = self.values.copy()
        for position, original in self.originals.items():
            values[:, position] = original
        return replace(self, source=values)

    def derive(self, variables: Sequence[Variable], compute: Callable[["Chunk"], Array]) -> Self:
        """With more variables, whose values each row gets from those that it has."""
        # Joined along the first axis, each variable's values stay together in memory.
        joined = np.concatenate([self.values.swapaxes(0, 1), compute(self).swapaxes(0, 1)])
        return replace(self, source=joined.swapaxes(0, 1))


def canonical_order(keys: Array) -> Array:
    """An order of rows that depends on their values alone, for draws that ignore row order."""
    order = keys[0].argsort()
    # Without ties the first key settles it, several times more quickly.
    return order if (np.diff(keys[0][order]) > 0).all() else np.lexsort(keys[::-1])
