"""One factor of a formula: its values as statsmodels has them, and its gaps."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pandas_cam._errors import CamError, UnsupportedError
from pandas_cam._input.columns import MAX_LEVELS
from pandas_cam._input.evaluation import Evaluation
from pandas_cam._input.expression import Expression, is_data
from pandas_cam._input.factor_values import Values
from pandas_cam._input.reader import Reader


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
        found, expression, refused = evaluation.found, self.expression, self._refused(reader)
        if expression.is_column and found.levels is None:
            return found
        if evaluation.overflowed:
            reader.notes.append(
                f"The integers in {self.code!r} overflow, so it was computed in floats. "
                "Convert the columns with astype(float) to confirm that."
            )
        lost = found.gaps & ~evaluation.gaps(self.columns)
        outside = any(is_data(v) and len(v) == len(lost) for v in expression.names.values())
        meant = expression.may_empty or outside
        moves = bool(lost.any()) and not meant and evaluation.reads_order()
        unfilled = evaluation.gaps(() if moves else expression.required)
        unfilled = (unfilled | evaluation.compared_gaps()) & ~found.gaps
        if unfilled.any():
            numbers = np.where(unfilled[:, None], np.nan, found.numbers)
            found = replace(found, numbers=numbers, unfilled=unfilled)
        if np.isinf(found.numbers).any() or (lost.any() and not (meant or moves)):
            raise CamError(
                f"The term {self.code!r} in {expression.source} is NaN or infinite for some "
                "observed values. Change the term, or make those values gaps."
            )
        own = not self.columns or (found.gaps != evaluation.gaps(self.columns)).any()
        return replace(self._without_unused(found), own_gaps=bool(own or refused))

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

    def _without_unused(self, found: Values) -> Values:
        import patsy

        if found.levels is None or found.set_by == "formula":
            return found
        kept = np.bincount(found.codes + 1, minlength=len(found.levels) + 1)[1:] > 0
        if not kept.any():
            return Values(found.numbers)
        if self.role == "term" and found.set_by and len(kept) <= MAX_LEVELS:
            # statsmodels gives an unused category a term. As a reference it would spoil the rest.
            if found.contrast is None:
                kept[kept.argmax() :] = True
            elif isinstance(found.contrast, patsy.Treatment):
                kept[0 if found.contrast.reference is not None else kept.argmax() :] = True
        return found if kept.all() else found.with_levels(list(compress(found.levels, kept)))
