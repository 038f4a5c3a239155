"""What the rest of the package needs to know about a statistic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from pandas_cam._cam.complete_cases import estimate_and_compare
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.plan import Plan
from pandas_cam._cam.planning import make_plan
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.names import Axis
from pandas_cam._engine.rows import Rows
from pandas_cam._engine.table import Table
from pandas_cam._options import Options
from pandas_cam._typing import Array


class Statistic(ABC):
    """One request for one statistic. A subclass supplies ``estimate``."""

    # The rows that make up one of its terms, and the complete rows that it needs.
    order, needed = 1, 2
    # Whether ``estimate`` takes many cells at once.
    batches = False
    # The most rows in such a cell. With any limit, it needs all of a batch's rows at once.
    batch_rows = math.inf
    # Whether sums over blocks of rows are all that it needs, so that it runs on Dask.
    streams = False
    # Whether its controls can be averaged over many patterns of its own columns.
    pools = False
    # Whether a prediction of its one column is all that it needs of very many helpers.
    merges_helpers = False
    # Whether its own columns must be numbers.
    numeric = True
    # Whether the dims of its result depend on the data.
    shaped_by_data = False
    # Whether it hands the caller's own values to a function.
    reads_frame = False
    # Whether its outputs are points that share one test of the missingness, and no covariance.
    is_curve = False
    # Whether it grows with the rows, so that even those that observe nothing count.
    is_total = False
    # What it gives besides the usual fields.
    more_fields: tuple[str, ...] = ()
    # Whether to report progress: always, never, or (None) in a long run.
    progress: bool | None = None
    # A regression formula whose response and terms it wants among the variables.
    formula: str | None = None
    # Rows at which it wants that formula's terms, for predictions.
    at: Any = None
    # Whether that formula's outcome may be the successes and the failures.
    takes_trials = False
    # Whether it wants an indicator for each level of its column among the variables.
    counts_levels = False
    # A column without which a row gives no contrast.
    response: Hashable | None = None

    def __init__(self, name: str, columns: Sequence[Hashable]) -> None:
        self.name = name
        self.columns = list(columns)
        self.attrs: dict[str, Any] = {}
        # The columns that give its formula an "offset" and an "exposure".
        self.offsets: dict[str, Hashable] = {}
        # The dims of its outputs; none for a single number.
        self.axis = Axis({}, {})

    def unit(self, units: list[str]) -> str:
        """The estimate's unit, given those of its columns. Empty if it has none, or is unknown."""
        return ""

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:  # noqa: B027
        """Settle what all cells share, from all the rows."""

    def preview(self, cells: Iterable[Table], options: Options) -> None:  # noqa: B027
        """Settle what depends on each of several cells, before any is estimated."""

    def limits(self) -> dict[Hashable, tuple[float, float]]:
        """The least and the most that the caller has declared for some columns."""
        return {}

    def predict_at(self, terms: Array, axis: Axis, offset: Array) -> None:
        """Take the formula's terms (point, term) and offset at the rows of ``at``."""
        raise NotImplementedError

    def count(self, levels: Sequence[Any]) -> None:
        """Take the levels of a statistic that ``counts_levels``."""
        raise NotImplementedError

    def run(self, rows: Rows, layout: Layout, options: Options) -> Estimates:
        plan = make_plan(rows, layout, options, self.order, self.needed, self.pools)
        return estimate_and_compare(plan, self.estimate)

    @abstractmethod
    def estimate(self, plan: Plan) -> Estimates: ...


def unit_product(units: list[str], powers: list[int]) -> str:
    """Units multiplied together, in the notation of the CF conventions."""
    factors = [unit if unit.isalpha() else f"({unit})" for unit in units]
    written = (f if p == 1 else f"{f}^{p}" for f, p in zip(factors, powers, strict=True))
    return " ".join(written) if all(units) else ""
