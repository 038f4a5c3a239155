"""The rows of one estimate, what the first passes found out, and what the caller should hear."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._engine.rows import Chunk, Layout, Rows, Variable
from pandas_cam._engine.table import Table
from pandas_cam._numerics.summaries import Range, Scatter
from pandas_cam._variance.design import Counts


@dataclass(frozen=True)
class Data:
    """Arrays and ranges are by (cell, variable), for the variables that the frame gave."""

    rows: Rows
    layout: Layout
    # The complete rows' weighted means, and their total sampling weight (cell).
    means: Array
    complete_weight: Array
    # The range on the rows that have the analysis variables, and the spread on all rows.
    complete_range: Range
    scatter: Scatter
    # What a survey design has counted.
    counts: Counts | None
    # Whether some long tail was winsorised. The rows then keep their original values too.
    winsorised: bool = False
    # Whether the variables include a learner's predictions.
    cross_fitted: bool = False
    # The features (cell, set, variable) that are collinear on the complete rows alone.
    unsupported: Array | None = None

    @property
    def origin(self) -> Array:
        """What blocks measure each variable from, so that a column near 1e9 keeps its digits.

        For a variable that was added later it is 0, and not the mean.
        """
        added = len(self.layout.variables) - self.means.shape[1]
        return np.pad(self.means, ((0, 0), (0, added))) if added else self.means

    @property
    def table(self) -> Table:
        """The rows, for a statistic that needs all of them in memory."""
        assert isinstance(self.rows, Table)
        return self.rows

    def extend(self, variables: Sequence[Variable], arrays: Sequence[Any]) -> Self:
        """With more variables, for rows in memory."""
        return self._widened(variables, self.table.extend(variables, arrays))

    def derive(self, variables: Sequence[Variable], compute: Callable[[Chunk], Array]) -> Self:
        """With more variables, for any rows. Which are NaN must depend on a row's pattern alone."""
        if not variables:
            return self
        return self._widened(variables, self.rows.mapped(lambda p: p.derive(variables, compute)))

    def _widened(self, variables: Sequence[Variable], rows: Rows) -> Self:
        unsupported = self.unsupported
        if unsupported is not None:
            unsupported = np.pad(unsupported, ((0, 0), (0, 0), (0, len(variables))))
        layout = self.layout.extend(variables)
        return replace(self, rows=rows, layout=layout, unsupported=unsupported)


class WildValues(NamedTuple):
    """A column's furthest wild value on either side, how many it has, and the others' range."""

    extremes: list[float]
    number: int
    low: float
    high: float


class Diagnostics(NamedTuple):
    # The cells that get no estimate, because their complete rows are too few.
    too_few: Array
    # The cells of a batch that need another response model than the rest, and so wait for one.
    postponed: Array
    wild: dict[Hashable, WildValues]
    # The names of the terms that the search added to each model, once for every cell.
    terms: dict[str, list[str]]
    # The search's test (cell) that the chances are constant, where it found them not to be.
    pvalue: Array
    # The texts of warnings.
    notes: tuple[str, ...] = ()
    # Why the incomplete rows cannot be used, if it is not just their number.
    reason: str = ""
