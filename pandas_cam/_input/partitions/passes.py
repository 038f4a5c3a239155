"""One pass over a Dask DataFrame, as a tree of per-partition summaries."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import dask
import pandas as pd

from pandas_cam._numerics.summaries import Summary, add
from pandas_cam._progress import count_pass

_FAN_IN = 8
_NUMBER = ContextVar("partition", default=0)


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
    return summarise(frame._meta) if total is None else total[0]


def _unless_empty(
    summarise: Callable[[pd.DataFrame], Any], number: int, partition: pd.DataFrame
) -> Any:
    _NUMBER.set(number)
    return (summarise(partition),) if len(partition) else None


def _add_all(*summaries: Any) -> Any:
    return reduce(add, summaries)
