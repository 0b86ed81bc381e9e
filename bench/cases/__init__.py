"""Importing a module here registers its cases."""

from . import cp

__all__ = ["cp"]
