"""Importing a module here registers its cases."""

from . import cp, files, higher_order, interpolative, leverage, sketches, tucker  # noqa: F401
