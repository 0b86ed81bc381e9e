"""Warnings that point at the user's own line, however deep they arise."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

_PASSED = str(Path(__file__).parents[1]), contextlib.__file__
_held: ContextVar[list[str] | None] = ContextVar("tensorsketch_warnings", default=None)


def warn(message: str) -> None:
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PASSED):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def gathered() -> Iterator[list[str]]:
    """Put the warnings from inside in a list, and give none."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Give the warnings from inside at the end, each once. It suits work on another stack."""
    with gathered() as messages:
        yield
    for message in dict.fromkeys(messages):
        warn(message)


@contextlib.contextmanager
def as_one_warning() -> Iterator[None]:
    """Say in one warning, at the end, all that was skipped or guessed inside."""
    with gathered() as messages:
        yield
    if messages:
        warn(". Also, ".join(dict.fromkeys(messages)))


@contextlib.contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """For callers that know our options by other names."""
    try:
        with gathered() as messages:
            yield
    finally:
        for message in messages:
            warn(change(message))
