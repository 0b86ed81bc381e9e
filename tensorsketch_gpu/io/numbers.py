"""Turn lines of text into numbers, as people and spreadsheets write them."""

import re

from .options import option

COMMENT = re.compile(r"(#|//|%%|^\s*%).*")
# Marks that editors and spreadsheets leave in numbers, and that mean nothing.
_NOISE = str.maketrans({'"': " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.A
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Dialect:
    """The separator and decimal mark of one file, learnt from its lines as they come."""

    def __init__(self, decimal: str | None, separator: str | None = None) -> None:
        self._is_given = decimal is not None
        self.decimal = decimal
        self.separator = separator  # None is white space
        self._has_other_separator = False
        self._doubtful: dict[str, tuple[str, int]] = {}

    def fields(self, line: str) -> list[str]:
        """The fields of a line without its comment; none if it is blank."""
        line = COMMENT.sub("", line.translate(_NOISE)).strip()
        words = line.split()
        # In "1 2 3,5" the comma is a decimal mark; in "1,2,3" and "1, 2, 3" it separates.
        commas_separate = all(word.endswith(",") for word in words[:-1]) or " ," in line
        if len(words) == line.count(",") == 1 and self._has_other_separator:
            commas_separate = False  # one value a line, below a header that did without commas
        if ";" in line or "|" in line:
            self.separator = ";" if ";" in line else "|"
        elif "," in line and commas_separate and self.decimal != ",":
            self.separator = ","
        elif len(words) > 1:
            self.separator = None
        self._has_other_separator |= self.separator != "," and len(words) + line.count(";") > 1
        if self.separator is None:
            return words
        line = line.rstrip(self.separator + " \t")
        return [field.strip() for field in line.split(self.separator)] if line else []

    @staticmethod
    def is_number(field: str) -> bool:
        return _NUMBER.fullmatch(field) is not None

    def number(self, field: str, line: int) -> float:
        if not self.is_number(field) and (grouped := _GROUPED.fullmatch(field)):
            field = field.replace(grouped[1], "")
            self.decimal = self.decimal or {".": ",", ",": "."}.get(grouped[1])
            field += "0" * bool(grouped[2])  # which no group of thousands could be mistaken for
        if not self.is_number(field):
            what = f"{field[:40]!r} is not a number" if field else "a field is empty"
            raise ValueError(f"line {line}: {what}; write each as plain digits, such as 1234.5")
        for mark in ".,":
            if mark in field:
                return self._with_mark(field, mark, line)
        return float(field.lower().replace("d", "e"))

    def doubtful_mark(self, field: str) -> str | None:
        """The mark in a number such as 1,234, unless the user has said what it means."""
        return field[-4] if not self._is_given and _THOUSANDS.fullmatch(field) else None

    def _with_mark(self, field: str, mark: str, line: int) -> float:
        could_be_grouping = _THOUSANDS.fullmatch(field) is not None
        if could_be_grouping and self._is_given and mark != self.decimal:
            return float(field.replace(mark, ""))
        if could_be_grouping:
            self._doubtful.setdefault(mark, (field, line))
        elif self.decimal not in (None, mark):
            raise ValueError(
                f"line {line}: {field!r} has {mark!r} as its decimal mark, but this file's is "
                f"{self.decimal!r}; use one mark throughout"
            )
        else:
            self.decimal = mark
        return float(field.lower().replace(",", ".").replace("d", "e"))

    def require_settled(self) -> None:
        """Refuse a number such as 1,234 unless the rest of the file shows what it means."""
        assumed = self.decimal or ("." if self.separator != ";" else None)
        for mark, (field, line) in self._doubtful.items():
            if mark != assumed:
                raise ValueError(
                    f"line {line}: {field!r} may hold a decimal mark or a thousands separator; "
                    f"name the decimal mark with {option('decimal', ',')} or "
                    f"{option('decimal', '.')}"
                )
