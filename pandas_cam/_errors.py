"""The package's errors and warnings, and the sizes beyond which a call is refused."""

import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType
from typing import Any

# Puts a warning into the words of the library that the caller is using.
WORDING = ContextVar[Callable[[str], str]]("wording", default=str)
# A formula's coefficients, or a call's variables. Their square matrices then take 32 MB each.
MAX_TERMS = 2000
# Groups or periods; and the estimates in all of them.
MAX_CELLS, MAX_ESTIMATES = 5_000_000, 50_000_000
# The columns of a correlation matrix, each pair of which is an estimate with patterns of its own.
MAX_MATRIX = 100


class CamError(ValueError):
    """The data or the options cannot give an estimate. The message says what to change."""


class ColumnNotFoundError(CamError, KeyError):
    """A label names no column. Also a KeyError, as in pandas."""

    __str__ = ValueError.__str__


class ColumnTypeError(CamError, TypeError):
    """A column holds the wrong kind of value."""


class NotEstimableError(CamError):
    """These rows cannot give the statistic: an error for a frame, a NaN for one of its groups."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


class UnsupportedError(CamError, NotImplementedError):
    """This kind of input cannot do that."""


class CamWarning(UserWarning):
    """Something about the data deserves a look before the result is trusted."""


class MissingnessWarning(CamWarning):
    """Complete and incomplete rows differ by more than chance explains."""


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and its distance."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pandas_cam._"):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[CamWarning] = CamWarning) -> None:
    """Warn, pointing at the caller's own line."""
    warnings.warn(WORDING.get()(message), category, stacklevel=caller()[1])


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def refuse_beyond(limit: int, count: float, what: str, remedy: str) -> None:
    """``what`` has {} in the place of the count."""
    if count > limit:
        finding = what.replace("{}", f"{count:,.0f}", 1)
        raise CamError(f"{finding}, and the limit is {limit:,}. {remedy}")


class Separation(NotEstimableError):
    """Some terms predict the outcome of some rows perfectly, as in a level without any events.

    The likelihood then grows without end along one ``direction`` of the coefficients. In the limit,
    the rows whose linear predictor that moves away from a ``constant`` say nothing about the other
    directions. So the model is fitted without them.
    """

    def __init__(self, message: str, rows: int, direction: Any, constant: float = 0.0) -> None:
        super().__init__(message, rows)
        self.direction, self.constant = direction, constant
