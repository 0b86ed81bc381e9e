"""Turn one column of a CSV file, read as text, into labels or numbers."""

import re
import unicodedata
from typing import Any

import numpy as np

from ..backends import Array
from ..intake.frames import used_only
from ..intake.label_order import WHOLE_DATES, places_in_order, readings
from .numbers import Dialect

# Without leading zeros, which mark a code such as 007.
_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})([.,]0)?", re.A)
_NO_VALUE = ("", "NA", "N/A", "#N/A", "n/a", "null", "NULL")


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\0]", "", cell)).strip()


def _as_iso_dates(texts: list[str]) -> list[str]:
    """Dates that can be read only one way as year-month-day; other texts as they are."""
    found = readings(texts, WHOLE_DATES)
    return [time.date().isoformat() for time in found.pop()] if len(found) == 1 else texts


class Cells:
    """Codes into the column's distinct texts, each of which is then handled only once."""

    def __init__(self, codes: Array, distinct: Any) -> None:
        self.codes = codes
        self.texts = [*map(clean, distinct), ""]  # the last is for code -1, a missing cell

    def where(self, text: str) -> Array:
        return np.array([candidate == text for candidate in self.texts])[self.codes]

    def labels(self, rows: Array, name: Any) -> tuple[Array, Array]:
        """Codes and sorted labels: integers if all are, and otherwise text."""
        used, codes = used_only(self.codes[rows], len(self.texts))
        texts = _as_iso_dates([self.texts[code] for code in used])
        if all(map(_WHOLE_NUMBER.fullmatch, texts)):
            numbers, places = np.unique(
                [int(re.split("[.,]", t)[0]) for t in texts], return_inverse=True
            )
            return places[codes], numbers
        places, labels = places_in_order(texts, name)
        return places[codes], labels

    def numbers(self, rows: Array, first_line: int, dialect: Dialect) -> Array:
        """NaN stands for an empty cell."""
        used, firsts, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        texts, lines = (
            [self.texts[code].replace("\u2212", "-") for code in used],
            first_line + rows[firsts],
        )
        numbers = np.array(
            [
                np.nan if text in _NO_VALUE else dialect.number(text, line)
                for text, line in zip(texts, lines)
            ]
        )
        if np.isinf(numbers).any():
            line = lines[np.isinf(numbers).argmax()]
            raise ValueError(f"line {line} holds a number that is not finite; replace or remove it")
        dialect.require_settled()
        return numbers[codes]
