"""Scan decimal text. Only numbers that one division gives exactly are converted here."""

import io

import numpy as np
import scipy

from ..protocol import Array
from .threads import jit

_ZERO, _NINE, _POINT, _MINUS, _PLUS, _SPACE, _TAB, _NEWLINE, _E, _BIG_E = b"09.-+ \t\neE"
_EXACT_DIGITS = 15


@jit
def _skip_exponent(text: Array, at: int) -> int:
    at += text[at] in (_MINUS, _PLUS)
    first = at
    while _ZERO <= text[at] <= _NINE:
        at += 1
    return at if at > first else -1


@jit
def _scan_number(text: Array, at: int) -> tuple[int, float]:
    """Where the number ends (-1 if it is none), and its value; NaN if that needs more care."""
    is_negative = text[at] == _MINUS
    at += is_negative
    mantissa, digits, scale, has_point = 0, 0, 1.0, False
    while True:
        character = text[np.uint64(at)]
        if _ZERO <= character <= _NINE:
            mantissa, digits = 10 * mantissa + (character - _ZERO), digits + 1
            scale *= 10 if has_point else 1
        elif character == _POINT and not has_point:
            has_point = True
        else:
            break
        at += 1
    if digits == 0:
        return -1, np.nan
    if character in (_E, _BIG_E):
        return _skip_exponent(text, at + 1), np.nan
    if digits > _EXACT_DIGITS:
        return at, np.nan
    value = mantissa / scale if has_point else float(mantissa)
    return at, -value if is_negative else value


@jit
def _scan(text: Array, columns: int, out: Array, spill: Array) -> tuple[int, int]:
    """The count of numbers, or -1 if the text is not plain, and the length of those spilled."""
    at = count = on_line = spilled = 0
    while at < len(text):
        character = text[np.uint64(at)]
        if character == _NEWLINE:
            if on_line and columns and on_line != columns:
                return -1, 0
            at, on_line = at + 1, 0
        elif character in (_SPACE, _TAB):
            at += 1
        else:
            end, value = _scan_number(text, at)
            if end < 0 or text[end] not in (_SPACE, _TAB, _NEWLINE):
                return -1, 0
            for position in range(at, end + 1 if np.isnan(value) else at):
                spill[spilled], spilled = (
                    text[position] if position < end else _NEWLINE,
                    spilled + 1,
                )
            out[count], count, on_line, at = value, count + 1, on_line + 1, end
    return count, spilled


def parse(text: bytes, columns: int | None) -> Array | None:
    characters = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
    out, spill = np.empty(len(characters) // 2 + 1), np.empty(len(characters), np.uint8)
    count, spilled = _scan(characters, columns or 0, out, spill)
    if count < 0:
        return None
    values = out[:count].copy()
    is_spilled = np.isnan(values)
    try:
        if spilled:  # SciPy's Matrix Market reader rounds correctly, and far faster than float
            header = f"%%MatrixMarket matrix array real general\n{is_spilled.sum()} 1\n".encode()
            values[is_spilled] = scipy.io.mmread(io.BytesIO(header + spill[:spilled].tobytes()))[
                :, 0
            ]
    except (ValueError, OverflowError):
        return None
    return values.reshape(-1, columns or 1)
