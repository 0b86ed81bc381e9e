"""CP decomposition."""

from .driver import METHODS, cp_als

__all__ = ["METHODS", "cp_als"]
