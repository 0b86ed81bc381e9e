"""Read the rows of a table one by one, leaving out what is no part of it."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...intake.events import Column
from ...intake.warning import warn
from .cells import Labels, Numbers, is_word
from .layout import Layout, Row, filled_length, is_comment, is_lone_word, quoted

_BATCH_CELLS = 2**11  # larger batches keep the garbage collector busy


class Content(NamedTuple):
    """The columns that a layout asks for."""

    labels: list[Column]
    numbers: Array  # (rows, columns), with NaN for an empty cell

    @classmethod
    def of(cls, labels: Sequence[Labels], pieces: Sequence[Array]) -> "Content":
        numbers = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return cls([column.column() for column in labels], np.require(numbers, requirements="W"))


def may_be_note(cells: Sequence[str], layout: Layout, is_apart: bool) -> bool:
    """If nothing but such rows follow. `is_apart` says that a blank row lies above."""
    if is_lone_word(cells, layout.least):
        return is_apart or len(cells) < layout.least or " " in max(cells) or not cells[0]
    is_misshapen = len(cells) < layout.least or filled_length(cells) > layout.width
    return is_apart and (
        is_misshapen or any(is_word(cells[n]) for n in layout.numbers if n < len(cells))
    )


class _Cleaner:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._odd: dict[str, list[Row]] = collections.defaultdict(list)
        # A row of numbers, or a single word, may equal the header by chance.
        header = layout.header or []
        can_repeat = layout.least > 1 and any(map(is_word, header))
        self._header = header[: layout.least] if can_repeat else None

    def _without_asides(self, rows: Iterable[Row]) -> Iterator[Row]:
        layout, odd = self._layout, self._odd
        notes, empty, is_apart = list[Row](), list[Row](), False
        for row in rows:
            if not any(cells := row[1]):
                is_apart = True
                empty += [row] * (len(cells) > 1)
            elif is_comment(cells, layout.width):
                odd["comments were skipped"].append(row)
            elif cells[: layout.least] == self._header:
                odd["the header was skipped where it comes again"].append(row)
            elif (is_apart or len(cells) < layout.least or not all(cells)) and may_be_note(
                cells, layout, is_apart
            ):
                notes.append(row)
            else:
                if notes or empty:  # data follows them, so they were rows of the table
                    yield from notes
                    odd["rows of empty cells were skipped"] += empty
                    notes, empty = [], []
                is_apart = False
                yield row
        odd["what stands below the table was skipped"] += notes

    def _padded(self, row: Row) -> Row:
        (line, cells), width = row, self._layout.width
        if filled_length(cells) > width:
            raise ValueError(
                f"expected {width} fields in line {line}, saw {len(cells)}; quote cells that hold "
                "the separator"
            )
        if len(cells) < self._layout.least:
            self._odd["rows that are too short got empty cells"].append(row)
        return line, cells + [""] * (width - len(cells))

    def data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in self._without_asides(rows):
            yield row if len(row[1]) == self._layout.width else self._padded(row)
        for what, found in self._odd.items():
            if found:
                warn(f"{what} ({quoted(found)})")


def read_rows(
    rows: Iterable[Row], layout: Layout, labels: Sequence[Labels], numbers: Numbers
) -> Array:
    """Add rows from below the header to `labels`, and give their numbers."""
    remaining, count = _Cleaner(layout).data_rows(rows), 0
    while batch := list(itertools.islice(remaining, _BATCH_CELLS // layout.width + 1)):
        count += len(batch)
        for column, position in zip(labels, layout.labels):
            column.add([cells[position] for _, cells in batch])
        for line, cells in batch:
            for position in layout.numbers:
                numbers.add(cells[position], line, position)
    return numbers.settled().reshape(count, len(layout.numbers))
