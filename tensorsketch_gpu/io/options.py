"""The options of `load`, which settle what a file leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..intake import checks


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    modes: Sequence[str | int] | None = None
    values: str | int | list[Any] | None = None
    header: bool | None = None
    index: bool | None = None
    key: str | None = None
    index_base: int | None = None
    pattern: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    progress: bool | None = None
    is_part: bool = False  # whether the file is one of several

    def __post_init__(self) -> None:
        if isinstance(self.modes, str):
            raise TypeError(f"modes must be a list of columns, such as {self.modes.split(',')}")
        for name, flag in ("header", self.header), ("index", self.index):
            if not isinstance(flag, bool | None):  # to pandas, header=0 means that there is one
                raise TypeError(f"{name} must be True, False or None, not {flag!r}")
        if self.index_base is not None:
            checks.integer("index_base", self.index_base, 0, 1)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))


def option(name: str, value: object) -> str:
    """How to pass an option, from Python and from the command line, for error messages."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value})"
