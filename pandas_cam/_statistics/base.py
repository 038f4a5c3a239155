"""What a statistic must provide, and what it may say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis
from pandas_cam._cam.complete_cases import Weigh, estimate_and_compare, refit_replicates
from pandas_cam._cam.estimates import Estimates
from pandas_cam._engine.rows import Chunk, Layout, Rows
from pandas_cam._errors import CamError
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan


class Statistic(ABC):
    """One request for one statistic. A subclass supplies ``estimate``.

    The defaults are safe for any statistic: it gets one group at a time, with its rows in memory.
    """

    # The rows that make up one of its terms, and the complete rows that it needs.
    order, needed = 1, 2
    # Whether its columns must be numbers, and whether it hands the caller's values to a function.
    numeric, reads_frame = True, False
    # Whether its controls can be averaged over the patterns of the analysis variables.
    pools = False
    # Whether it grows with the rows, so that even those that observe nothing count.
    is_total = False
    # Whether the columns of the call's other statistics are auxiliary variables of this one.
    uses_siblings = False
    # The column that marks the rows whose missing values a shift moves, if not all.
    shift_rows: Hashable = None
    # Whether the dims of its result depend on the data, and what fields it adds to the usual ones.
    shaped_by_data = False
    more_fields: tuple[str, ...] = ()

    # Two promises that make it quicker. ``estimate`` can take many cells at once, if they have no
    # more rows than this. And it reads rows through ``Plan.total`` alone, so that it runs on Dask.
    batch_rows: float = 0
    streams = False

    def __init__(self, name: str, columns: Sequence[Hashable]) -> None:
        self.name, self.columns = name, list(columns)
        self.attrs: dict[str, Any] = {}
        # The dims of its outputs; none for a single number.
        self.axis = Axis({}, {})

    @abstractmethod
    def estimate(self, plan: Plan) -> Estimates: ...

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = self.plan(rows, layout, options)
        estimates = estimate_and_compare(plan, self.estimate)
        refit_replicates(estimates, plan, self.refit)
        return estimates

    def refit(self, plan: Plan, weigh: Weigh) -> Array | None:
        """The complete-case estimate (replicate, output) under replicate weights.

        Without it, the replicates are those of the statistic's linear approximation.
        """
        return None

    def plan(self, rows: Rows, layout: Layout, options: Options) -> Plan:
        return make_plan(rows, layout, options, self.order, self.needed, self.pools)

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:  # noqa: B027
        """Settle what all cells share, from all the rows."""

    def unit(self, units: list[str]) -> str:
        """The estimate's unit, given those of its columns. Empty if it has none, or is unknown."""
        return ""


def unit_product(units: list[str], powers: list[int]) -> str:
    """Units multiplied together, in the notation of the CF conventions."""
    factors = [unit if unit.isalpha() else f"({unit})" for unit in units]
    written = (f if p == 1 else f"{f}^{p}" for f, p in zip(factors, powers, strict=True))
    return " ".join(written) if all(units) else ""


def as_numbers(given: Any) -> Array:
    """An argument that is a number or a list of them; NaN if it is neither, or is empty."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        return np.array(np.nan)
    return values if values.ndim <= 1 and values.size else np.array(np.nan)


def read_shifts(shift: Any, rows: Any, unit: str) -> tuple[Array, Axis, dict[str, Any]]:
    """The shifts, the dim that a list of them adds, and the result's attributes."""
    if shift is None:
        raise CamError("shift_rows= says whose missing values to shift. Pass shift= as well.")
    if not np.isfinite(shifts := as_numbers(shift)).all():
        raise CamError(f"shift must be one or more finite numbers, {unit}, not {shift!r}.")
    attrs = {} if rows is None else {"shift_rows": str(rows)}
    if not shifts.ndim:
        return shifts[None], Axis({}, {}), attrs | {"shift": float(shifts)}
    meaning = {"role": "shift", "long_name": "shift of the missing values"}
    return shifts, Axis.of("shift", shifts, meaning), attrs


def rows_to_shift(chunk: Chunk, layout: Layout) -> Array:
    """Which rows (cell, row) ``shift_rows`` chooses; by default, all."""
    marks = layout.with_role("shift")
    return chunk.variable(marks[0]) > 0 if marks else np.ones(chunk.sample_weights.shape, bool)
