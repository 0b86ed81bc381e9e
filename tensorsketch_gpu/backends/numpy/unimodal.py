"""The nearest columns that rise and then fall, by prefix isotonic regression (Stout 2008)."""

from collections.abc import Callable

import numpy as np

from ..protocol import Array


def rising_fits(values: Array, explained: Array, means: Array, starts: Array) -> None:
    """Of each prefix: the squares that its best rising fit explains, and that fit's last level."""
    explained[0] = 0
    for end in range(len(values)):
        total, start = values[end], end
        while start > 0 and means[start - 1] * (end + 1 - start) >= total:
            earlier = starts[start - 1]
            total, start = total + means[start - 1] * (start - earlier), earlier
        means[end], starts[end] = total / (end + 1 - start), start
        explained[end + 1] = explained[start] + total * means[end]


def unroll(means: Array, starts: Array, length: int, out: Array) -> None:
    """The best rising fit of the prefix of that length."""
    while length > 0:
        out[starts[length - 1] : length] = means[length - 1]
        length = starts[length - 1]


def unimodal_by(fits: Callable[..., None], fill: Callable[..., None], matrix: Array) -> Array:
    out, length = np.empty(matrix.shape[::-1]), len(matrix)
    explained, means = np.empty((2, length + 1)), np.empty((2, length))
    starts = np.empty((2, length), np.int64)
    for column, fitted in zip(np.ascontiguousarray(matrix.T), out):
        fits(column, explained[0], means[0], starts[0])
        fits(column[::-1].copy(), explained[1], means[1], starts[1])
        rising = int((explained[0] + explained[1, ::-1]).argmax())
        fill(means[0], starts[0], rising, fitted)
        fill(means[1], starts[1], length - rising, fitted[::-1])
    return np.ascontiguousarray(out.T)


def unimodal(matrix: Array) -> Array:
    return unimodal_by(rising_fits, unroll, matrix)
