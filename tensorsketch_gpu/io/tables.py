"""Tables of events, or of samples and features. Arrow and pandas parse them (extra ``tables``)."""

import csv
import importlib.util
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..backends import Array
from ..intake.extras import need
from ..intake.frames import complete_rows, is_total, stacked_entries, value_columns, warn_if_counted
from ..intake.warning import warn
from ..tensors.sparse import SparseTensor
from .cells import Cells, clean
from .numbers import Dialect
from .options import LoadOptions, option
from .streams import as_text

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES_TO_SEARCH = 30

_Layout = tuple[int, str, list[int], bool]


def _wanted(options: LoadOptions) -> list[Any]:
    if not options.modes:
        raise ValueError(
            f"it is a table, so name the columns that are modes, as in modes=['day', 'hour'] "
            f"(--modes day,hour; by number from 0 if it has no header), and any "
            f"{option('values', 'COLUMN')}"
        )
    if len(set(options.modes)) < len(options.modes):
        raise ValueError("modes must be distinct columns")
    return [*options.modes, *value_columns(options.values)]


def _is_numeric(frame: Any) -> bool:
    return frame.size > 0 and all(dtype.kind in "biuf" for dtype in frame.dtypes)


def from_frame(frame: Any, options: LoadOptions) -> Any:
    """The events that `modes` names, or else a matrix if all but any first column is numbers."""
    if not options.modes and options.values is None and frame.shape[1] > 1:
        has_names = frame.dtypes.iloc[0].kind not in "biuf" or str(frame.columns[0]).startswith(
            "Unnamed"
        )
        matrix = frame.set_index(frame.columns[0]) if has_names else frame
        if _is_numeric(matrix) and matrix.shape[1] > 1 and matrix.index.is_unique:
            if not has_names and frame.dtypes.iloc[0].kind in "iu":
                warn("the table was read as a matrix; if its rows are events, pass modes (--modes)")
            return matrix
    _wanted(options)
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


def _layout(lines: Sequence[str], wanted: Sequence[Any]) -> _Layout:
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


def _data_rows(frame: Any, columns: dict[Any, Cells], has_header: bool) -> Array:
    """The rows that are not blank or a header."""
    is_skipped = np.logical_and.reduce([cells.where("") for cells in columns.values()])
    for position in frame.columns if is_skipped.any() else ():
        is_skipped &= Cells(*frame[position].factorize()).where("")
    if has_header:  # files that were joined end to end repeat it
        is_skipped |= np.logical_and.reduce(
            [c.where(c.texts[c.codes[0]]) for c in columns.values()]
        )
    return np.flatnonzero(~is_skipped)


def _read_frame(text: io.TextIOWrapper, start: int, separator: str) -> Any:
    pandas = need("pandas", "tables", "tables")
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


class _Table(NamedTuple):
    modes: dict[Any, Cells]
    rows: Array  # of those cells, the ones that hold data
    amounts: dict[Any, Array]  # for those rows


def _read_plain(text: io.TextIOWrapper, layout: _Layout, options: LoadOptions) -> _Table | None:
    """By Arrow alone, if every line is as wide as the first and every number is plain."""
    (start, separator, positions, has_header), count = layout, len(options.modes or ())
    if importlib.util.find_spec("pyarrow") is None or separator in "; " or options.decimal == ",":
        return None
    import pyarrow
    from pyarrow import csv as arrow

    names, coded = (
        [f"f{n}" for n in positions],
        pyarrow.dictionary(pyarrow.int32(), pyarrow.string()),
    )
    types = {name: coded if n < count else pyarrow.float64() for n, name in enumerate(names)}
    text.seek(0)
    skipped = [text.readline() for _ in range(start + has_header)]
    try:
        table = arrow.read_csv(
            pyarrow.BufferReader(content := text.read().encode()),
            arrow.ReadOptions(autogenerate_column_names=True),
            arrow.ParseOptions(delimiter=separator, newlines_in_values=b'"' in content),
            arrow.ConvertOptions(column_types=types, null_values=[""]),
        )
        columns = [table[name].combine_chunks() for name in names]
    except (pyarrow.ArrowException, KeyError):
        return None
    cells = [Cells(c.indices.to_numpy(), c.dictionary.to_pylist()) for c in columns[:count]]
    numbers = [column.to_numpy(zero_copy_only=False) for column in columns[count:]]
    header = _cells(skipped[-1], separator) if has_header else []
    # Blank rows, repeated headers and stray quotes need the careful reading.
    odd = {"", *header}
    if (
        len(types) < len(names)
        or len(header) not in (0, table.num_columns)
        or any(t in odd or t[0] == '"' for column in cells for t in column.texts[:-1])
        or not all(np.isfinite(column).all() for column in numbers)
    ):
        return None
    amounts = dict(zip(value_columns(options.values), numbers))
    return _Table(dict(zip(options.modes or (), cells)), np.arange(len(table)), amounts)


