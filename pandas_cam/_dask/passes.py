"""One pass over a Dask DataFrame, as a tree of per-partition summaries.

A task is plain code that asks for one pass after another. It runs until it asks for one that has
not been made, and is then stopped. One pass serves the requests of all the tasks, and each runs
again from its start, with the answers so far. So a task must ask the same questions in each run.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from copy import deepcopy
from functools import partial, reduce
from itertools import chain, islice
from typing import Any

import dask
import pandas as pd

from pandas_cam._progress import count_pass
from pandas_cam._summaries import Summary, add

_FAN_IN = 8
_NUMBER = ContextVar("partition", default=0)
# Further tasks wait for their turn, which bounds the answers that are kept.
_MAX_TASKS = 1024

# Makes one pass, which takes some requests to their answers.
Serve = Callable[[list[Any]], Sequence[Any]]

# The answers that the running task has yet to read.
_ANSWERS = ContextVar[Iterator[Sequence[Any]] | None]("answers", default=None)


def empty_like(frame: Any) -> pd.DataFrame:
    """A pandas frame without rows that has a Dask frame's columns and dtypes."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def partition_number() -> int:
    """That of the partition which is being summarised."""
    return _NUMBER.get()


def reduce_partitions(frame: Any, summarise: Callable[[pd.DataFrame], Summary]) -> Summary:
    """Summaries merge in a fixed order, so a rerun gives the same digits."""
    count_pass()
    function = dask.delayed(partial(_unless_empty, summarise))
    parts = [function(*numbered) for numbered in enumerate(frame.to_delayed())]
    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_add_all)(*group) for group in groups]
    total = parts[0].compute()
    return summarise(empty_like(frame)) if total is None else total[0]


def _unless_empty(
    summarise: Callable[[pd.DataFrame], Any], number: int, partition: pd.DataFrame
) -> Any:
    _NUMBER.set(number)
    return (summarise(partition),) if len(partition) else None


def _add_all(*summaries: Any) -> Any:
    return reduce(add, summaries)


class _Unanswered(BaseException):
    """Stops a task. No ``except Exception`` inside it may catch this."""

    def __init__(self, requests: list[Any]) -> None:
        self.requests = requests


def ask(serve: Serve, requests: list[Any]) -> Sequence[Any]:
    """The answers: from a pass of their own or, inside a task, from one that it shares."""
    if (known := _ANSWERS.get()) is None:
        return serve(requests)
    if (answers := next(known, None)) is None:
        raise _Unanswered(requests)
    # The task may change what it is given, and its next run must get the same.
    return deepcopy(answers)


def together(serve: Serve, task: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The results of the ``task`` on each item."""
    results, left = [], iter(items)
    while wave := list(islice(left, _MAX_TASKS)):
        results += _in_step(serve, task, wave) if len(wave) > 1 else [task(wave[0])]
    return results


def _in_step(serve: Serve, task: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    results: list[Any] = [None] * len(items)
    unfinished: dict[int, list[Sequence[Any]]] = {i: [] for i in range(len(items))}
    while True:
        requests = {}
        for i, answers in list(unfinished.items()):
            token = _ANSWERS.set(iter(answers))
            try:
                results[i] = task(items[i])
                del unfinished[i]
            except _Unanswered as stopped:
                requests[i] = stopped.requests
            finally:
                _ANSWERS.reset(token)
        if not requests:
            return results
        served = iter(ask(serve, list(chain(*requests.values()))))
        for i, asked in requests.items():
            unfinished[i].append(list(islice(served, len(asked))))
