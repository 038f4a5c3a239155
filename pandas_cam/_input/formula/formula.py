"""The caller's formula: its factors, each evaluated once, and its terms, coded together."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._errors import (
    MAX_TERMS,
    CamError,
    ColumnNotFoundError,
    NotEstimableError,
    caller,
    listing,
    refuse_beyond,
)
from pandas_cam._input.formula.expression import Expression, Values
from pandas_cam._input.formula.factors import Factor, operand
from pandas_cam._input.reader import Reader

_REMEDY = "Leave out any identifier, merge rare levels, or use fewer interactions."
# An outcome with more levels is a measurement.
_MOST_CLASSES = 50


class DesignColumn(NamedTuple):
    name: str
    needs: list[Hashable]
    values: Array
    # The columns that its factors read.
    reads: Sequence[Hashable] = ()


@lru_cache(maxsize=32)
def _parse(code: str) -> tuple[list[tuple[str, ...]], ...]:
    """The terms of either side, each as the code of its factors."""
    import patsy

    check_terms(code)
    parsed = patsy.ModelDesc.from_formula(code)
    return tuple(
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )


def _callers_names() -> dict[str, Any]:
    import patsy.builtins

    frame = caller()[0]
    known = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return {"np": np, "pd": pd} | known | frame.f_globals | dict(frame.f_locals)


class Formula:
    """``argument`` is "formula" for a regression, or else an option that takes a right side."""

    def __init__(
        self,
        code: str,
        reader: Reader,
        argument: str,
        two_sided: bool = False,
        stratified: bool = False,
    ) -> None:
        import patsy

        self._source = f"{argument}={code!r}"
        scope = _callers_names() if reader.scope is None else reader.scope
        scope = {**scope, "strata": _combinations} if stratified else scope

        def factors(terms: list[tuple[str, ...]], role: str) -> dict[str, Factor]:
            codes = dict.fromkeys(code for term in terms for code in term)
            expressions = (
                Expression(code, self._source, reader.frame.columns, scope) for code in codes
            )
            return {each.code: Factor(each, role) for each in expressions}

        try:
            self._response, self._terms = _parse(code)
            self._left = factors(self._response, "outcome")
            self._right = factors(self._terms, "term" * (argument == "formula"))
        except (patsy.PatsyError, SyntaxError) as error:
            raise CamError(
                f"Cannot read {self._source} as a formula: {str(error).splitlines()[0]}. "
                'Write a column with an unusual name as Q("my column").'
            ) from None
        if two_sided and not (self._response and all(self._response) and self._terms):
            raise self._not_one_outcome()
        if self._response and not two_sided:
            raise CamError(f"{self._source} must be a right side alone. Remove the part before ~.")
        self._strata = [c for c in self._right if stratified and c.startswith("strata(")]
        if any(len(term) > 1 and set(term) & set(self._strata) for term in self._terms):
            raise CamError(
                f"In {self._source}, strata() must stand alone. Multiply by C() instead."
            )
        self._terms = [term for term in self._terms if not set(term) & set(self._strata)]
        self.factors = [*self._left.values(), *self._right.values()]
        self.columns, self.predictors = _read_by(self.factors), _read_by(self._right.values())
        for label in self.columns:
            self._check_dots(code, label, reader)
            reader.position(label)
        self.reserve(reader)

    def _check_dots(self, code: str, label: Hashable, reader: Reader) -> None:
        """Python cuts a name such as Solar.R or body-mass short."""
        if label in reader.frame.columns:
            return
        for name in reader.frame.columns:
            unusual = isinstance(name, str) and not name.isidentifier()
            if unusual and name in code and label in re.split(r"\W", name):
                raise ColumnNotFoundError(
                    f"No column {label!r}: {self._source} splits the name {name!r}. "
                    f'Write it as Q("{name}").'
                )

    def reserve(self, reader: Reader) -> None:
        """Hold places for the factors that may become columns, so that their order is fixed."""
        for factor in self.factors:
            if not factor.expression.is_column:
                reader.reserve(factor.code)

    def _not_one_outcome(self) -> CamError:
        return CamError(
            f"{self._source} needs one outcome and some terms, as in 'y ~ x + z'. Only a binomial "
            "glm takes two, the successes and the failures."
        )

    def needs(self, reader: Reader, factors: Iterable[Factor] | None = None) -> list[Hashable]:
        """The columns whose missing values are those of the factors.

        A factor with missing values of its own, such as a lag, joins the reader as a column.
        """
        labels: list[Hashable] = []
        for factor in self.factors if factors is None else factors:
            values = factor.values(reader)
            labels += [_added(factor, values, reader)] if values.own_missing else factor.columns
        return list(dict.fromkeys(labels))

    def design(
        self, reader: Reader, intercept: bool = False, at: pd.DataFrame | None = None
    ) -> list[DesignColumn]:
        """The right side's columns, as in statsmodels, with NaN where a term has a missing value.

        With ``at``, they are for those rows, coded as the reader's rows are.
        """
        terms, values = list(dict.fromkeys([()] * intercept + self._terms)), {}
        for code, factor in self._right.items() if at is not None else ():
            like = factor.values(reader)
            values[code] = reader.evaluations[factor.key].at(at, like)
        return self._columns(reader, terms, self._right, values, None if at is None else len(at))

    def design_with(self, reader: Reader, setting: Mapping[Hashable, Any]) -> list[DesignColumn]:
        """The same for the reader's rows, with each column of the ``setting`` at its one value."""
        values = {}
        for code, factor in self._right.items():
            if not (fixed := [label for label in factor.columns if label in setting]):
                continue
            like, others = factor.values(reader), [c for c in factor.columns if c not in setting]
            evaluation = reader.evaluations[factor.key]
            seen = np.ones(len(reader.frame), bool)
            for label in others:
                seen &= operand(reader, label).notna().to_numpy()
            # A factor of the set columns alone is the same in all rows.
            rows = np.flatnonzero(seen) if others else np.zeros(1, int)
            points = reader.select(others).iloc[rows].reset_index(drop=True)
            for label in fixed:
                points[label] = pd.Series([setting[label]]).repeat(len(rows)).array
            places = np.where(seen, seen.cumsum() - 1, -1) if others else rows.repeat(len(seen))
            values[code] = evaluation.at(points, like).take(places)
        return self._columns(reader, self._terms, self._right, values)

    def outcome(
        self, reader: Reader, two_levels: bool, two_counts: bool
    ) -> tuple[list[DesignColumn], str | None]:
        """One column or ``two_counts``; and of a boolean or ``two_levels``, the one that is 1."""
        name, factors = " + ".join(map(":".join, self._response)), self._left
        levels = [v.levels for f in factors.values() if (v := f.values(reader)).levels is not None]
        if not levels:
            columns = self._columns(reader, self._response, factors)
            if len(columns) > 1 + two_counts:
                raise self._not_one_outcome()
            return columns, None
        if len(factors) > 1:
            raise self._not_one_outcome()
        shown = list(map(str, levels[0]))
        if len(shown) == 2 and (two_levels or shown[1] == "True"):
            values = factors[name].values(reader).numbers[:, 0]
            return [DesignColumn(name, self.needs(reader, [factors[name]]), values)], shown[1]
        raise CamError(
            f"The outcome {name!r} in {self._source} has the levels {listing(shown)}, but must be "
            f"numeric or boolean{', or have two levels' * two_levels}. Convert it with "
            "pd.to_numeric, compare it with one category, or see proportions."
        )

    def classes(self, reader: Reader, ordered: bool) -> tuple[list[Any], list[DesignColumn]]:
        """The outcome's levels, and an indicator of each."""
        factor, *others = self._left.values()
        values = factor.values(reader)
        if others or values.numbers.shape[1] > 1:
            raise self._not_one_outcome()
        (numbers,), name = values.numbers.T, factor.code
        codes = np.unique(numbers[~values.is_missing])
        whole = codes if (codes % 1).any() else codes.astype(int)
        levels = [code if values.levels is None else values.levels[code] for code in whole.tolist()]
        if not 1 < len(levels) <= _MOST_CLASSES:
            raise NotEstimableError(
                f"The outcome {name!r} has {len(levels)} level(s), and needs 2 to {_MOST_CLASSES}. "
                "Group any others, as pd.cut does."
            )
        if ordered and not values.set_by and isinstance(levels[0], str):
            raise CamError(
                f"The outcome {name!r} is text, so the order of {listing(levels)} is unknown. Give "
                "it with pd.Categorical(values, categories=[...], ordered=True)."
            )
        needs = self.needs(reader, [factor])
        return levels, [
            DesignColumn(f"{name}={level}", needs, (numbers == code) + 0 * numbers)
            for level, code in zip(levels, codes, strict=True)
        ]

    def strata(self, reader: Reader) -> list[DesignColumn]:
        if not (factors := [self._right[code] for code in self._strata]):
            return []
        codes = _combinations(*(factor.values(reader).numbers[:, 0] for factor in factors))
        return [DesignColumn("stratum", self.needs(reader, factors), codes)]

    def in_seconds(self, reader: Reader) -> list[str]:
        return [factor.code for factor in self.factors if factor.values(reader).in_seconds]

    def notes(self, reader: Reader) -> list[str]:
        """Where a regression means something else than its reader may think."""
        notes = []
        if timed := self.in_seconds(reader):
            notes.append(
                f"In {self._source}, {listing(timed)} counts in seconds, and a date in seconds "
                "since 1970. For another unit use .dt.year or .dt.days, and for a level for each "
                "date, C()."
            )
        # Rows that statsmodels would use, and that are incomplete here.
        kept = np.ones(len(reader.frame), bool)
        by_factor = {factor: factor.values(reader) for factor in self.factors}
        doubtful = {
            f: v.unfilled
            for f, v in by_factor.items()
            if v.unfilled is not None and f.role == "term"
        }
        for factor, values in by_factor.items() if doubtful else ():
            kept &= ~values.is_missing | doubtful.get(factor, False)
        if codes := [factor.code for factor, rows in doubtful.items() if (rows & kept).any()]:
            notes.append(
                f"In {self._source}, {listing(codes)} stays missing where what it reads is "
                "missing, but statsmodels would make up a value, as if NaN > 0 were False. To "
                "confirm the missing values write I(x > 0).where(x.notna()), or else fill them "
                "with x.fillna()."
            )
        return notes

    def _columns(
        self,
        reader: Reader,
        terms: Sequence[tuple[str, ...]],
        factors: Mapping[str, Factor],
        changed: Mapping[str, Values] | None = None,
        rows: int | None = None,
    ) -> list[DesignColumn]:
        """Coded for the reader's rows, but with the ``changed`` factors' values on so many."""
        values = {code: factor.values(reader) for code, factor in factors.items()}
        check_columns(terms, values)
        info, rows = self._coding(terms, values), len(reader.frame) if rows is None else rows
        values |= changed or {}
        names, design = iter(info.column_names), []
        for part in (part for parts in info.term_codings.values() for part in parts):
            columns = [np.broadcast_to(1.0, rows)]
            for count, factor in enumerate(part.factors):
                of_factor = values[factor.name()]
                new = of_factor.numbers.T
                if factor in part.contrast_matrices:
                    matrix = part.contrast_matrices[factor].matrix
                    new = np.vstack([matrix, np.full(matrix.shape[1], np.nan)]).T[
                        :, of_factor.codes
                    ]
                # The first factor's columns change fastest.
                with np.errstate(all="ignore"):
                    columns = [old * each if count else each for each in new for old in columns]
            own = [factors[factor.name()] for factor in part.factors]
            needs, reads = self.needs(reader, own), _read_by(own)
            design += [DesignColumn(next(names), needs, column, reads) for column in columns]
            if len(part.factors) > 1 and any(np.isinf(column).any() for column in columns):
                raise CamError(f"The term {design[-1].name!r} overflows. Scale its columns down.")
        return design

    def _coding(self, terms: Sequence[tuple[str, ...]], values: Mapping[str, Values]) -> Any:
        """patsy's order, contrasts and names. It needs the factors' kinds, and no rows."""
        import patsy
        from patsy.builtins import C

        lookups = {code: patsy.LookupFactor(code) for code in values}
        empty = {
            code: each.numbers[:0] if each.levels is None else C([], each.contrast, each.levels)
            for code, each in values.items()
        }
        listed = [patsy.Term([lookups[code] for code in term]) for term in terms]
        try:
            return patsy.design_matrix_builders(
                [listed], lambda: iter([empty]), patsy.EvalEnvironment([])
            )[0]
        except (patsy.PatsyError, ValueError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise CamError(f"Cannot evaluate the contrasts in {self._source}: {reason}") from error


def _combinations(*columns: Any) -> Array:
    """A number for each combination of values, or NaN where one is missing."""
    keys = pd.DataFrame(dict(enumerate(columns)))
    return keys.groupby(list(keys), observed=True).ngroup().to_numpy(float)


def _read_by(factors: Iterable[Factor]) -> list[Hashable]:
    return list(dict.fromkeys(label for factor in factors for label in factor.columns))


def _added(factor: Factor, values: Values, reader: Reader) -> Hashable:
    label = reader.reserve(factor.code)
    if reader.added[label] is None:
        data = values.numbers[:, 0]
        if values.levels is not None:
            data = pd.Categorical.from_codes(values.codes, range(len(values.levels)))
        reader.add(factor.code, data)
    return label


def check_terms(code: str) -> None:
    """patsy would take for ever over the 2ⁿ terms of a long product."""
    from patsy.parse_formula import parse_formula

    def most(node: Any) -> int:
        if node.type not in ("~", "+", "-", "*", ":", "/", "**"):
            return 1
        left, right = most(node.args[0]), most(node.args[-1])
        if node.type == "**":
            written = str(getattr(node.args[1].token, "extra", ""))
            power = int(written) if written.isdigit() else 1
            return sum(math.comb(left, size) for size in range(1, min(power, left) + 1))
        products = {"*": left + right + left * right, ":": left * right, "-": left, "~": right}
        return products.get(node.type, left + right)

    if "*" in code or ":" in code:
        count = min(most(parse_formula(code)), 10**18)
        # The count includes repeats, which patsy drops.
        refuse_beyond(10 * MAX_TERMS, count, f"{code!r} spells out {{}} products", _REMEDY)


def check_columns(terms: Sequence[tuple[str, ...]], values: Mapping[str, Values]) -> None:
    """Each term has at least the product of its factors' columns, less a reference level."""

    def width(factor: Values) -> int:
        return factor.numbers.shape[1] if factor.levels is None else max(len(factor.levels) - 1, 1)

    widths = {":".join(term): math.prod(width(values[code]) for code in term) for term in terms}
    widest = max(widths, key=widths.__getitem__, default="")
    finding = f"The formula has {{}} coefficients or more, above all for {widest!r}"
    refuse_beyond(MAX_TERMS, sum(widths.values()), finding, _REMEDY)
