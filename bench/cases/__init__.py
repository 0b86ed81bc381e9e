"""Importing a module here registers its cases."""

from . import cp, interpolative, leverage, sketches  # noqa: F401
