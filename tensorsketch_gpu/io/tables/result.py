"""The last steps, which all formats share: make events or a matrix of a table."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...intake.events import Column, EventTable, is_total, value_columns
from ...intake.extras import need
from ...intake.label_choice import as_numbers
from ...intake.warning import gathered, warn
from ..options import LoadOptions, option
from .cells import NO_VALUE, NotANumber
from .layout import NAME_THE_MODES, Layout, Row, find_layout
from .rows import Content

NO_MATRIX = f"if it is a table of events, {NAME_THE_MODES}"


def _as_axis(texts: Sequence[str], name: str | None = None, may_be_numbers: bool = False) -> Any:
    """pandas's default labels are written as 0, 1, 2 and so on."""
    pandas = need("pandas", "tables", "tables")
    if all(map(str.__eq__, texts, map(str, range(len(texts))))):
        return pandas.RangeIndex(len(texts), name=name)
    numbers = as_numbers(texts) if may_be_numbers else None
    return pandas.Index(texts if numbers is None else numbers, name=name)


def _texts(column: Column) -> list[str]:
    return np.append(column.distinct.values, "")[column.codes].tolist()


def _frame(content: Content, layout: Layout) -> Any:
    """Without the empty columns that have no name, or that lie blank at the edges."""
    header = layout.header and [*layout.header, *[""] * layout.width]
    is_used = ~np.isnan(content.numbers).all(axis=0)
    if header:
        is_used |= np.array([bool(header[n]) for n in layout.numbers], bool)
    else:
        is_used |= [layout.margin <= n < layout.least for n in layout.numbers]
        is_used = np.logical_or.accumulate(is_used) & np.logical_or.accumulate(is_used[::-1])[::-1]
    positions = np.array(layout.numbers, int)[is_used]
    numbers = content.numbers if is_used.all() else content.numbers[:, is_used]
    frame = need("pandas", "tables", "tables").DataFrame(numbers, copy=False)
    if header:
        frame.columns = _as_axis([str(header[n]) for n in positions])
    for column, position in zip(content.labels, layout.labels):
        name = str(header[position]) if header and header[position] not in NO_VALUE else None
        frame.index = _as_axis(_texts(column), name, may_be_numbers=True)
    return frame


def _without_totals(frame: Any) -> Any:
    for what, axis in ("row", 0), ("column", 1):
        labels = frame.axes[axis]
        if len(labels) > 2 and isinstance(labels[-1], str):
            lines = np.moveaxis(frame.to_numpy(), axis, 0)
            claimed, sums = lines[-1].astype(float), np.nansum(lines[:-1], axis=0, dtype=float)
            if is_total(what, labels[-1:], claimed, sums):
                frame = frame.iloc[:, :-1] if axis else frame.iloc[:-1]
    return frame


def cleaned_matrix(frame: Any, has_index: bool, options: LoadOptions) -> Any:
    """A frame of numbers, unless it is more likely a table of events."""
    if not len(frame):
        raise ValueError("the table has no rows")
    if options.index is None and (frame.shape[1] < 2 or not frame.index.is_unique):
        problem = "has one column of numbers" if frame.index.is_unique else "repeats its row names"
        raise ValueError(
            f"it {problem}; {NO_MATRIX}; to read it as a matrix, pass {option('index', has_index)}"
        )
    first = frame.iloc[:, :1].to_numpy(float)
    if options.index is None and not has_index and (first == np.rint(first)).all():
        warn(
            "the table was read as a matrix; if its rows are events, pass modes (--modes), and "
            f"if its first column names them, {option('index', True)}"
        )
    return _without_totals(frame)


def _result(sample: Sequence[Row], read: Callable[[Layout], Content], options: LoadOptions) -> Any:
    content = read(layout := find_layout(sample, options))
    if not options.modes:
        return cleaned_matrix(_frame(content, layout), bool(layout.labels), options)
    amounts = dict(zip(value_columns(options.values), content.numbers.T))
    modes = dict(zip(options.modes, content.labels))
    return EventTable(modes, amounts, isinstance(options.values, list))


def read_table(
    sample: Sequence[Row], read: Callable[[Layout], Content], options: LoadOptions
) -> Any:
    """An `EventTable` if `options` name modes, and otherwise a DataFrame of numbers."""
    try:
        with gathered() as notes:
            found = _result(sample, read, options)
    except NotANumber as error:
        if options.modes:
            raise
        if error.position == 0 and options.index is None:  # a name, further down than the sample
            return read_table(sample, read, dataclasses.replace(options, index=True))
        raise ValueError(f"{error}; {NO_MATRIX}") from None
    for note in notes:
        warn(note)
    return found
