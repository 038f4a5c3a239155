"""A formula's factors on a Dataset, where each is evaluated on the dims that it has."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, UnsupportedError
from pandas_cam._input.formula.expression import Values
from pandas_cam._input.formula.factors import Evaluation, Factor
from pandas_cam._input.grid import MADE_UP_ROWS, Lookups, decoded, made_up
from pandas_cam._input.reader import Reader

_REMEDY = "ds.assign(...)"


class GridFactors:
    """Those of variables in memory are evaluated at once, and the others chunk by chunk.

    For a lazy result this travels to Dask's workers.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        variables: Mapping[Hashable, xr.Variable],
        lookups: Lookups,
        indexes: Mapping[Hashable, pd.Index],
    ) -> None:
        self.scope = {k: v for factor in factors for k, v in factor.expression.names.items()}
        # For each factor in memory, where its values lie on the grid.
        self.places: dict[Hashable, xr.Variable] = {}
        self._known: dict[Hashable, Values] = {}
        self._evaluations: dict[Hashable, Evaluation] = {}
        self._lazy: list[tuple[Factor, Values]] = []
        self._notes: list[str] = []
        lazy = any(variable.chunks is not None for variable in variables.values())
        for factor in {factor.key: factor for factor in factors}.values():
            operands = {label: variables[label] for label in factor.columns}
            labelled = xr.DataArray | xr.Dataset | xr.Variable
            if not operands or any(
                isinstance(v, labelled) and v.sizes for v in factor.expression.names.values()
            ):
                raise CamError(
                    f"The term {factor.code!r} uses data from outside this Dataset. "
                    f"Add it with {_REMEDY}, and name the variable."
                )
            label = factor.columns[0]
            if (
                factor.expression.is_column
                and label not in lookups
                and operands[label].dtype.kind in "iuf"
            ):
                self._lazy += [(factor, Values(np.zeros((0, 1))))] * lazy
            elif any(variable.chunks is not None for variable in operands.values()):
                self._lazy.append((factor, _expected(factor, operands, lookups)))
            else:
                self._evaluate(factor, operands, lookups, indexes, lazy)

    def _evaluate(
        self,
        factor: Factor,
        operands: Mapping[Hashable, xr.Variable],
        lookups: Lookups,
        indexes: Mapping[Hashable, pd.Index],
        lazy: bool,
    ) -> None:
        sizes = {
            dim: size for variable in operands.values() for dim, size in variable.sizes.items()
        }
        frame = pd.DataFrame(
            {
                k: decoded(v.set_dims(sizes).values.ravel(), lookups.get(k))
                for k, v in operands.items()
            }
        )
        if len(sizes) == 1 and (dim := next(iter(sizes))) in indexes:
            frame.index = indexes[dim]
        reader = Reader(frame)
        values, evaluation = factor.values(reader), reader.evaluations[factor.key]
        if sum(size > 1 for size in sizes.values()) > 1 and evaluation.reads_order():
            raise UnsupportedError(
                f"The term {factor.code!r} depends on the order of its values, but cannot know "
                f"along which of the dims {list(sizes)}. Compute it first, as in "
                "ds.assign(lag=ds.x.shift(time=1))."
            )
        self.places[factor.key] = xr.Variable(
            sizes, np.arange(len(frame)).reshape([*sizes.values()])
        )
        self._known[factor.key] = _portable(factor, values) if lazy else values
        self._evaluations |= {} if lazy else {factor.key: evaluation}
        self._notes += reader.notes

    def supply(self, reader: Reader, places: Mapping[Hashable, Array]) -> None:
        """Give the factors' values to the reader of a flattened grid, or of a chunk."""
        reader.factors |= {key: values.take(places[key]) for key, values in self._known.items()}
        reader.evaluations |= self._evaluations
        reader.notes += self._notes
        for factor, expected in self._lazy:
            reader.factors[factor.key] = _as_expected(factor, reader, expected)

    def make_up(self, reader: Reader) -> None:
        """Give it values of the right kind, so that no function of the caller's is run."""
        rng, rows = np.random.default_rng(0), len(reader.frame)
        for key, like in (self._known | {f.key: values for f, values in self._lazy}).items():
            # Any family takes an outcome between 0 and 1.
            numbers = rng.uniform(0.1, 0.9, (rows, like.numbers.shape[1]))
            if like.levels is not None:
                numbers = rng.integers(len(like.levels), size=(rows, 1)).astype(float)
            reader.factors[key] = replace(like, numbers=numbers, unfilled=None)


