"""Real FFTs by cuFFT, and products of spectra."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from ..composite import on, powers
from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch


def rfft(array: cupy.ndarray, axes: int = 1) -> Array:
    if array.data.ptr % (2 * array.itemsize):  # cuFFT needs the alignment of a complex number
        array = array.copy()
    return cupy.fft.rfftn(array, axes=tuple(range(-axes, 0)))


def irfft(spectrum: Array, shape: Sequence[int]) -> Array:
    return cupy.fft.irfftn(spectrum, s=tuple(shape), axes=tuple(range(-len(shape), 0)))


def multiply_spectra(spectra: Sequence[Array], kronecker: bool = False) -> Array:
    rows, bins = [len(spectrum) for spectrum in spectra], spectra[0].shape[1]
    out = cupy.empty((math.prod(rows) if kronecker else rows[0], bins), spectra[0].dtype)
    real = np.finfo(out.dtype).dtype
    table = [spectrum.view(real) for spectrum in in_c_order(spectra)]
    launch(
        "multiply_spectra", out.size, table, rows, len(rows), kronecker, *out.shape, out.view(real)
    )
    return out


sketch_power = on(__package__, powers.sketch_power)
