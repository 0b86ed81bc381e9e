"""Turn the cells of a table into labels or numbers."""

import array
import itertools
import re
import unicodedata

import numpy as np

from ...backends import Array
from ...intake.events import Column
from ...intake.label_choice import Distinct
from ...intake.warning import warn
from ..numbers import Dialect

NO_VALUE = {"", "NA", "N/A", "#N/A", "#NA", "n/a", "null", "NULL", "None", "<NA>", "NaN", "nan"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_INVISIBLE = re.compile("[\ufeff\u200b\0\x1a]")
# By the decimal mark, if that is known: the numbers that need no closer look.
_PLAIN = {
    mark: re.compile(r"-?\d+" + (rf"(?:[{mark}]\d+)?" if mark else ""), re.A)
    for mark in (None, ".", ",")
}
_TO_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_UNIT = re.compile(r"\s*[$€£¥%]\s*")


class Stored(str):
    """A number that a spreadsheet holds as one, so that no decimal mark is in doubt."""


class Repeated(str):
    """The lower part of a merged cell. It repeats a label, but must not repeat an amount."""


class NotANumber(ValueError):
    def __init__(self, message: str, position: int) -> None:
        super().__init__(message)
        self.position = position


class MarkInDoubt(Exception):
    """The decimal mark may be a comma, so numbers that were read before must be seen again."""


def clean(cell: str) -> str:
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def clean_all(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    is_clean = joined.isascii() and joined.isprintable() and " " not in joined
    return cells if is_clean else list(map(clean, cells))


def _bare(cell: str) -> str:
    """Without its unit, and with an accountant's brackets as a minus."""
    cell = _UNIT.sub("", cell.translate(_TO_ASCII))
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def rough_number(cell: str) -> float | None:
    """What a cell holds, judged by itself: NaN if nothing, and None if it is a word."""
    if cell in NO_VALUE:
        return np.nan
    try:
        return Dialect(None).number(_bare(cell), 0)
    except ValueError:
        return _TRUTHS.get(cell.lower())


def is_word(cell: str) -> bool:
    return rough_number(cell) is None


class Labels:
    """Gathers a column of labels as codes, so that each distinct text is held once."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._pieces = [np.empty(0, np.int32)]

    def add(self, texts: list[str], picks: Array | slice = slice(None)) -> None:
        """Append the rows ``texts[picks]``."""
        known = self._codes
        new = [text for text in dict.fromkeys(texts) if text not in known]
        known.update(zip(new, itertools.count(len(known))))
        self._pieces.append(np.fromiter(map(known.get, texts), np.int32, len(texts))[picks])

    def column(self) -> Column:
        texts = np.array(list(map(str, self._codes)), object)
        codes, self._pieces = np.concatenate(self._pieces), []
        codes[codes == self._codes.get("", -1)] = -1
        return Column(codes, Distinct(texts, is_written=True))


class Numbers:
    """Gathers numbers. What 1.234 means is settled at the end, by all the others."""

    def __init__(self, dialect: Dialect, allows_infinity: bool, is_tail: bool = False) -> None:
        self._dialect, self._allows_infinity, self._is_tail = dialect, allows_infinity, is_tail
        self._values = array.array("d")
        self._doubtful = {".": array.array("q"), ",": array.array("q")}
        self._units: set[str] = set()

    def _written(self, cell: str, line: int) -> float:
        text = _bare(cell)
        if self._is_tail and ("," in text or text.count(".") > 1):
            raise MarkInDoubt
        if text != cell:
            self._units.update(map(str.strip, _UNIT.findall(cell)))
        if mark := self._dialect.doubtful_mark(text):
            self._doubtful[mark].append(len(self._values))
        return self._dialect.number(text, line)

    def add(self, cell: str, line: int, position: int) -> None:
        if cell in NO_VALUE or type(cell) is Repeated:
            number = np.nan
        elif type(cell) is Stored:
            number = float(cell)
        elif _PLAIN[self._dialect.decimal].fullmatch(cell):
            number = float(cell.replace(",", "."))
        else:
            try:
                truth = _TRUTHS.get(cell.lower())
                number = self._written(cell, line) if truth is None else truth
            except ValueError as error:
                raise NotANumber(str(error), position) if is_word(cell) else error from None
        if abs(number) == np.inf and not self._allows_infinity:
            raise ValueError(f"line {line} holds a number that is not finite; replace or remove it")
        self._values.append(number)

    def settled(self) -> Array:
        values, decimal = np.frombuffer(self._values), self._dialect.decimal
        if decimal is None:
            self._dialect.require_settled()
        for mark, places in self._doubtful.items():
            if places and decimal not in (None, mark):
                warn(f"{mark!r} was taken to separate thousands, as {decimal!r} marks decimals")
                grouped = np.frombuffer(places, np.int64)
                values[grouped] = np.rint(values[grouped] * 1000)
        if self._units:
            warn(f"numbers were read without their signs {' '.join(sorted(self._units))}")
        return values