def _expected(factor: Factor, operands: Mapping[Hashable, xr.Variable], lookups: Lookups) -> Values:
    """The kind of values that a factor of lazy variables will have.

    Made-up rows can show that, and whether it reads other rows. A failure on them means nothing.
    """
    rng = np.random.default_rng(0)
    columns = {
        name: made_up(rng, variable.dtype, MADE_UP_ROWS)
        if name not in lookups
        else decoded(rng.integers(len(lookups[name]), size=MADE_UP_ROWS), lookups[name])
        for name, variable in operands.items()
    }
    frame = pd.DataFrame(columns)
    try:
        evaluation = Evaluation(factor.expression, Reader(frame))
    except CamError as error:
        if isinstance(getattr(error.__cause__, "__cause__", None), NameError):
            raise
        evaluation = None
    if evaluation is None or evaluation.result.is_missing.all():
        evaluation = Evaluation(factor.expression, Reader(frame.iloc[:0].reindex(frame.index)))
    elif evaluation.reads_other_rows():
        raise factor.refusal("Dask-backed data", _REMEDY)
    example, expression = evaluation.result.take(np.arange(0)), factor.expression
    if example.levels is not None and not example.set_by:
        if factor.role:
            raise UnsupportedError(
                f"A lazy result must know its terms before it sees the data, and the levels of "
                f"{factor.code!r} depend on them. List them, as in C(x, levels=[...]), or load "
                "that variable first."
            )
        example = Values(example.numbers)
    return _portable(
        factor, replace(example, own_missing=expression.may_fill or expression.may_empty)
    )


def _as_expected(factor: Factor, reader: Reader, expected: Values) -> Values:
    evaluated = factor.values(reader)
    if reader.evaluations[factor.key].reads_other_rows():
        raise factor.refusal("Dask-backed data", _REMEDY)
    if evaluated.is_missing.all():
        return expected.take(np.full(len(reader.frame), -1))
    is_missing, fits = evaluated.is_missing, evaluated.own_missing <= expected.own_missing
    if factor.role:
        fits &= (evaluated.levels is None) == (expected.levels is None)
        evaluated = (
            evaluated.with_levels(expected.levels) if fits and expected.levels else evaluated
        )
        fits &= (
            evaluated.numbers.shape[1] == expected.numbers.shape[1]
            and (evaluated.is_missing == is_missing).all()
        )
    if not fits:
        raise UnsupportedError(
            f"The columns, levels or missing values of {factor.code!r} depend on the data, so its "
            f"result cannot be lazy. Compute it first, with {_REMEDY}."
        )
    return replace(evaluated, own_missing=expected.own_missing)


@dataclass(frozen=True)
class _Contrast:
    """patsy's contrasts cannot be pickled, but their matrices and suffixes can."""

    reduced: tuple[Array, list[str]]
    full: tuple[Array, list[str]]

    def code_without_intercept(self, levels: Any) -> Any:
        import patsy

        return patsy.ContrastMatrix(*self.reduced)

    def code_with_intercept(self, levels: Any) -> Any:
        import patsy

        return patsy.ContrastMatrix(*self.full)


def _portable(factor: Factor, values: Values) -> Values:
    from patsy import PatsyError
    from patsy.contrasts import code_contrast_matrix

    if values.contrast is None:
        return values
    try:
        coded = [code_contrast_matrix(full, values.levels, values.contrast) for full in (0, 1)]
    except PatsyError as error:
        raise factor.expression.failure(error) from error
    return replace(values, contrast=_Contrast(*((c.matrix, c.column_suffixes) for c in coded)))
