"""A one-line progress report for long loops."""

import sys
import time
from collections.abc import Iterator

PATIENCE_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


def steps(total: int, label: str, show: bool | None = None) -> Iterator[int]:
    """``range(total)``, reported on stderr: always, never, or (None) once it has run long."""
    due = time.monotonic() + (0.0 if show else PATIENCE_SECONDS)
    shown = False
    for done in range(total):
        if show is not False and time.monotonic() >= due:
            print(f"\r{label}: {done}/{total}", end="", file=sys.stderr, flush=True)
            shown, due = True, time.monotonic() + _REFRESH_SECONDS
        yield done
    if shown:
        print(f"\r{label}: {total}/{total}", file=sys.stderr, flush=True)
