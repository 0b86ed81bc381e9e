"""Make a ring's cores orthogonal, which changes no entry of the model."""

from collections.abc import Sequence

from ...backends import Array, Backend


def _qr(ops: Backend, matrix: Array) -> tuple[Array, Array]:
    """Q of the matrix's own shape, padded with zeros if that is wide, and a square R."""
    xp, (rows, columns) = ops.xp, matrix.shape
    basis, triangle = xp.linalg.qr(matrix)
    signs = xp.copysign(1, xp.diag(triangle))
    basis, triangle = basis * signs, triangle * signs[:, None]
    if rows < columns:
        basis = xp.concatenate([basis, xp.zeros((rows, columns - rows), matrix.dtype)], axis=1)
        triangle = xp.concatenate([triangle, xp.zeros((columns - rows, columns), matrix.dtype)])
    return basis, triangle


def left_orthogonal(ops: Backend, core: Array, following: Array) -> tuple[Array, Array]:
    """Two neighbours, with the scale of the first moved into the second."""
    basis, triangle = _qr(ops, core.reshape(-1, core.shape[2]))
    return basis.reshape(core.shape), triangle @ following


def right_orthogonal(ops: Backend, cores: Sequence[Array]) -> list[Array]:
    """The cores, with all their scale moved into the first."""
    cores = list(cores)
    for mode in range(len(cores) - 1, 0, -1):
        size, a, b = cores[mode].shape
        basis, triangle = _qr(ops, cores[mode].transpose(0, 2, 1).reshape(-1, a))
        cores[mode] = basis.reshape(size, b, a).transpose(0, 2, 1)
        cores[mode - 1] = cores[mode - 1] @ triangle.T
    return cores
