"""What the caller should hear about, besides the estimate."""

from collections.abc import Hashable
from typing import NamedTuple

from pandas_cam._typing import Array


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
