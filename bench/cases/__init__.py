"""Importing a module here registers its cases."""

from . import cp, interpolative, sketches  # noqa: F401
