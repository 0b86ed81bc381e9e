"""Excel's sheets, which go by the rules for text once their cells are read."""

import collections
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO
from xml.etree.ElementTree import ParseError

from ...intake.extras import need
from ..limits import require_entries
from ..numbers import Dialect
from ..numpy_files import chosen_key
from ..options import LoadOptions
from .cells import Labels, Numbers, Repeated, Stored, clean
from .layout import Layout, Row, filled_length, named_columns, wanted_names
from .result import read_table
from .rows import Content, read_rows
from .text import SAMPLE_ROWS

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_MOST_ROWS = 2**20  # Excel's own limit


def is_excel(stream: BinaryIO) -> bool:
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile:
        return False
    finally:
        stream.seek(0)


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else clean(str(value).removesuffix(" 00:00:00"))


def _merged_downwards(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By its first row, each merged cell's column and last row. A streamed sheet omits these."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:
        ranges = _MERGED.findall(source.read())
    merged = collections.defaultdict(list)
    for letters, first, last in ranges:
        merged[int(first)].append((column_index_from_string(letters.decode()) - 1, int(last)))
    return merged


def _stored_rows(sheet: Any) -> Iterator[Row]:
    """Only the cells that exist are built, however far apart they lie."""
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _MOST_ROWS:
            raise ValueError(f"a sheet claims rows beyond the limit of {_MOST_ROWS:,}")
        cells = list(map(_text, values))
        yield line, cells[: filled_length(cells)]


def _rows(sheet: Any) -> Iterator[Row]:
    merged, open_cells = _merged_downwards(sheet), dict[int, tuple[int, str]]()
    for line, cells in _stored_rows(sheet):
        for column, (last, text) in open_cells.items() if cells else ():
            if line <= last and column < len(cells):
                cells[column] = text
        for column, last in merged.get(line, ()):
            open_cells[column] = last, Repeated(cells[column] if column < len(cells) else "")
        yield line, cells


def _padded(row: Row, width: int) -> Row:
    line, cells = row
    return line, cells and cells + [""] * (width - len(cells))


def _first_rows(sheet: Any) -> list[Row]:
    return list(itertools.islice((row for row in _rows(sheet) if row[1]), SAMPLE_ROWS))


def _sheet_names(book: Any, options: LoadOptions) -> list[str]:
    """Those that could be meant. A sheet of notes lacks the columns that were asked for."""
    filled = [s for s in book.worksheets if any(cells for _, cells in _stored_rows(s))]
    if options.key is None and len(filled) > 1 and (wanted := wanted_names(options)):
        suited = [s for s in filled if any(named_columns(c, wanted) for _, c in _first_rows(s))]
        filled = suited or filled
    return [sheet.title for sheet in filled]


def _read_sheet(sheet: Any, options: LoadOptions) -> Any:
    sample = _first_rows(sheet)
    width = max((len(c) for _, c in sample if sum(map(bool, c)) > 1), default=len(sample[0][1]))

    def read(layout: Layout) -> Content:
        rows = (_padded(row, width) for row in _rows(sheet) if row[0] > layout.start)
        labels = [Labels() for _ in layout.labels]
        numbers = Numbers(Dialect(options.decimal), allows_infinity=not options.modes)
        return Content.of(labels, [read_rows(rows, layout, labels, numbers)])

    return read_table([_padded(row, width) for row in sample], read, options)


def read_excel(stream: BinaryIO, options: LoadOptions) -> Any:
    openpyxl = need("openpyxl", "Excel files", "excel")
    require_entries([sum(member.file_size for member in zipfile.ZipFile(stream).infolist())], 2)
    try:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        return _read_sheet(book[chosen_key(_sheet_names(book, options), options.key)], options)
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise ValueError(f"the workbook is cut off or damaged ({error})") from None
