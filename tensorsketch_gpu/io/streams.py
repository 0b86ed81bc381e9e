"""Open a file as bytes or text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, OSError)


def first_bytes(stream: BinaryIO, count: int = 4096) -> bytes:
    head = stream.read(count)
    stream.seek(0)
    return head


def decompressed(stream: BinaryIO) -> BinaryIO:
    head = first_bytes(stream, 8)
    for magic, opener in _COMPRESSIONS.items():
        if head.startswith(magic):
            return opener(stream)
    return stream


def detect_encoding(head: bytes) -> str:
    """What the first bytes mark or betray; UTF-8 otherwise."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) <= len(head) / 64:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def preview(head: bytes, encoding: str | None = None) -> str:
    """The first bytes as text, with every kind of line end read as one."""
    text = head.decode(encoding or detect_encoding(head), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class _Borrowing(io.TextIOWrapper):
    """The stream is its opener's to close."""

    def __del__(self) -> None:
        return None


def as_text(stream: BinaryIO, encoding: str | None, errors: str = "strict") -> io.TextIOWrapper:
    """The stream decoded, with every kind of line end read as one."""
    try:
        return _Borrowing(stream, encoding or detect_encoding(first_bytes(stream)), errors)
    except LookupError:
        raise ValueError(f"{encoding!r} is not the name of an encoding") from None
