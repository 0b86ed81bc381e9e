"""Turn the columns of an event table into coordinates and labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backends import Array
from .label_order import places_in_order
from .warning import warn

_TOTALS = {"total", "totals", "grand total", "sum"}
_AMOUNTS = {"count", "counts", "freq", "frequency", "value", "values", "amount"}
# The mode that several columns of values make.
COLUMN_MODE = "column"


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


def readable(labels: Array) -> Array:
    """Times in the coarsest unit that loses nothing, so that a date prints as a date."""
    for unit in ("D", "m", "s") if labels.dtype.kind == "M" else ():
        if ((coarse := labels.astype(f"datetime64[{unit}]")) == labels).all():
            return coarse
    return labels


def _encoded(column: Any) -> tuple[Array, Array]:
    """Codes, -1 where a cell is empty, and sorted labels; a pandas categorical keeps its order."""
    if hasattr(column, "factorize"):
        codes, labels = column.factorize(sort=True)
        return codes, np.asarray(labels)
    array = np.asarray(column)
    is_known = (array == array) & (
        np.not_equal(array, np.array(None)) if array.dtype == object else True
    )
    codes = np.full(len(array), -1)
    labels, codes[is_known] = np.unique(array[is_known], return_inverse=True)
    return codes, labels


def _is_text(labels: Array) -> bool:
    return labels.dtype.kind in "OUT" and all(isinstance(label, str) for label in labels)


def _numbers(column: Any, name: Any) -> Array:
    array = np.asarray(column)
    if array.dtype == object and hasattr(column, "isna") and column.dtype.kind in "biuf":
        array = column.to_numpy(float, na_value=np.nan)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"column {name!r} must hold numbers, not {array.dtype}")
    return array


def value_columns(values: Any) -> list[Any]:
    return [] if values is None else list(values) if isinstance(values, list) else [values]


def warn_if_counted(names: Sequence[Any], modes: Sequence[Any], values: Any) -> None:
    """`names` are all the table's columns."""
    likely = [name for name in names if str(name).casefold() in _AMOUNTS and name not in modes]
    if values is None and likely:
        warn(
            f"each row was counted as 1, though there is a column {likely[0]!r}; to add that up, "
            f"pass values={likely[0]!r} (--values {likely[0]})"
        )


def is_total(last_labels: Sequence[Any], amounts: Sequence[Array]) -> bool:
    """Whether the last row says that it is a total, and is the sum of the others."""
    words = {str(label).casefold().strip(" :") for label in last_labels} - {""}
    found = (
        bool(words)
        and words <= _TOTALS
        and all(
            len(column) > 1 and np.isclose(column[-1], np.nansum(column[:-1]), rtol=1e-4)
            for column in amounts
        )
    )
    if found:
        warn("the last row is a total of the others, and was left out")
    return found


def complete_rows(is_empty: Mapping[Any, Array]) -> Array:
    """Which rows have all their cells; the others are counted in a warning."""
    is_dropped = np.logical_or.reduce(list(is_empty.values()))
    if is_dropped.all():
        raise ValueError("the table has no rows" + " without an empty cell" * bool(len(is_dropped)))
    if is_dropped.any():
        names = ", ".join(repr(name) for name, empty in is_empty.items() if empty.any())
        warn(f"{is_dropped.sum():,} of {len(is_dropped):,} rows have no {names}, and were left out")
    return ~is_dropped


def used_only(codes: Array, count: int) -> tuple[Array, Array]:
    """Which of `count` codes occur, and the codes renumbered among those."""
    is_used = np.bincount(codes, minlength=count) > 0
    return np.flatnonzero(is_used), codes if is_used.all() else (np.cumsum(is_used) - 1)[codes]


def stacked_entries(
    codes: Sequence[Array], labels: dict[Any, Array], amounts: Mapping[Any, Array], values: Any
) -> tuple[Array, Array, dict[Any, Array]]:
    """A list of `values` makes its columns one more mode, whose empty cells are not stored."""
    coords = np.stack(codes)
    if not isinstance(values, list):
        return (
            coords,
            np.ones(coords.shape[1]) if values is None else amounts[values].copy(),
            labels,
        )
    if COLUMN_MODE in labels:
        raise ValueError(
            f"the columns of values become the mode {COLUMN_MODE!r}; rename that column"
        )
    table = np.stack(list(amounts.values()), axis=1)
    rows, columns = np.nonzero(table == table)
    labels = labels | {COLUMN_MODE: np.array(list(map(str, amounts)))}
    return np.vstack([coords[:, rows], columns]), table[rows, columns], labels


def entries_of(
    frame: Any, modes: Sequence[Any], values: Any
) -> tuple[Array, Array, dict[Any, Array]]:
    """The coordinates, values and labels of a table's rows."""
    if isinstance(modes, str) or not modes or len(set(modes)) < len(modes):
        raise ValueError(f"modes must be a list of distinct column names, not {modes!r}")
    encoded = {name: _encoded(_column(frame, name)) for name in modes}
    amounts = {name: _numbers(_column(frame, name), name) for name in value_columns(values)}
    warn_if_counted(column_names(frame), modes, values)
    last = [
        labels[codes[-1]] for codes, labels in encoded.values() if len(codes) and codes[-1] >= 0
    ]
    rows = slice(-1 if amounts and is_total(last, list(amounts.values())) else None)
    is_empty = {name: _is_blank(*pair)[rows] for name, pair in encoded.items()}
    if amounts and not isinstance(values, list):
        is_empty[values] = np.isnan(amounts[values][rows])
    kept, columns, labelled = complete_rows(is_empty), [], {}
    for name, (codes, labels) in encoded.items():
        used, codes = used_only(codes[rows][kept], len(labels))
        labels = readable(labels[used])
        if _is_text(labels) and getattr(getattr(frame[name], "dtype", 0), "name", 0) != "category":
            places, labels = places_in_order(labels.tolist(), name)
            codes = places[codes]
        columns.append(codes)
        labelled[name] = labels
    amounts = {name: column[rows][kept] for name, column in amounts.items()}
    return stacked_entries(columns, labelled, amounts, values)


def _is_blank(codes: Array, labels: Array) -> Array:
    blank = [isinstance(label, str) and not label.strip() for label in labels]
    return np.array([*blank, True])[codes]
