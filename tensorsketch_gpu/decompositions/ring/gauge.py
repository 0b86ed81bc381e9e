"""Make a ring's cores orthogonal, which changes no entry of the model."""

from collections.abc import Sequence

from ...backends import Array, Backend


def left_orthogonal(ops: Backend, core: Array, following: Array) -> tuple[Array, Array]:
    """Two neighbours, with the scale of the first moved into the second."""
    basis, triangle = ops.thin_qr(core.reshape(-1, core.shape[2]))
    return basis.reshape(core.shape), triangle @ following


def right_orthogonal(ops: Backend, cores: Sequence[Array]) -> list[Array]:
    """The cores, with all their scale moved into the first."""
    cores = list(cores)
    for mode in range(len(cores) - 1, 0, -1):
        size, a, b = cores[mode].shape
        basis, triangle = ops.thin_qr(cores[mode].transpose(0, 2, 1).reshape(-1, a))
        cores[mode] = basis.reshape(size, b, a).transpose(0, 2, 1)
        cores[mode - 1] = cores[mode - 1] @ triangle.T
    return cores
