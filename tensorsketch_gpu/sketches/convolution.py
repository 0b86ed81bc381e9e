"""Circular convolution, which turns the CountSketches of vectors into one of their product."""

from collections.abc import Sequence

from ..backends import Array, Backend


def convolve_rows(ops: Backend, parts: Sequence[Array], kronecker: bool = False) -> Array:
    """Convolve row r of every part, or if `kronecker` every combination of rows in C order."""
    if len(parts) == 1:
        return parts[0]
    spectra = [ops.rfft(ops.xp.ascontiguousarray(part)) for part in parts]
    return ops.irfft(ops.multiply_spectra(spectra, kronecker), parts[0].shape[1:])


def convolve_columns(ops: Backend, parts: Sequence[Array]) -> Array:
    """Convolve matching columns of (size, count) sketches, a cache-sized piece at a time."""
    size, count = parts[0].shape
    out = ops.xp.empty((count, size), parts[0].dtype)

    def convolve(columns: slice) -> None:
        out[columns] = convolve_rows(ops, [part[:, columns].T for part in parts])

    ops.for_each(convolve, count, size)
    return out.T
