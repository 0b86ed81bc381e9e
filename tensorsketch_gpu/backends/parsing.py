"""A compiled reader for plain tables of numbers, which is host work whatever the backend."""

from .dispatch import why_unavailable
from .protocol import Array

# Shorter text is read before a loop could be loaded, let alone compiled.
_WORTH_COMPILING = 2**21


def parse_plain_numbers(text: str, columns: int | None) -> Array | None:
    """Lines of `columns` numbers between spaces or tabs; None leaves the text to another reader."""
    if len(text) < _WORTH_COMPILING or not text.isascii() or why_unavailable("numba"):
        return None
    from .numba.parsing import parse

    return parse(text.encode(), columns)
