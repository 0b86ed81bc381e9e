"""Non-negative least squares by coordinate descent."""

from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch, team_for


def nonnegative_solve(gram: Array, product: Array, start: Array, sweeps: int) -> Array:
    out, team = start.copy(), team_for(len(gram))
    launch(
        "nonnegative_solve",
        len(out) * team,
        *in_c_order([gram, product]),
        *out.shape,
        team,
        sweeps,
        out,
    )
    return out
