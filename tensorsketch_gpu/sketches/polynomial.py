"""TensorSketch of a tensor power of each sample: features for the polynomial kernel."""

import math

from ..backends import Array, Hashes
from ..data.matrix import LocalMatrix
from .convolution import convolve_rows


def polynomial_features(
    samples: LocalMatrix, hashes: Hashes, size: int, gamma: float, constant: float
) -> Array:
    """Rows whose inner products estimate ``(gamma * x @ y + constant) ** degree``.

    `hashes` is (degree, features), with one more column for the constant if that is not zero.
    """
    ops, (count, width), degree = samples.ops, samples.shape, len(hashes.buckets)
    tables = [Hashes(b[None, :width], s[None, :width]) for b, s in zip(*hashes)]
    # Gamma is factored out, so that it costs one multiplication of the result.
    scale, relative = (gamma ** (degree / 2), constant / gamma) if gamma else (1.0, constant)
    buckets, signs = (ops.to_host(table[:, -1]).tolist() for table in hashes)
    out = ops.xp.empty((count, size), samples.dtype)
    samples.rows(slice(0, 1))  # a sparse matrix is put in row order once, and not by each thread

    def sketch(rows: slice) -> None:
        block = samples.rows(rows).transposed()
        parts = [block.countsketch(table, size).T for table in tables]
        for part, bucket, sign in zip(parts, buckets, signs):
            if not gamma:
                part[:] = 0
            if constant:
                part[:, bucket] += sign * math.sqrt(relative)
        features = convolve_rows(ops, parts)
        features *= scale
        out[rows] = features

    ops.for_each(sketch, count, size)
    return out
