"""Read plain text with Arrow. It gives what `rows` would, or else declines."""

import importlib.util
import io
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array
from .cells import NO_VALUE, Labels, clean
from .layout import Layout
from .rows import Content, may_be_note

_CHUNK_CHARACTERS = 2**22


class _NotPlain(Exception):
    pass


def _parser(layout: Layout, separator: str) -> Callable[[bytes], Any]:
    import pyarrow
    from pyarrow import csv

    coded = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    types = {str(n): pyarrow.float64() for n in layout.numbers}
    types |= {str(n): coded for n in layout.labels}
    options = (
        csv.ReadOptions(column_names=list(map(str, range(layout.width)))),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(column_types=types, null_values=NO_VALUE, include_columns=list(types)),
    )

    def parse(content: bytes) -> Any:
        try:
            return csv.read_csv(pyarrow.BufferReader(content), *options)
        except pyarrow.ArrowException:
            raise _NotPlain from None

    return parse


def _plain_bytes(chunk: str) -> bytes:
    """Comments, and quotes that are open or set off by a space, need the careful reading."""
    content = chunk.rstrip("\n").encode()
    has_odd_quotes = b'"' in content and (b' "' in content or content.count(b'"') % 2)
    if has_odd_quotes or b"#" in content or b"//" in content:
        lines = (line.lstrip(' \t"') for line in chunk.split("\n"))
        if has_odd_quotes or any(not clean(x[:9]) or clean(x[:9])[0] in "#/" for x in lines if x):
            raise _NotPlain
    return content


def _add(table: Any, layout: Layout, labels: list[Labels]) -> Array:
    """Append a chunk's labels, and give its numbers."""
    numbers = np.empty((len(layout.numbers), len(table))).T
    for column, position in zip(numbers.T, layout.numbers):
        column[:] = table[str(position)].to_numpy()
    is_blank = np.isnan(numbers).all(axis=1)
    for gathered, position in zip(labels, layout.labels):
        coded = table[str(position)].combine_chunks()
        is_blank &= gathered.add(map(clean, coded.dictionary.to_pylist()), coded.indices.to_numpy())
    if is_blank.any() or np.isinf(numbers).any():
        raise _NotPlain
    return numbers


def _read(
    text: io.TextIOBase, layout: Layout, separator: str, split: Callable[[str], list[str]]
) -> Content:
    labels, parse = [Labels() for _ in layout.labels], _parser(layout, separator)
    numbers, last = [np.empty((0, len(layout.numbers)))], b""
    while chunk := text.read(_CHUNK_CHARACTERS) + text.readline():
        if content := _plain_bytes(chunk):
            table, last = parse(content + b"\n"), content[content.rfind(b"\n") + 1 :]
            if len(table) != content.count(b"\n") + 1:  # a blank line, or a cell of several
                raise _NotPlain
            numbers.append(_add(table, layout, labels))
    header = layout.header
    if may_be_note(split(last.decode()), layout, is_apart=True) or (
        header and labels and all(header[n] in column for n, column in zip(layout.labels, labels))
    ):
        raise _NotPlain
    return Content([column.column() for column in labels], np.concatenate(numbers))


def read_quickly(
    text: io.TextIOBase, layout: Layout, separator: str, split: Callable[[str], list[str]]
) -> Content | None:
    """The rest of the text, whose decimal mark is a point; `split` gives the cells of a line."""
    if importlib.util.find_spec("pyarrow") is None or set(layout.labels) & set(layout.numbers):
        return None
    try:
        return _read(text, layout, separator, split)
    except _NotPlain:
        return None
