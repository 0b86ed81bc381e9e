"""Host memory, as in the NumPy backend, and the layouts that compiled loops take."""

from collections.abc import Sequence

import numpy as np

from ..numpy.arrays import all_to_host, asarray, costs, free_bytes, running, to_host
from ..protocol import Array

__all__ = [
    "all_to_host",
    "asarray",
    "costs",
    "free_bytes",
    "frozen",
    "running",
    "stacked",
    "to_host",
]


def frozen(array: Array) -> Array:
    """A C-ordered, read-only view: Numba would compile a loop anew for each other layout."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def stacked(arrays: Sequence[Array]) -> tuple[Array, Array]:
    """Per-mode arrays as one, and where each starts, so that one loop serves every order."""
    return np.concatenate(arrays), np.cumsum([0, *map(len, arrays)])


# glibc hands freed memory back to the system, to be faulted in again by the next temporary, until
# it has seen one large block freed. Showing it one, untouched, halves the time of piecewise work.
np.empty(2**25 - 2**16, np.uint8)
