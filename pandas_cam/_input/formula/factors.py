"""One factor of a formula: its values as statsmodels has them, and its missing values."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pandas_cam._errors import CamError, UnsupportedError
from pandas_cam._input.columns.encoding import MAX_LEVELS
from pandas_cam._input.columns.reader import Reader
from pandas_cam._input.formula.evaluation import Evaluation
from pandas_cam._input.formula.expression import Expression, Values, is_data


class Factor:
    """``role`` is "outcome" or "term" in the caller's regression, and else empty."""

    def __init__(self, expression: Expression, role: str) -> None:
        self.expression, self.role = expression, role
        self.code, self.columns = expression.code, expression.columns
        self.key = self.code, role

    def values(self, reader: Reader) -> Values:
        """Worked out once for each reader."""
        if self.key not in reader.factors:
            evaluation = Evaluation(self.expression, reader)
            reader.factors[self.key] = self._settled(evaluation, reader)
            reader.evaluations[self.key] = evaluation
        return reader.factors[self.key]

    def refusal(self, container: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(
            f"On {container} a formula's terms must depend on one row alone, and {self.code!r} "
            "reads other rows, as center(), shift() and bs() without fixed knots do. "
            f"Compute it first, with {remedy}."
        )

    def _settled(self, evaluation: Evaluation, reader: Reader) -> Values:
        values, expression, refused = evaluation.result, self.expression, self._refused(reader)
        if expression.is_column and values.levels is None:
            return values
        if evaluation.overflowed:
            reader.notes.append(
                f"The integers in {self.code!r} overflow, so it was computed in floats. "
                "Convert the columns with astype(float) to confirm that."
            )
        lost = values.is_missing & ~evaluation.is_missing(self.columns)
        outside = any(is_data(v) and len(v) == len(lost) for v in expression.names.values())
        meant = expression.may_empty or outside
        moves = bool(lost.any()) and not meant and evaluation.reads_order()
        unfilled = evaluation.is_missing(() if moves else expression.required)
        unfilled = (unfilled | evaluation.compared_missing()) & ~values.is_missing
        if unfilled.any():
            numbers = np.where(unfilled[:, None], np.nan, values.numbers)
            values = replace(values, numbers=numbers, unfilled=unfilled)
        if np.isinf(values.numbers).any() or (lost.any() and not (meant or moves)):
            raise CamError(
                f"The term {self.code!r} in {expression.source} is NaN or infinite for some "
                "observed values. Change the term, or replace those values with NaN."
            )
        differs = (
            not self.columns or (values.is_missing != evaluation.is_missing(self.columns)).any()
        )
        return replace(self._without_unused(values), own_missing=bool(differs or refused))

    def _refused(self, reader: Reader) -> bool:
        """Whether it makes something of a column that is no use as it is, such as names."""
        try:
            for label in self.columns:
                reader.column(label)
        except CamError:
            if self.expression.is_column:
                raise
            return True
        return False

    def _without_unused(self, values: Values) -> Values:
        import patsy

        if values.levels is None or values.set_by == "formula":
            return values
        kept = np.bincount(values.codes + 1, minlength=len(values.levels) + 1)[1:] > 0
        if not kept.any():
            return Values(values.numbers)
        if self.role == "term" and values.set_by and len(kept) <= MAX_LEVELS:
            # statsmodels gives an unused category a term. As a reference it would spoil the rest.
            if values.contrast is None:
                kept[kept.argmax() :] = True
            elif isinstance(values.contrast, patsy.Treatment):
                kept[0 if values.contrast.reference is not None else kept.argmax() :] = True
        return values if kept.all() else values.with_levels(list(compress(values.levels, kept)))
