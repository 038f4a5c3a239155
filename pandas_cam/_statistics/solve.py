"""The root of the caller's own estimating equations."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis, coordinate
from pandas_cam._contract import AnyColumn, Columns, CompleteRows, Equation
from pandas_cam._errors import CamError
from pandas_cam._options import as_numbers


class Solve(Equation):
    tested = True

    def __init__(self, psi: Callable[..., Any], columns: Sequence[Hashable], start: Any) -> None:
        super().__init__("solve", map(AnyColumn, columns))
        if not callable(psi):
            raise CamError(f"psi must be a function of the rows and the parameters, not {psi!r}.")
        start = pd.Series(start) if isinstance(start, Mapping) else start
        self._psi, self._start = psi, np.atleast_1d(as_numbers(start))
        if not np.isfinite(self._start).all():
            raise CamError(
                "start must hold a finite number for each parameter, as a list, a dict or a "
                f"Series, and not {start!r}."
            )
        names = start.index if isinstance(start, pd.Series) else range(len(self._start))
        self.axis, self.parameters = Axis.of("term", coordinate(names)), len(self._start)

    def start(self, complete: CompleteRows) -> Array:
        return self._start

    def psi(self, rows: Columns, theta: Array) -> Array:
        size, parts = len(next(iter(rows.values()))), self._psi(rows, theta.copy())
        try:
            if len(theta) == 1 and np.ndim(parts) == 1 and len(parts) == size:
                parts = [parts]
            elif isinstance(parts, pd.DataFrame):
                parts = parts.to_numpy().T
            values = np.array([np.broadcast_to(np.asarray(each, float), size) for each in parts])
        except (TypeError, ValueError):
            values = np.zeros(0)
        if len(values) != len(theta):
            raise CamError(
                f"psi must return one array for each of the {len(theta)} values in start, with a "
                f"number for each of the {size} rows. Return a list of those, or an array of shape "
                f"({len(theta)}, {size})."
            )
        return values
