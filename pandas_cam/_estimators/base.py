"""What the rest of the package needs to know about a statistic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from pandas_cam._core.estimates import Estimates
from pandas_cam._core.rows import Layout, Rows
from pandas_cam._options import Options


class Axis(NamedTuple):
    """Dims of a result, and the coordinates along them as {name: (dims, values, attrs)}."""

    sizes: dict[str, int]
    coords: dict[str, tuple[Any, ...]]

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @classmethod
    def of(cls, name: str, values: Any, attrs: dict[str, Any] | None = None) -> "Axis":
        return cls({name: len(values)}, {name: ((name,), values, attrs or {})})


class Statistic(ABC):
    """One request for one statistic. A subclass supplies ``estimate``."""

    # Whether ``estimate`` takes many cells at once.
    batches = False
    # Whether its own columns must be numbers.
    numeric = True
    # Whether its outputs all share one test of the missingness.
    one_test = False
    # Whether to report progress through the cells: always, never, or (None) in a long run.
    progress: bool | None = False
    # A regression formula whose response and terms it wants among the variables.
    formula: str | None = None
    # A column without which a row is of no use.
    response: Hashable | None = None

    def __init__(self, name: str, columns: Sequence[Hashable]) -> None:
        self.name = name
        self.columns = list(columns)
        self.attrs: dict[str, Any] = {}
        # The dims of its outputs; none for a single number.
        self.axis = Axis({}, {})

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:  # noqa: B027
        """Settle what all cells share, from all the rows."""

    @abstractmethod
    def estimate(self, rows: Rows, layout: Layout, options: Options) -> Estimates: ...
