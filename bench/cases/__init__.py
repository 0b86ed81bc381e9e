"""Importing a module here registers its cases."""

from . import cp, interpolative, leverage, sketches, tucker  # noqa: F401
