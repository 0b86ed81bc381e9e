"""Column-pivoted QR, which cuSOLVER lacks, and triangular solves."""

import cupy
import numpy as np

from ..protocol import Array
from .dense import BLOCK_SUM_BYTES
from .launcher import BLOCK, ONE_BLOCK_BYTES, WARP, launch


def pivoted_qr(matrix: Array, rank: int) -> tuple[Array, Array]:
    columns = matrix.T.copy()  # in C order
    shape, threads = columns.shape, WARP * len(columns)
    norms, checked = cupy.empty(len(columns)), cupy.empty(len(columns))
    pivots, reflector = cupy.empty(rank, np.int64), cupy.empty(len(matrix), matrix.dtype)
    guard = float(np.finfo(matrix.dtype).eps) ** 0.5
    launch("qr_start", threads, columns, *shape, norms, checked)
    is_small = matrix.nbytes <= ONE_BLOCK_BYTES
    state = reflector, guard, norms, checked
    for step in range(0, rank, steps := max(rank, 1) if is_small else 1):
        arguments = columns, *shape, step, steps, is_small, *state, pivots
        launch("qr_steps", BLOCK, *arguments, shared_bytes=3 * BLOCK_SUM_BYTES)
        if not is_small:
            launch("qr_reflect", threads, columns, *shape, step, *state)
    return pivots, columns[:, :rank].T.copy()


def solve_upper(triangle: Array, right: Array) -> Array:
    # Importing this loads cuBLAS, whose absence `diagnose` must get the chance to explain.
    from cupyx.scipy.linalg import solve_triangular

    return solve_triangular(triangle, right)
