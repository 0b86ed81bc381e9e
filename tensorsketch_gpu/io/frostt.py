"""FROSTT text: one nonzero a line, its indices and then its value."""

import numpy as np

from ..backends import Array
from ..intake import checks
from ..tensors.sparse import SparseTensor, Unshifted
from .options import LoadOptions, option
from .text import NumberText

_LARGEST_EXACT_INTEGER = 2**53 - 1


def _indices(text: NumberText, table: Array) -> Array:
    """Columns of a table as (order, count) indices, in the narrowest type that holds them."""
    if len(table) == 0 or (table.min() >= 0 and (top := table.max()) <= _LARGEST_EXACT_INTEGER):
        indices = table.astype(np.int64 if len(table) and top >= 2**31 else np.int32)
        if (indices == table).all():
            return indices.T
    is_bad = (table < 0) | (table > _LARGEST_EXACT_INTEGER) | (table != np.floor(table))
    row, mode = np.argwhere(is_bad)[0]
    raise ValueError(
        f"line {text.line_of(row)}: {table[row, mode]:g} cannot be an index of mode {mode}; "
        "indices are whole numbers from 0 or 1 up to 2**53, and the value comes last. For a "
        "table of events, name its columns with modes= (--modes)"
    )


def read_entries(text: NumberText, order: int, value_columns: int = 1) -> tuple[Array, Array]:
    """The rest of the file, as coordinates in its own index base, and values.

    With no value column every value is 1, and with two it is complex.
    """
    indices, values = [np.empty((order, 0), np.int32)], [np.empty(0)]
    for table in text.tables(order + value_columns):
        indices.append(_indices(text, np.ascontiguousarray(table[:, :order])))
        parts = table[:, order:].copy() if value_columns else np.ones(len(table))
        values.append(parts.view(complex if value_columns == 2 else float).ravel())
    all_values = np.concatenate(values)
    del values
    coords = np.empty((order, len(all_values)), np.int64)
    return np.concatenate(indices, axis=1, out=coords), all_values


def _values_look_like_indices(coords: Array, values: Array) -> bool:
    """Counts crowd near their minimum; indices spread over a range like another mode's."""
    sample = values[:: max(len(values) // 4096, 1)]
    if sample.min() < 0 or (sample != np.floor(sample)).any() or len(np.unique(sample)) < 64:
        return False
    top = values.max()
    return (
        top > 255
        and np.median(sample) > top / 20
        and any(top / 2 < extent < 2 * top for extent in coords.max(axis=1))
    )


def read_frostt(text: NumberText, options: LoadOptions) -> SparseTensor:
    """Indices start at 1 unless one of them is 0."""
    first = text.peek()
    columns, is_marked_as_value = len(first), first[0].isdecimal() and not first[-1].isdecimal()
    order = columns if options.pattern else columns - 1
    if not 1 <= order <= checks.MAX_ORDER:
        raise ValueError(
            f"line {text.line + 1} has {columns} fields, but a nonzero takes from 1 to "
            f"{checks.MAX_ORDER} indices and then a value"
        )
    coords, values = read_entries(text, order, int(not options.pattern))
    if (
        options.pattern is None
        and not is_marked_as_value
        and _values_look_like_indices(coords, values)
    ):
        raise ValueError(
            f"its last column looks like one more index, not like values. Pass "
            f"{option('pattern', True)} if every column is an index and every value is 1, or "
            f"{option('pattern', False)} if the last column does hold the values"
        )
    lowest = int(coords.min())
    base = min(lowest, 1) if options.index_base is None else options.index_base
    if lowest < base:
        raise ValueError(f"it holds the index 0, so its indices need {option('index_base', 0)}")
    coords -= 0 if options.is_part else base
    shape = (coords.max(axis=1) + 1).tolist()
    if values[-1] == 0 and (coords[:, -1] + 1).tolist() == shape:  # there only to give the shape
        coords, values = coords[:, :-1], values[:-1]
    return (Unshifted if options.is_part else SparseTensor)._adopt(coords, values, shape)
