"""Turn one column of a CSV file, read as text, into labels or numbers."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from ..backends import Array
from .numbers import Dialect

# Without leading zeros, which mark a code such as 007.
_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})([.,]0)?", re.A)
_DATE_FORMATS = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y")


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\0]", "", cell)).strip()


def _as_iso_dates(texts: list[str], name: Any) -> list[str]:
    """Dates as year-month-day, so that they sort in time; other texts as they are."""
    readings = set()
    for pattern in _DATE_FORMATS:
        try:
            readings.add(tuple(datetime.strptime(t, pattern).date().isoformat() for t in texts))
        except ValueError:
            continue
    if len(readings) > 1:
        warnings.warn(
            f"column {name!r} holds dates such as {texts[0]!r} that may have the day or the month "
            "first, so they are sorted as text; write them as 2013-01-31 to sort them in time",
            stacklevel=2,
        )
    return list(readings.pop()) if len(readings) == 1 else texts


def _warn_of_lookalikes(labels: Sequence[str], name: Any) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if twin != label:
            message = (
                f"column {name!r} has both {twin!r} and {label!r}, which stay separate indices"
            )
            return warnings.warn(f"{message}; spell them alike if they are one", stacklevel=2)


class Cells:
    """Codes into the column's distinct texts, each of which is then handled only once."""

    def __init__(self, column: Any) -> None:
        self.codes, distinct = column.factorize()
        self.texts = [*map(clean, distinct), ""]  # the last is for code -1, a missing cell

    def where(self, text: str) -> Array:
        return np.array([candidate == text for candidate in self.texts])[self.codes]

    def labels(self, rows: Array, name: Any) -> tuple[Array, Array]:
        """Codes and sorted labels: integers if all are, and otherwise text."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        texts = _as_iso_dates([self.texts[code] for code in used], name)
        if all(map(_WHOLE_NUMBER.fullmatch, texts)):
            numbers, places = np.unique(
                [int(re.split("[.,]", t)[0]) for t in texts], return_inverse=True
            )
            return places[codes], numbers
        is_numeric = all(re.fullmatch(r"-?\d+([.,]\d+)?", text, re.A) for text in texts)
        order = sorted(
            set(texts), key=(lambda t: (float(t.replace(",", ".")), t)) if is_numeric else None
        )
        _warn_of_lookalikes(order, name)
        place_of = {text: place for place, text in enumerate(order)}
        return np.array([place_of[text] for text in texts])[codes], np.array(order)

    def numbers(self, rows: Array, first_line: int, dialect: Dialect) -> Array:
        used, firsts, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        texts, lines = (
            (self.texts[code].replace("\u2212", "-") for code in used),
            first_line + rows[firsts],
        )
        numbers = np.array(list(map(dialect.number, texts, lines)))
        if not np.isfinite(numbers).all():
            line = lines[np.isfinite(numbers).argmin()]
            raise ValueError(f"line {line} holds a number that is not finite; replace or remove it")
        dialect.require_settled()
        return numbers[codes]
