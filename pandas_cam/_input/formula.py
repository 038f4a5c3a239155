"""Evaluate the caller's formula term by term, so that a gap costs only the terms that need it."""

import ast
import builtins
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._errors import CamError, caller, listing
from pandas_cam._input.columns import like_column, present
from pandas_cam._input.reader import Reader
from pandas_cam._typing import Array


class DesignColumn(NamedTuple):
    name: str
    needs: list[Hashable]
    values: Array


@lru_cache(maxsize=32)
def _parse(code: str) -> Any:
    import patsy

    return patsy.ModelDesc.from_formula(code)


class Formula:
    """A parsed patsy formula, and the columns that each of its terms reads."""

    def __init__(self, code: str, reader: Reader, argument: str, two_sided: bool = False) -> None:
        import patsy
        import patsy.builtins

        self._code, self._source = code, f"{argument}={code!r}"
        try:
            factors = {f.code for term in self.response + self.terms for f in term.factors}
            trees = {factor: ast.parse(factor, mode="eval") for factor in factors}
        except (patsy.PatsyError, SyntaxError) as error:
            raise CamError(
                f"Cannot read {self._source} as a formula: {str(error).splitlines()[0]}. "
                'Write a column with an unusual name as Q("my column").'
            ) from None
        if two_sided and (len(self.response) != 1 or not self.terms):
            raise CamError(f"{self._source} needs one outcome and some terms, as in 'y ~ x + z'.")
        if self.response and not two_sided:
            raise CamError(f"{self._source} must be a right side alone. Remove the part before ~.")

        # As in statsmodels, a formula may use the caller's functions. Only those are kept,
        # so that a formula can travel to Dask workers.
        scope = caller()[0]
        visible = {"np": np} | vars(patsy.builtins) | scope.f_globals | dict(scope.f_locals)
        self._namespace: dict[str, Any] = {}
        self._numeric: set[str] = set()
        self._reads = {code: self._names(tree, reader, visible) for code, tree in trees.items()}
        self.columns, self.predictors = (
            self._needs(*self.response, *self.terms),
            self._needs(*self.terms),
        )

    # patsy's terms cannot be pickled, so they are parsed on demand.
    @property
    def response(self) -> list[Any]:
        return _parse(self._code).lhs_termlist

    @property
    def terms(self) -> list[Any]:
        return _parse(self._code).rhs_termlist

    def _names(self, tree: ast.Expression, reader: Reader, visible: dict[str, Any]) -> list[str]:
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        columns: list[Any] = [
            call.args[0].value
            for call in calls
            if getattr(call.func, "id", "") == "Q"
            and call.args
            and isinstance(call.args[0], ast.Constant)
        ]
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            if node.id in reader.frame.columns and id(node) not in called:
                columns.append(node.id)
            elif node.id in visible and node is not tree.body:
                if not isinstance(visible[node.id], pd.DataFrame | pd.Series):
                    self._namespace[node.id] = visible[node.id]
                    continue
                raise CamError(
                    f"{self._source} uses {node.id!r}, which is data outside this frame. "
                    "Add it as a column, and name the column."
                )
            elif node is tree.body or not (id(node) in called or hasattr(builtins, node.id)):
                columns.append(node.id)
        for label in columns:
            reader.position(label)
        return columns

    def _needs(self, *terms: Any) -> list[Hashable]:
        reads = (label for term in terms for f in term.factors for label in self._reads[f.code])
        return list(dict.fromkeys(reads))

    def design(
        self, reader: Reader, intercept: bool = False, at: pd.DataFrame | None = None
    ) -> list[DesignColumn]:
        """The right side's columns, in statsmodels' order, with NaN where a term has a gap.

        With ``at``, they are for those rows, coded as the reader's rows are.
        """
        import patsy

        terms = list(dict.fromkeys([patsy.INTERCEPT] * intercept + self.terms))
        by_term = {}
        for needs in {frozenset(self._needs(term)) for term in terms}:
            # The terms within these columns fix how patsy codes categories.
            inner = [term for term in terms if needs >= set(self._needs(term))]
            for term, columns in self._evaluate(reader, inner, list(needs), at).items():
                if needs == set(self._needs(term)):
                    by_term[term] = columns
        return [column for term in self._in_order(terms) for column in by_term[term]]

    def outcome(self, reader: Reader, two_levels: bool) -> tuple[DesignColumn, str | None]:
        """The outcome; for a boolean, or one with ``two_levels``, the later of those as 1."""
        (term,) = self.response
        columns, name = self._evaluate(reader, [term], self._needs(term))[term], term.name()
        if columns[0].name == name:
            return columns[0], None
        levels = [column.name.removeprefix(name)[1:-1] for column in columns]
        if term.factors[0].code in self._numeric:
            raise CamError(f"The outcome {name!r} in {self._source} must be a single column.")
        if len(levels) == 2 and (two_levels or levels[1] == "True"):
            return columns[1]._replace(name=name), levels[1]
        raise CamError(
            f"The outcome {name!r} in {self._source} has the levels {listing(levels)}, but must be "
            f"numeric or boolean{', or have two levels' * two_levels}. Convert it with "
            "pd.to_numeric, compare it with one category, or see proportions."
        )

    def _in_order(self, terms: list[Any]) -> list[Any]:
        """patsy's order: by the numeric factors in a term, with none first, then by degree."""

        def numeric(term: Any) -> frozenset[Any]:
            return frozenset(f for f in term.factors if f.code in self._numeric)

        buckets = list(dict.fromkeys([frozenset(), *map(numeric, terms)]))
        return sorted(terms, key=lambda term: (buckets.index(numeric(term)), len(term.factors)))

    def _evaluate(
        self,
        reader: Reader,
        terms: list[Any],
        needs: list[Hashable],
        at: pd.DataFrame | None = None,
    ) -> dict[Any, list[DesignColumn]]:
        import patsy

        rows = np.ones(len(reader.frame), bool)
        for label in needs:
            rows &= present(reader.column(label))
        data = pd.DataFrame(
            {label: self._data(reader, label, rows) for label in needs}, range(rows.sum())
        )
        try:
            with np.errstate(all="ignore"):
                matrix = patsy.dmatrix(
                    patsy.ModelDesc([], terms),
                    data,
                    eval_env=patsy.EvalEnvironment([self._namespace]),
                    NA_action=patsy.NAAction(NA_types=[]),
                )
        except (patsy.PatsyError, ValueError) as error:
            raise CamError(
                f"Cannot evaluate {self._source} on the {rows.sum()} rows that observe "
                f"{needs}: {str(error).splitlines()[0]}"
            ) from error
        info = matrix.design_info
        if at is not None:
            matrix, rows = self._at(info, data, reader, at), np.ones(len(at), bool)
        self._numeric |= {
            f.code for f, about in info.factor_infos.items() if about.type == "numerical"
        }
        found: dict[Any, list[DesignColumn]] = {term: [] for term in terms}
        for term, span in info.term_slices.items():
            for name, values in zip(
                info.column_names[span], np.asarray(matrix).T[span], strict=True
            ):
                if not np.isfinite(values).all():
                    raise CamError(
                        f"The term {name!r} in {self._source} is NaN or infinite for some observed "
                        "values. Change the term, or make those values gaps."
                    )
                full = np.full(len(rows), np.nan)
                full[rows] = values
                found[term].append(DesignColumn(name, self._needs(term), full))
        return found

    def _at(self, info: Any, data: pd.DataFrame, reader: Reader, at: pd.DataFrame) -> Array:
        import patsy

        columns = {label: like_column(at[label], reader.column(label)) for label in data}
        new = pd.DataFrame(columns, range(len(at)))
        for label in data:
            if data[label].dtype.kind == "i" and (new[label] == new[label].round()).all():
                new[label] = new[label].astype(np.int64)
        try:
            with np.errstate(all="ignore"):
                alone, together = (
                    np.asarray(
                        patsy.build_design_matrices([info], rows, patsy.NAAction(NA_types=[]))[0]
                    )
                    for rows in (new, pd.concat([new, data], ignore_index=True))
                )
        except (patsy.PatsyError, ValueError, NotImplementedError) as error:
            raise CamError(
                f"Cannot evaluate {self._source} on the rows of at: {str(error).splitlines()[0]}. "
                "Keep to the levels and the range that the data have."
            ) from error
        if not np.isfinite(alone).all():
            raise CamError(f"A term of {self._source} is NaN or infinite in at. Drop those points.")
        if not np.allclose(alone, together[: len(new)], 1e-9, 0):
            raise CamError(
                f"A term of {self._source} looks at its whole column, so it would mean something "
                "else in at. Use center() or standardize(), or compute that term as a column."
            )
        return alone

    @staticmethod
    def _data(reader: Reader, label: Hashable, rows: Array) -> Any:
        """A column in a dtype that patsy knows."""
        column = reader.column(label)
        values = column.values[:][rows]
        if column.kind == "category":
            levels = pd.Index(column.levels, dtype=object)
            return pd.Categorical.from_codes(values.astype(int), levels)
        if column.kind == "boolean":
            return values.astype(bool)
        return values.astype(np.int64 if reader.series(label).dtype.kind in "iu" else float)
