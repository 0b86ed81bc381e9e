"""Checks of the scalar arguments of public functions."""

import math
import numbers
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any

# Kernels receive one pointer per mode by value, and fibre indexes hold 32-bit coordinates.
MAX_ORDER = 32
MAX_MODEL_ORDER = 1000  # of a CP model or a ring, as quantised trains have
MAX_MODE_SIZE = 2**31 - 1


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """`value` as an int from `low` to `high`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, not {number}")
    return number


def optional_integer(name: str, value: Any, low: int = 1) -> int | None:
    return None if value is None else integer(name, value, low)


def items_of(value: object) -> list[object]:
    """Those of a sequence, and none if it is a single number."""
    return list(value) if isinstance(value, Iterable) and getattr(value, "ndim", 1) != 0 else []


def sizes(name: str, values: Any, low: int = 1, most: int = MAX_ORDER) -> tuple[int, ...]:
    """`values` as a shape."""
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise TypeError(f"{name} must be a sequence of integers, one per mode, not {values!r}")
    shape = tuple(integer(f"{name}[{n}]", size, low, 2**63 - 1) for n, size in enumerate(values))
    if not 1 <= len(shape) <= most:
        raise ValueError(f"{name} must have from 1 to {most} modes, not {len(shape)}")
    return shape


def non_negative(name: str, value: Any) -> float:
    """`value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def mode_number(name: str, value: Any, order: int, names: Sequence[str] | None = None) -> int:
    """A mode of a tensor of this order, by number or name; negative ones count from the end."""
    if isinstance(value, str) and names:
        return names.index(choice(f"{name}, if not a number,", value, names))
    return integer(name, value, -order, order - 1) % order


def unused(method: str, **options: Any) -> None:
    """Refuse options that `method` would ignore."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"method {method!r} does not use {name}; leave it out or choose another method"
            )
