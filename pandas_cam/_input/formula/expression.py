"""What one factor of a formula says, and what it comes to: numbers, or positions among levels."""

import ast
import builtins
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array
from pandas_cam._errors import MAX_TERMS, CamError, listing, refuse_beyond
from pandas_cam._input.encoding import is_time, seconds

_OTHER_ROWS = {"shift", "rolling", "expanding", "ewm", "transform"}
# Calls that are meant to give a value where a column has a missing value, and NaN where it has a
# value.
_FILLING = _OTHER_ROWS | {
    "fillna", "ffill", "bfill", "interpolate", "combine_first", "isna", "isnull", "notna",
    "notnull", "isnan", "isfinite", "nan_to_num", "fmax", "fmin", "nanmean", "nansum", "nanmax",
    "nanmin", "nanmedian",
}  # fmt: skip
_EMPTYING = _OTHER_ROWS | {
    "diff", "pct_change", "where", "mask", "select", "replace", "map", "cut", "to_numeric",
    "to_datetime", "extract",
}  # fmt: skip
_WRAPPERS = {"I", "C", "Q"}
_GROWING = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
ARITHMETIC = "_cam_arithmetic"


class Expression:
    """``columns`` are the data's names, and ``scope`` the caller's. ``source`` is for messages."""

    def __init__(self, code: str, source: str, columns: pd.Index, scope: Mapping[str, Any]) -> None:
        self.source = source
        self.code, tree = code, ast.parse(code, mode="eval").body
        _spell_out_quoted(tree, scope)
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        reads = {id(call): label for call in calls if (label := _quoted(call)) is not None}
        # Only the names in use are kept, so that a formula can travel to Dask workers.
        self.names: dict[str, Any] = {}
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            if node.id in columns and id(node) not in called:
                reads[id(node)] = node.id
            elif node.id in scope and (node is not tree or is_data(scope[node.id])):
                self.names[node.id] = scope[node.id]
            elif node is tree or not (id(node) in called or hasattr(builtins, node.id)):
                reads[id(node)] = node.id

        for given in (k.value for call in calls for k in call.keywords if k.arg == "df"):
            # patsy would build all of a spline's columns before they could be counted.
            df = scope.get(given.id) if isinstance(given, ast.Name) else getattr(given, "value", 0)
            what = f"The formula has {{}} coefficients or more, above all for {code!r}"
            refuse_beyond(MAX_TERMS, df if isinstance(df, int) else 0, what, "Lower df.")
        self.columns = list(dict.fromkeys(reads.values()))
        self.is_column = id(tree) in reads
        # The columns without which it has no value, whatever NumPy makes of a NaN.
        self.required = list({reads[id(n)]: 0 for n in _unfilled(tree) if id(n) in reads})
        names = {_callee(call) for call in calls}
        self.may_fill = len(self.required) < len(self.columns)
        self.may_empty = bool(names & _EMPTYING)
        self.calls_functions = bool(names - _WRAPPERS)
        # What it compares that has missing values of its own, such as a lag.
        self.compared = [
            ast.unparse(side)
            for node in _unfilled(tree)
            if isinstance(node, ast.Compare)
            for side in (node.left, *node.comparators)
            if any(isinstance(n, ast.Call) and _callee(n) in _EMPTYING for n in ast.walk(side))
        ]
        self.checked = ast.unparse(_Checked().visit(tree))

    def failure(self, cause: object, where: str = "") -> CamError:
        reason = str(getattr(cause, "message", cause)).splitlines()[0]
        reason = reason.removeprefix("Error evaluating factor: ")
        return CamError(f"Cannot evaluate {self.code!r} in {self.source}{where}: {reason}")


def is_data(value: Any) -> bool:
    """Whether one of the caller's names could hold a value for each row."""
    return isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame | pd.Index)


