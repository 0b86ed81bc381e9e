"""Take the columns of an event table from pandas, Polars, Arrow or a dict."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from ..backends import Array
from .events import Column, EventTable, value_columns, warn_if_counted
from .label_choice import Distinct


def column_names(frame: Any) -> list[Any]:
    return list(getattr(frame, "column_names", None) or getattr(frame, "columns", frame))


def _column(frame: Any, name: Any) -> Any:
    names = column_names(frame)
    if names.count(name) != 1:
        problem = "several columns" if name in names else "no column"
        raise ValueError(
            f"the table has {problem} {name!r}; its columns are {', '.join(map(str, names))}"
        )
    return frame[name]


def _known_cells(column: Any) -> tuple[Array, Array]:
    """Which cells are not empty, and those. A null must not turn large integers into floats."""
    if drop := getattr(column, "drop_nulls", getattr(column, "drop_null", None)):
        is_known, cells = ~np.asarray(column.is_null()), np.asarray(drop())
    else:
        is_known, cells = np.ones(len(column), bool), np.asarray(column)
    is_value = cells == cells
    if cells.dtype == object:
        is_value &= np.not_equal(cells, np.array(None))
    is_known[is_known] = is_value
    return is_known, cells[is_value]


def _narrowed(values: Any) -> Array:
    """Python's numbers as NumPy's."""
    array = np.asarray(values)
    is_plain = array.dtype == object and all(isinstance(x, int | float) for x in array)
    return np.array(array.tolist()) if is_plain and len(array) else array


def encoded_column(column: Any) -> Column:
    order = None
    if hasattr(column, "factorize"):
        codes, values = column.factorize()
        if column.dtype.name == "category":  # whose order the user has chosen
            order, values = _narrowed(values.categories), values.categories[values.codes]
    else:
        is_known, cells = _known_cells(column)
        codes = np.full(len(is_known), -1)
        values, codes[is_known] = np.unique(cells, return_inverse=True)
    return _without_blanks(Column(codes, Distinct(_narrowed(values), order=order)))


def _without_blanks(column: Column) -> Column:
    """Text of spaces alone counts as an empty cell."""
    codes, distinct = column
    if distinct.values.dtype.kind not in "OUT":
        return column
    is_blank = np.array([*(isinstance(x, str) and not x.strip() for x in distinct.values), False])
    return Column(np.where(is_blank[codes], -1, codes), distinct) if is_blank.any() else column


def numbers_of(column: Any) -> Array | None:
    """A copy, with NaN for empty cells; None if the column holds anything but numbers."""
    array = np.array(column)
    if array.dtype == object or (array.dtype.kind in "OUT" and not len(array)):
        cells = column.to_numpy(object, na_value=None) if hasattr(column, "isna") else array
        if all(cell is None or isinstance(cell, Number) for cell in cells):  # decimals too
            return np.array(cells, float)
    return array if array.dtype.kind in "biuf" else None


def _amounts(frame: Any, name: Any) -> Array:
    if (numbers := numbers_of(column := _column(frame, name))) is None:
        raise TypeError(f"column {name!r} must hold numbers, not {np.asarray(column).dtype}")
    return numbers


def table_of(frame: Any, modes: Sequence[Any], values: Any) -> EventTable:
    if isinstance(modes, str) or not modes or len(set(modes)) < len(modes):
        raise ValueError(f"modes must be a list of distinct column names, not {modes!r}")
    encoded = {name: encoded_column(_column(frame, name)) for name in modes}
    amounts = {name: _amounts(frame, name) for name in value_columns(values)}
    warn_if_counted(column_names(frame), modes, values)
    return EventTable(encoded, amounts, isinstance(values, list))
