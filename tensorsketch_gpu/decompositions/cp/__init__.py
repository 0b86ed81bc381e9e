"""CP decomposition."""

from .driver import LOSSES, METHODS, cp_als

__all__ = ["LOSSES", "METHODS", "cp_als"]