def _callee(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _spell_out_quoted(tree: ast.AST, scope: Mapping[str, Any]) -> None:
    """Q(name) and Q(names[0]) read the column that the caller's own variable names."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _callee(node) == "Q" and node.args:
            with suppress(NameError, LookupError, AttributeError):
                if isinstance(label := eval(ast.unparse(node.args[0]), dict(scope)), str | int):
                    node.args[0] = ast.Constant(label)


def _quoted(call: ast.Call) -> Any:
    first = call.args[0] if getattr(call.func, "id", "") == "Q" and call.args else None
    return first.value if isinstance(first, ast.Constant) else None


def _unfilled(node: ast.AST) -> Iterator[ast.AST]:
    """The parts of an expression whose missing values nothing is meant to fill."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        if _callee(node) in _FILLING:
            return
        if _callee(node) == "where" and len(node.args) == 3:
            # Only the branch that is taken needs a value, and it passes its missing values on by
            # itself.
            children = [node.args[0]]
    yield node
    for child in children:
        yield from _unfilled(child)


class _Checked(ast.NodeTransformer):
    """Sends the operators that can overflow through ``arithmetic``."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if type(node.op) not in _GROWING:
            return node
        name = ast.Constant(_GROWING[type(node.op)])
        return ast.Call(ast.Name(ARITHMETIC), [name, node.left, node.right], [])


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """The operator's result, in floats if integers would wrap round."""
    apply = getattr(operator, name)
    outcome = apply(left, right)
    if getattr(getattr(outcome, "dtype", None), "kind", "") not in ("i", "u"):
        return outcome
    wide = apply(*(v.astype(float) if hasattr(v, "astype") else v for v in (left, right)))
    # A wrap is off by at least 2⁸, and by far more than rounding.
    wrapped = abs(wide - outcome.astype(float)) > 1 + 1e-9 * abs(wide)
    return wide if np.any(wrapped) else outcome


@dataclass(frozen=True)
class Values:
    # By (row, column), with NaN throughout a missing row.
    numbers: Array
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    # Who set the levels: the "formula", the "dtype", or else the values that occur.
    set_by: str = ""
    in_seconds: bool = False
    # Whether its missing values are other than those of the columns that it reads.
    own_missing: bool = False
    # The missing rows in which statsmodels would have a value, if there are any.
    unfilled: Array | None = None

    @classmethod
    def of(cls, result: Any, index: pd.Index) -> "Values":
        """From what the factor's code gave. Raises ValueError if that is no column."""
        # C() wraps its data together with its other arguments.
        wrapped = not hasattr(result, "shape") and hasattr(result, "contrast")
        data = result.data if wrapped else result
        if isinstance(data, pd.Series | pd.DataFrame) and not data.index.equals(index):
            raise ValueError("its index is not that of the data")
        if not isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            data = np.asarray(data)
        if data.shape[:1] != (len(index),) or data.ndim > 2 - wrapped:
            raise ValueError(f"it has the shape {data.shape}, and needs {len(index)} rows")
        if data.ndim == 2:
            numbers = np.array(data, float)
            numbers[np.isnan(numbers).any(axis=1)] = np.nan
            return cls(numbers)
        series = pd.Series(data, copy=False)
        if wrapped:
            return replace(_categories(data, series, result.levels), contrast=result.contrast)
        if is_time(series):
            return cls(seconds(series)[:, None], in_seconds=True)
        if series.dtype == float:
            return cls(series.to_numpy()[:, None])
        if series.dtype.kind in "iuf":
            return cls(series.to_numpy(float, na_value=np.nan)[:, None])
        if series.dtype.kind == "c":
            raise ValueError("it is complex")
        return _categories(data, series, None)

    @property
    def is_missing(self) -> Array:
        return np.isnan(self.numbers[:, 0])

    @property
    def codes(self) -> Array:
        return np.nan_to_num(self.numbers[:, 0], nan=-1).astype(np.intp)

    def take(self, rows: Array) -> "Values":
        """These rows, with a missing value for -1."""
        numbers = np.append(self.numbers, np.full((1, self.numbers.shape[1]), np.nan), axis=0)[rows]
        unfilled = None if self.unfilled is None else np.append(self.unfilled, False)[rows]
        return replace(self, numbers=numbers, unfilled=unfilled)

    def with_levels(self, levels: Sequence[Any]) -> "Values":
        """The same values among other levels. One that is not there becomes missing."""
        places = _index(levels).get_indexer(_index(self.levels or ()))
        lookup = np.append(np.where(places < 0, np.nan, places), np.nan)
        return replace(self, numbers=lookup[self.codes, None], levels=tuple(levels))

    def matches(self, other: "Values") -> bool:
        """Whether the rows have the same values, up to rounding."""
        if (self.levels is None) != (other.levels is None):
            return bool(self.is_missing.all() and other.is_missing.all())
        if self.levels is not None:
            is_missing, other = other.is_missing, other.with_levels(self.levels)
            if (is_missing != other.is_missing).any():
                return False
        if self.numbers.shape != other.numbers.shape:
            return bool(self.is_missing.all() and other.is_missing.all())
        size = np.abs(self.numbers[np.isfinite(self.numbers)]).max(initial=0.0)
        return np.allclose(self.numbers, other.numbers, 1e-6, 1e-12 * size, equal_nan=True)


def _index(levels: Sequence[Any]) -> pd.Index:
    return pd.Index(list(levels), dtype=object, tupleize_cols=False)


def _categories(data: Any, series: pd.Series, given: Sequence[Any] | None) -> Values:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        categories = list(series.cat.categories)
        set_by = "dtype"
    else:
        # A level keeps NumPy's type or Python's, since its name in statsmodels shows that.
        codes, distinct = pd.factorize(data if isinstance(data, np.ndarray) else series)
        categories = list(distinct) if isinstance(data, np.ndarray) else distinct.tolist()
        set_by = ""
    values = Values(np.where(codes < 0, np.nan, codes)[:, None], tuple(categories), set_by=set_by)
    booleans = categories and all(isinstance(level, bool | np.bool_) for level in categories)
    if given is None and not set_by and (booleans or series.dtype.kind == "b"):
        given = False, True
    if given is None:
        return values if set_by else values.with_levels(_in_order(categories))
    listed = values.with_levels(list(given))
    if (strange := listed.is_missing & ~values.is_missing).any():
        raise ValueError(f"levels= lacks {listing(series[strange].unique().tolist())}")
    return replace(listed, set_by="formula")


def _in_order(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))
