"""Name the wild values in the columns' own terms."""

from collections.abc import Hashable

import numpy as np

from pandas_cam._errors import listing
from pandas_cam._input.columns import restore_dtype
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options
from pandas_cam._outcome_model.wild import Finding

_SHOWN = 3


def wild_notes(
    wild: dict[Hashable, Finding], reader: Reader, own: list[Hashable], options: Options
) -> list[str]:
    if not wild:
        return []
    parts = [_describe(label, wild[label], reader) for label in list(wild)[:_SHOWN]]
    if more := list(wild)[_SHOWN:]:
        parts.append(f"The same goes for {listing(more)}.")
    if not options.guarded or wild.keys() <= set(own):
        parts.append("Such a value can decide the estimate.")
    else:
        parts.append("In a helper, such a value counts as the nearest of the others.")
    return [" ".join([*parts, "If it is an error or a code, make it a gap."])]


def _describe(label: Hashable, found: Finding, reader: Reader) -> str:
    kind = restore_dtype(reader.series(label)).dtype.kind

    def shown(value: float, digits: int) -> str:
        if kind == "M":
            return str(np.datetime_as_string(np.datetime64(round(value), "s"), unit="auto"))
        return f"{value:.{digits}g}" + " seconds" * (kind == "m")

    others = found.number - len(found.extremes)
    return (
        f"Column {label!r} has the value {' and '.join(shown(v, 12) for v in found.extremes)}"
        + f" (and {others} more that far out)" * bool(others)
        + f", where the others lie between {shown(found.low, 6)} and {shown(found.high, 6)}."
    )
