"""Event tables in CSV or Parquet, read by pandas (extra ``tables``)."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from ..backends import Array
from ..tensors.sparse import SparseTensor
from .cells import Cells, clean
from .numbers import Dialect
from .options import LoadOptions, option
from .streams import as_text

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES_TO_SEARCH = 30


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "tables need pandas: pip install pandas pyarrow (extra 'tables')"
        ) from None
    return pandas


def _wanted(options: LoadOptions) -> list[Any]:
    if not options.modes:
        raise ValueError(
            f"it is a table, so name the columns that are modes, as in modes=['day', 'hour'] "
            f"(--modes day,hour; by number from 0 if it has no header), and any "
            f"{option('values', 'COLUMN')}"
        )
    return [*options.modes, *([] if options.values is None else [options.values])]


def read_parquet(stream: BinaryIO, options: LoadOptions) -> SparseTensor:
    _wanted(options)
    frame = _pandas().read_parquet(stream)
    frame = frame.reset_index() if any(frame.index.names) else frame
    return SparseTensor.from_frame(frame, options.modes or (), options.values)


def _cells(line: str, separator: str) -> list[str]:
    return list(
        map(clean, next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
    )


def _named_layout(lines: Sequence[str], wanted: Sequence[str]) -> tuple[int, str, list[int]] | None:
    """The header is the first line that has every wanted name."""
    for (number, line), separator in itertools.product(enumerate(lines), _SEPARATORS):
        cells = _cells(line, separator)
        for names, keys in [
            (cells, wanted),
            ([c.casefold() for c in cells], [w.casefold() for w in wanted]),
        ]:
            if all(key in names for key in keys):
                if any(names.count(key) > 1 for key in keys):
                    raise ValueError(
                        f"line {number + 1}: a wanted column's name occurs twice; rename one"
                    )
                return number, separator, [names.index(key) for key in keys]
    return None


def _numbered_layout(lines: Sequence[str], columns: list[int]) -> tuple[int, str, list[int]]:
    """Without names to go by, the table starts at the first line that is as wide as the last."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    separator = next(
        (s for s in (";", "\t", "|", ",", " ") if len(_cells(last, s)) > max(columns)), None
    )
    if separator is None:
        raise ValueError(f"it has no column {max(columns)}; columns are numbered from 0")
    model = _cells(last, separator)
    for number, line in enumerate(lines):
        cells = _cells(line, separator)
        if len(cells) == len(model) and any(cells) and not line.startswith("#"):
            pairs = zip(*(map(Dialect.is_number, row) for row in (cells, model)))
            if all(is_number or not should_be for is_number, should_be in pairs):
                return number, separator, columns
    return 0, separator, columns


def _layout(lines: Sequence[str], wanted: Sequence[Any]) -> tuple[int, str, list[int], bool]:
    """The first line, the separator, the wanted columns, and whether that line is a header."""
    names = [clean(str(name)) for name in wanted]
    if all(name.isdecimal() for name in names):
        return *_numbered_layout(lines, list(map(int, names))), False
    if layout := _named_layout(lines, names):
        return *layout, True
    first = next((line.strip() for line in lines if line.strip()), "")
    raise ValueError(
        f"no header line has all of {', '.join(names)}; the file begins {first[:200]!r}"
    )


def _data_rows(frame: Any, columns: dict[Any, Cells], start: int, has_header: bool) -> Array:
    """The rows that are not blank or a header; an empty cell in any of them is an error."""
    is_empty = {name: cells.where("") for name, cells in columns.items()}
    is_skipped = np.logical_and.reduce(list(is_empty.values()))
    for position in frame.columns if is_skipped.any() else ():
        is_skipped &= Cells(frame[position]).where("")
    if has_header:  # files that were joined end to end repeat it
        is_skipped |= np.logical_and.reduce(
            [c.where(c.texts[c.codes[0]]) for c in columns.values()]
        )
    for name, empty in is_empty.items():
        if (bad := np.flatnonzero(empty & ~is_skipped)).size:
            raise ValueError(
                f"line {start + bad[0] + 1}: column {name!r} is empty; fill or remove that row"
            )
    return np.flatnonzero(~is_skipped)


def _read_frame(text: io.TextIOWrapper, start: int, separator: str) -> Any:
    pandas = _pandas()
    text.seek(0)
    for _ in range(start):
        text.readline()
    # Everything as text: "NA" is a country and an airline, and 007 is not 7.
    as_written = {"dtype": str, "na_filter": False, "skip_blank_lines": False}
    try:
        return pandas.read_csv(
            text, sep=separator, header=None, skipinitialspace=True, **as_written
        )
    except pandas.errors.ParserError as error:
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + start), str(error).strip())
        raise ValueError(
            f"{cause.rpartition('error: ')[2]}; quote cells that hold a {separator!r}"
        ) from None


def read_csv(stream: BinaryIO, options: LoadOptions) -> SparseTensor:
    wanted, text = _wanted(options), as_text(stream, options.encoding)
    try:
        start, separator, positions, has_header = _layout(
            list(itertools.islice(text, _LINES_TO_SEARCH)), wanted
        )
        frame = _read_frame(text, start, separator)
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(
            f"it is not {text.encoding} text ({getattr(error, 'reason', error)}); name its "
            f"encoding, as in {option('encoding', 'cp1252')}"
        ) from None
    columns = {name: Cells(frame[position]) for name, position in zip(wanted, positions)}
    rows, dialect = (
        _data_rows(frame, columns, start, has_header),
        Dialect(options.decimal, separator),
    )
    modes = options.modes or ()
    if len(rows) == 0 or len(set(modes)) < len(modes):
        raise ValueError("modes must be distinct columns" if len(rows) else "the table has no rows")
    codes, labels = zip(*(columns[name].labels(rows, name) for name in modes))
    values = (
        np.ones(len(rows))
        if options.values is None
        else columns[options.values].numbers(rows, start + 1, dialect)
    )
    return SparseTensor._adopt(np.stack(codes), values, None, dict(zip(modes, labels)))
