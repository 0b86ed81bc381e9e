"""The parts of text formats that state their own sizes."""

import numpy as np

from ..backends import Array
from .frostt import read_entries
from .limits import require_entries
from .text import NumberText


def whole_numbers(text: NumberText, count: int, what: str) -> list[int]:
    """A header line of `count` integers."""
    if not text.peek():
        raise ValueError(f"line {text.line + 1}: the file ends before {what}; it is cut off")
    numbers = text.numbers()
    if len(numbers) != count or any(number < 0 or number != int(number) for number in numbers):
        found = " ".join(f"{number:g}" for number in numbers[:10])
        raise ValueError(f"line {text.line}: {what} must be {count} whole numbers, not {found!r}")
    return list(map(int, numbers))


def _require_count(text: NumberText, found: int, claimed: int) -> None:
    if found != claimed:
        cause = "it is cut off" if found < claimed else "its header is wrong"
        raise ValueError(
            f"line {text.line}: it has {found} entries where {claimed} are announced; {cause}"
        )


def all_values(text: NumberText, count: int) -> Array:
    """The rest of the file, which must be `count` numbers."""
    require_entries([count], 16)
    values = np.concatenate([np.empty(0), *(table.ravel() for table in text.tables(None))])
    _require_count(text, len(values), count)
    return values


def some_values(text: NumberText, count: int) -> Array:
    """The next `count` numbers."""
    require_entries([count], 40)
    values: list[float] = []
    while len(values) < count and (fields := text.peek()) and text.dialect.is_number(fields[0]):
        values += text.numbers()
    _require_count(text, len(values), count)
    return np.array(values)


def all_entries(
    text: NumberText, count: int, order: int, value_columns: int = 1
) -> tuple[Array, Array]:
    """The rest of the file, which must be `count` nonzeros."""
    require_entries([count], 16 * (order + 1))
    coords, values = read_entries(text, order, value_columns)
    _require_count(text, len(values), count)
    return coords, values
