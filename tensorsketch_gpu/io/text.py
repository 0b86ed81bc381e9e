"""Read a text file of numbers: a few lines at a time for headers, in bulk for the rest."""

import io
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ..backends import Array
from ..backends.parsing import parse_plain_numbers
from ..solvers.als.progress import Progress
from .numbers import Dialect
from .options import LoadOptions, option
from .streams import DAMAGE, as_text

_CHUNK_CHARACTERS = 2**22
_MOST_TITLE_LINES = 10
_DATA_LINE = re.compile(r"^[^\S\n]*[^#\s]", re.M)


class NumberText:
    """`raw` is the file on disk, and `stream` its decompressed bytes."""

    def __init__(self, raw: BinaryIO, stream: BinaryIO, options: LoadOptions) -> None:
        # Only comments and titles can hold anything but ASCII, and they are not kept.
        self._text = as_text(stream, options.encoding, errors="replace")
        self._raw, self._wants_progress = raw, options.progress
        self.encoding = self._text.encoding
        self._waiting = ""  # a line that has been peeked at
        self.dialect = Dialect(options.decimal)
        self.allows_infinity = False
        self.line = 0  # the number of the last line consumed

    def _read(self, characters: int = 0) -> str:
        """About this many characters, and the rest of the line that they end in."""
        parts = [self._waiting]
        self._waiting = ""
        try:
            for _ in range(0, characters, 2**16):  # small reads, to know where damage begins
                parts.append(self._text.read(2**16))
            if characters or not parts[0]:
                parts.append(self._text.readline())
        except DAMAGE as error:
            line = self.line + sum(part.count("\n") for part in parts) + 1
            raise ValueError(
                f"line {line} or soon after: the file is cut off or damaged ({error}); "
                "download or write it again"
            ) from None
        return "".join(parts)

    def peek(self) -> list[str]:
        """The fields of the next line that has any, which is left unread; none at the end."""
        while line := self._read():
            if "\0" in line:
                raise ValueError(
                    "it is in no format that can be read; if it is text, name its encoding, as "
                    f"in {option('encoding', 'utf-16')}"
                )
            if fields := self.dialect.fields(line):
                self._waiting = line
                return fields
            self.line += 1
        return []

    def take(self) -> list[str]:
        """The fields of the next line that has any."""
        if fields := self.peek():
            self._waiting, self.line = "", self.line + 1
        return fields

    def skip_titles(self, keywords: tuple[str, ...] = ()) -> list[str]:
        """Pass over lines of words up to the numbers or a keyword, and peek at that line."""
        for _ in range(_MOST_TITLE_LINES):
            fields = self.peek()
            numbers = sum(map(self.dialect.is_number, fields))
            # A line that starts with a number, or is mostly numbers, is data, however mistyped.
            is_data = not fields or self.dialect.is_number(fields[0]) or 2 * numbers > len(fields)
            if is_data or fields[0].lower() in keywords:
                break
            self.take()
        return self.peek()

    def _parse_quickly(self, chunk: str, columns: int | None) -> Array | None:
        """By a compiled parser; None if the chunk needs a closer look."""
        if self.dialect.decimal == "," or self.dialect.separator not in (None, ","):
            return None
        rows = parse_plain_numbers(chunk, columns)
        if rows is None and not _DATA_LINE.search(chunk):  # of which NumPy would warn
            return None
        try:
            if rows is None:
                rows = np.loadtxt(io.StringIO(chunk), delimiter=self.dialect.separator, ndmin=2)
        except ValueError:
            return None
        return rows if columns in (None, rows.shape[1]) and np.isfinite(rows).all() else None

    def _parse_line(self, fields: list[str], line: int, columns: int | None) -> list[float]:
        if columns not in (None, len(fields)):
            raise ValueError(
                f"line {line} has {len(fields)} fields where {columns} are expected: "
                f"{' '.join(fields)[:60]!r}. Each line must hold one entry"
            )
        numbers = [self.dialect.number(field, line) for field in fields]
        if not (self.allows_infinity or np.isfinite(numbers).all()):
            raise ValueError(f"line {line} holds a number that is not finite; replace or remove it")
        return numbers

    def _parse_carefully(self, chunk: str, columns: int | None) -> Array:
        numbers: list[float] = []
        for line, text in enumerate(chunk.split("\n"), start=self.line + 1):
            if fields := self.dialect.fields(text):
                numbers += self._parse_line(fields, line, columns)
        return np.array(numbers).reshape(-1, columns or 1)

    def numbers(self) -> list[float]:
        """The next line, as numbers."""
        return self._parse_line(self.take(), self.line, None)

    def tables(self, columns: int | None) -> Iterator[Array]:
        """The rest of the file as float64 matrices with that many columns, or any if None."""
        size = os.fstat(self._raw.fileno()).st_size
        with Progress(self._wants_progress, "reading", size, unit="B", unit_scale=True) as bar:
            while chunk := self._read(_CHUNK_CHARACTERS):
                rows = self._parse_quickly(chunk, columns)
                self._chunk = chunk
                yield self._parse_carefully(chunk, columns) if rows is None else rows
                self.line += int(
                    np.count_nonzero(np.frombuffer(chunk.encode(), np.uint8) == ord("\n"))
                )
                bar.show(self._raw.tell())
        self.dialect.require_settled()

    def line_of(self, row: int) -> int:
        """The line number of a row of the table that `tables` last gave."""
        lines = enumerate(self._chunk.split("\n"), start=self.line + 1)
        return [line for line, text in lines if self.dialect.fields(text)][row]
