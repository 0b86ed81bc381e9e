"""Estimate a spectral norm by the power method from a random start (Woolfe et al. 2008)."""

from collections.abc import Callable

from ...backends import Array, Backend
from ...backends.algebra import reciprocal

Map = Callable[[Array], Array]


def _normalised(ops: Backend, vector: Array) -> tuple[Array, Array]:
    peak = abs(vector).max()
    vector = vector * reciprocal(ops, peak)  # or its squares might overflow
    norm = ops.xp.sqrt((abs(vector) ** 2).sum())
    return vector * reciprocal(ops, norm), peak * norm


def power_estimate(ops: Backend, apply: Map, adjoint: Map, start: Array, iterations: int) -> float:
    """A lower bound that converges on the norm of the operator `apply`."""
    vector, _ = _normalised(ops, start)
    for _ in range(iterations):
        image, _ = _normalised(ops, apply(vector))
        vector, norm = _normalised(ops, adjoint(image))
    return float(norm)
