"""A one-line progress report on stderr, for any call that runs long.

A thread keeps it up to date, so it moves even while Dask or a caller's learner is at work.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

PATIENCE_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


class _Report:
    def __init__(self, name: str, patience: float) -> None:
        self.status, self.passes, self.in_loop = "", 0, False
        self._name, self._patience, self._start = name, patience, time.monotonic()
        self._width, self._lock, self._over = 0, threading.Lock(), threading.Event()

    def show(self) -> None:
        with self._lock:
            seconds = time.monotonic() - self._start
            if seconds >= self._patience and not self._over.is_set():
                line = ", ".join(filter(None, [self._name, self.status, f"{seconds:.0f} s"]))
                self._width = max(self._width, len(line))
                print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)

    def keep_showing(self) -> None:
        pause = self._patience
        while not self._over.wait(pause):
            self.show()
            pause = _REFRESH_SECONDS

    def close(self) -> None:
        with self._lock:
            self._over.set()
            if self._width:
                print(file=sys.stderr, flush=True)


_REPORT = ContextVar[_Report | None]("report", default=None)


@contextmanager
def reporting(name: str, show: bool | None = None) -> Iterator[None]:
    """Report on what is done inside: always, never, or (None) once it has run long."""
    if _REPORT.get() is not None:
        yield
        return
    report = _Report(name, {True: 0.0, None: PATIENCE_SECONDS}.get(show, float("inf")))
    token = _REPORT.set(report)
    if show or show is None:
        # Python in a browser has no threads.
        with suppress(RuntimeError):
            threading.Thread(target=report.keep_showing, daemon=True).start()
    try:
        yield
    finally:
        _REPORT.reset(token)
        report.close()


def steps(total: int, label: str) -> Iterator[int]:
    """``range(total)``. The report counts the outermost loop that has several steps."""
    report = _REPORT.get()
    if report is None or report.in_loop or total < 2:
        yield from range(total)
        return
    report.in_loop = True
    try:
        for done in range(total):
            report.status = f"{label}: {done}/{total}"
            yield done
    finally:
        report.in_loop = False
    report.status = f"{label}: {total}/{total}"
    report.show()


def count_pass() -> None:
    """Note that a pass over many rows begins."""
    if (report := _REPORT.get()) is not None and not report.in_loop:
        report.passes += 1
        report.status = f"pass {report.passes} over the rows"
