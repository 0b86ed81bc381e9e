"""Warnings that point at the user's own line, however deep they arise."""

import contextlib
import sys
import warnings
from pathlib import Path

_PASSED = str(Path(__file__).parents[1]), contextlib.__file__


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PASSED):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
