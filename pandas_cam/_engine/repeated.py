"""Many passes over the same few arrays, as an iteration makes them."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

from pandas_cam._engine.rows import Chunk, Rows, add
from pandas_cam._engine.table import Table
from pandas_cam._typing import Array

# So many bytes are always worth keeping.
_SMALL = 2**22


class Repeated:
    """Keeps what it has prepared, until that is as large as the columns themselves."""

    def __init__(
        self, rows: Rows, prepare: Callable[[Chunk], Iterable[tuple[Array, ...] | None]]
    ) -> None:
        """``prepare`` gives the arrays for each piece of a chunk, or None for one of no use."""
        self._rows, self._prepare = rows, prepare
        self._kept: dict[int | None, list[Any]] = {}
        self._room = _SMALL
        if isinstance(rows, Table):
            self._room = max(8 * len(rows) * len(rows.layout.labels), _SMALL)

    def total(self, summarise: Callable[..., Any]) -> Any:
        prepare = self._remembered if self._rows.in_memory else self._prepare

        def of(chunk: Chunk) -> Any:
            return reduce(add, (summarise(*arrays) for arrays in prepare(chunk) if arrays), None)

        return self._rows.total(of)

    def _remembered(self, chunk: Chunk) -> list[Any]:
        if (found := self._kept.get(chunk.span.start)) is None:
            found = [arrays for arrays in self._prepare(chunk) if arrays]
            if self._room > 0:
                self._kept[chunk.span.start] = found
                self._room -= sum(array.nbytes for arrays in found for array in arrays)
        return found
