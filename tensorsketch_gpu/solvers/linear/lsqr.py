"""LSQR (Paige and Saunders 1982), for several right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

from ...backends import Array, Backend
from ...backends.algebra import lengths, reciprocal

# A few times float64's precision: below this, the products' own rounding would steer the steps.
_TOLERANCE = 4e-15


class Operator(NamedTuple):
    times: Callable[[Array], Array]
    transpose_times: Callable[[Array], Array]


class Iterated(NamedTuple):
    x: Array
    steps: int
    is_converged: bool


def _normalised(ops: Backend, columns: Array) -> tuple[Array, Array]:
    norms = lengths(ops, columns)
    return columns * reciprocal(ops, norms), norms


def lsqr(ops: Backend, B: Operator, targets: Array, negligible: Array, most_steps: int) -> Iterated:
    """The x of least norm that minimises ``‖B @ x − targets‖``, in float64.

    A column is done when its residual is orthogonal to the range of B, or shorter than
    `negligible`. The letters are the paper's.
    """
    xp, (u, residual) = ops.xp, _normalised(ops, targets)
    v, alpha = _normalised(ops, B.transpose_times(u))
    x, w, diagonal = 0 * v, v, alpha
    norm_of_b, is_open = xp.maximum(alpha, 1), residual > negligible
    for step in range(most_steps):
        is_open &= (abs(diagonal) > _TOLERANCE * norm_of_b) & (residual > negligible)
        if not ops.count_true(is_open):
            return Iterated(x, step, True)
        u, beta = _normalised(ops, B.times(v) - alpha * u)
        v, alpha = _normalised(ops, B.transpose_times(u) - beta * v)
        norm_of_b = xp.sqrt(norm_of_b**2 + alpha**2 + beta**2)
        inverse_rho = reciprocal(ops, xp.sqrt(diagonal**2 + beta**2))
        cosine, sine = diagonal * inverse_rho, beta * inverse_rho
        x += (is_open * cosine * residual * inverse_rho) * w
        w = v - (sine * alpha * inverse_rho) * w
        diagonal, residual = -cosine * alpha, sine * residual
    return Iterated(x, most_steps, False)
