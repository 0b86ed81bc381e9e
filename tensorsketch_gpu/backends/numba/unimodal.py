"""The NumPy backend's loops, compiled."""

from ..numpy.unimodal import rising_fits, unimodal_by, unroll
from ..protocol import Array
from .threads import jit

_LOOPS = jit(rising_fits), jit(unroll)


def unimodal(matrix: Array) -> Array:
    return unimodal_by(*_LOOPS, matrix)
