"""Columns as the variables of a regression."""

from typing import Any

from pandas_cam._cam.census import column_names
from pandas_cam._engine.layout import Variable
from pandas_cam._input.columns import Column


def main_effects(columns: list[Column], role: str) -> tuple[list[Variable], list[Any]]:
    """The columns, then a dummy for every level: no level is special, so names cannot matter."""
    names = column_names([column.label for column in columns])
    variables = [
        Variable(name, (i,), "" if column.kind == "category" else role)
        for i, (name, column) in enumerate(zip(names, columns, strict=True))
    ]
    arrays = [column.values for column in columns]
    for i, column in enumerate(columns):
        for code, level in enumerate(column.levels):
            variables.append(Variable(f"{names[i]}[T.{level}]", (i,), role, True))
            arrays.append(column.values.indicator(code))
    return variables, arrays
