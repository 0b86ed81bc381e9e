"""Importing a module here registers its cases."""

from . import cluster, cp, defaults, files, higher_order, interpolative, leverage, sketches, tucker  # noqa: F401
