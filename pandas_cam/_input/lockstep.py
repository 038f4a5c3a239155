"""Let many tasks share their passes over the data.

Each task is plain code that asks for one pass after another. It runs in a thread that stops at
each request, and the requests of all the tasks are served together. Only one thread runs at a time.

So no task may ask while it holds a lock, as a ``cached_property`` does in Python 3.11.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from contextvars import copy_context
from itertools import islice
from queue import SimpleQueue
from typing import Any

# Further tasks wait for their turn.
_MAX_THREADS = 1024

# Takes some requests to their answers.
Serve = Callable[[list[Any]], Sequence[Any]]


class _Cancelled(BaseException):
    """Another task, or a pass, has failed."""


class _Task(threading.Thread):
    def __init__(self, work: Callable[[Any], Any], item: Any) -> None:
        super().__init__(daemon=True)
        self._work, self._item, self._variables = work, item, copy_context()
        self._answers, self._questions = SimpleQueue[Any](), SimpleQueue[Any]()
        # What it waits for; None once it has its result.
        self.requests: list[Any] | None = None
        self.result: Any = None

    def run(self) -> None:
        try:
            self.result = self._variables.run(self._work, self._item)
        except BaseException as error:
            self._questions.put(error)
        else:
            self._questions.put(None)

    def ask(self, requests: list[Any]) -> Sequence[Any]:
        self._questions.put(requests)
        if (answers := self._answers.get()) is None:
            raise _Cancelled
        return answers

    def advance(self, answers: list[Any] | None) -> None:
        """Let it run until it asks again, or ends. No ``answers`` start it, or else cancel it."""
        if self.ident is None:
            self.start()
        else:
            self._answers.put(answers)
        self.requests, question = None, self._questions.get()
        if isinstance(question, BaseException):
            raise question
        self.requests = question


def ask(serve: Serve, requests: list[Any]) -> Sequence[Any]:
    """The answers: at once, or inside a task, when all its fellows have asked too."""
    task = threading.current_thread()
    return task.ask(requests) if isinstance(task, _Task) else serve(requests)


def together(serve: Serve, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The results of ``work`` on each item."""
    results, left = [], iter(items)
    while wave := list(islice(left, max(_MAX_THREADS - threading.active_count(), 1))):
        if len(wave) == 1:
            results.append(work(wave[0]))
        else:
            results += _in_step(serve, [_Task(work, item) for item in wave])
    return results


def _in_step(serve: Serve, tasks: list[_Task]) -> list[Any]:
    try:
        for task in tasks:
            task.advance(None)
        while waiting := [(task, task.requests) for task in tasks if task.requests is not None]:
            answers = iter(ask(serve, [each for _, requests in waiting for each in requests]))
            for task, requests in waiting:
                task.advance(list(islice(answers, len(requests))))
    finally:
        for task in tasks:
            with suppress(_Cancelled):
                while task.requests is not None:
                    task.advance(None)
    return [task.result for task in tasks]