def _read_carefully(text: io.TextIOWrapper, layout: _Layout, options: LoadOptions) -> _Table:
    start, separator, positions, has_header = layout
    frame, dialect = _read_frame(text, start, separator), Dialect(options.decimal, separator)
    columns = {name: Cells(*frame[n].factorize()) for name, n in zip(_wanted(options), positions)}
    rows = _data_rows(frame, columns, has_header)
    amounts = {
        n: columns[n].numbers(rows, start + 1, dialect) for n in value_columns(options.values)
    }
    return _Table({name: columns[name] for name in options.modes or ()}, rows, amounts)


def _warn_if_header(table: _Table) -> None:
    """Where columns are given by number: a first row whose every word is seen nowhere else."""
    firsts = [(cells, cells.codes[table.rows[0]]) for cells in table.modes.values()]
    words = [cells.texts[code] for cells, code in firsts]
    if all(word.isalpha() for word in words) and all((c.codes == n).sum() == 1 for c, n in firsts):
        warn(f"the first row, {words}, was read as an event; if it is a header, give modes by name")


def _tensor_of(table: _Table, values: Any) -> SparseTensor:
    modes, rows, amounts = table
    last = [cells.texts[cells.codes[row]] for cells in modes.values() for row in rows[-1:]]
    if amounts and is_total(last, list(amounts.values())):
        rows, amounts = rows[:-1], {name: column[:-1] for name, column in amounts.items()}
    is_empty = {name: cells.where("")[rows] for name, cells in modes.items()}
    if amounts and not isinstance(values, list):
        is_empty[values] = np.isnan(amounts[values])
    kept = complete_rows(is_empty)
    codes, labels = zip(*(cells.labels(rows[kept], name) for name, cells in modes.items()))
    amounts = {name: column[kept] for name, column in amounts.items()}
    coords, numbers, named = stacked_entries(codes, dict(zip(modes, labels)), amounts, values)
    return SparseTensor._adopt(coords, numbers, [len(x) for x in named.values()], named)


def _read_matrix(text: io.TextIOWrapper, lines: Sequence[str], options: LoadOptions) -> Any:
    """A table with no `modes`. A first line of numbers is no header."""
    start, separator, _ = _numbered_layout(lines[:1] or [""], [1])
    has_header = not all(map(Dialect.is_number, _cells(lines[start], separator)[1:]))
    decimal = options.decimal or ("," if separator == ";" and "," in "".join(lines[1:]) else ".")
    text.seek(0)
    pandas = need("pandas", "tables", "tables")
    # Before 3.1, pandas gets the last digit of a number right only when asked to.
    is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    frame = pandas.read_csv(
        text,
        sep=separator,
        header=0 if has_header else None,
        decimal=decimal,
        skipinitialspace=True,
        converters={} if Dialect.is_number(_cells(lines[-1], separator)[0]) else {0: clean},
        **({"float_precision": "round_trip"} if is_old else {}),
    )
    return from_frame(frame, options)


def read_csv(stream: BinaryIO, options: LoadOptions) -> Any:
    text = as_text(stream, options.encoding)
    try:
        lines = list(itertools.islice(text, _LINES_TO_SEARCH))
        if not options.modes and options.values is None:
            return _read_matrix(text, [line for line in lines if line.strip()], options)
        layout = start, separator, _, has_header = _layout(lines, _wanted(options))
        table = _read_plain(text, layout, options) or _read_carefully(text, layout, options)
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(
            f"it is not {text.encoding} text ({getattr(error, 'reason', error)}); name its "
            f"encoding, as in {option('encoding', 'cp1252')}"
        ) from None
    if has_header:
        warn_if_counted(_cells(lines[start], separator), list(table.modes), options.values)
    elif len(table.rows) > 1:
        _warn_if_header(table)
    return _tensor_of(table, options.values)
