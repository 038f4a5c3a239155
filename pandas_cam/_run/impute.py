"""Multiple imputations of a frame, which are *proper*: each has a model of its own."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._errors import CamError, listing, warn
from pandas_cam._input.encoding import Column, present
from pandas_cam._input.reader import Reader, as_labels
from pandas_cam._options import parse_options
from pandas_cam._outcome_model.scores import Margin, ScoresModel
from pandas_cam._progress import reporting, steps
from pandas_cam._run.auxiliary import usable_columns
from pandas_cam._run.imputation import refuse_strangers


def impute(frame: pd.DataFrame, columns: Any, aux: Any, m: int | None, seed: Any) -> pd.DataFrame:
    if m is not None and (isinstance(m, bool) or not isinstance(m, Integral) or m < 1):
        raise CamError(f"m must be the number of imputations, such as 10, not {m!r}.")
    reader, rng = Reader(frame), np.random.default_rng(parse_options({"seed": seed}).seed)
    wanted, helpers = _choose(reader, columns, aux)
    used = [reader.column(label) for label in [*wanted, *helpers]]
    for note in dict.fromkeys(note for column in used for note in column.notes):
        warn(note)
    if not wanted:
        return _stacked([frame.copy()] * (m or 1), m)
    seen = np.array([present(column) for column in used[: len(wanted)]])
    refuse_strangers(seen, wanted, needed=2)
    margins = [Margin(np.asarray(c.values[:], float), _is_nominal(reader, c)) for c in used]
    model, frames = ScoresModel(margins, np.ones(len(frame))), []
    with reporting("impute"):
        for _ in steps(m or 1, "imputations"):
            frames.append(frame.copy())
            for label, donors in zip(wanted, model.matched(rng), strict=False):
                values = reader.series(label).iloc[donors].set_axis(frame.index)
                frames[-1].isetitem(reader.position(label), values)
    return _stacked(frames, m)


def _choose(reader: Reader, columns: Any, aux: Any) -> tuple[list[Hashable], list[Hashable]]:
    """The columns that have something to fill, and the others that help."""
    labels = reader.frame.columns
    usable, reasons = usable_columns(reader, ()) if columns is None or aux is ... else ([], {})
    wanted = usable if columns is None else as_labels(columns, labels)
    helpers = [*wanted, *(usable if aux is ... else as_labels(aux, labels))]
    seen = {label: present(reader.column(label)) for label in helpers}
    wanted = [label for label in dict.fromkeys(wanted) if not seen[label].all()]
    lacking = [
        label for i, label in enumerate(labels) if label in reasons and not reader.observed(i).all()
    ]
    if lacking and columns is None:
        warn(
            f"Not filled: {listing(lacking, 20)}. {' '.join(reasons[label] for label in lacking)} "
            "Name the columns that you want to choose for yourself."
        )
    return wanted, [label for label in seen if label not in wanted and seen[label].any()]


def _is_nominal(reader: Reader, column: Column) -> bool:
    """Ordered categories are a short scale."""
    ordered = getattr(reader.series(column.label).dtype, "ordered", False)
    return column.kind == "category" and not ordered


def _stacked(frames: Sequence[pd.DataFrame], m: int | None) -> pd.DataFrame:
    return frames[0] if m is None else pd.concat(frames, keys=range(m), names=["imputation"])
