"""Turn the columns of an event table into coordinates and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array


def _column(frame: Any, name: Any) -> Any:
    names = list(getattr(frame, "column_names", None) or getattr(frame, "columns", frame))
    if names.count(name) != 1:
        problem = "several columns" if name in names else "no column"
        raise ValueError(
            f"the table has {problem} {name!r}; its columns are {', '.join(map(str, names))}"
        )
    return frame[name]


def _missing(name: Any, row: int) -> ValueError:
    return ValueError(f"column {name!r} has no value in row {row}; drop or fill such rows first")


def _readable(labels: Array) -> Array:
    """Times in the coarsest unit that loses nothing, so that a date prints as a date."""
    for unit in ("D", "m", "s") if labels.dtype.kind == "M" else ():
        if ((coarse := labels.astype(f"datetime64[{unit}]")) == labels).all():
            return coarse
    return labels


def _encoded(column: Any, name: Any) -> tuple[Array, Array]:
    """Codes and sorted labels; a pandas categorical keeps its own order."""
    if hasattr(column, "factorize"):
        codes, labels = column.factorize(sort=True)
        is_missing = codes < 0
    else:
        array = np.asarray(column)
        is_missing = (array != array) | (
            np.equal(array, np.array(None)) if array.dtype == object else False
        )
        labels, codes = np.unique(array[~is_missing], return_inverse=True)
    if is_missing.any():
        raise _missing(name, int(is_missing.argmax()))
    return codes, _readable(np.asarray(labels))


def _numbers(column: Any, name: Any) -> Array:
    array = np.asarray(column)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"column {name!r} must hold numbers, none of them missing, not {array.dtype}"
        )
    if (is_missing := np.isnan(array)).any():
        raise _missing(name, int(is_missing.argmax()))
    return array


def entries_of(
    frame: Any, modes: Sequence[Any], values: Any
) -> tuple[Array, Array, dict[Any, Array]]:
    """The coordinates, values and labels of a table's rows."""
    if isinstance(modes, str) or not modes or len(set(modes)) < len(modes):
        raise ValueError(f"modes must be a list of distinct column names, not {modes!r}")
    codes, labels = zip(*(_encoded(_column(frame, name), name) for name in modes))
    if len(codes[0]) == 0:
        raise ValueError("the table has no rows")
    amounts = (
        np.ones(len(codes[0]))
        if values is None
        else _numbers(_column(frame, values), values).copy()
    )
    return np.stack(codes), amounts, dict(zip(modes, labels))
