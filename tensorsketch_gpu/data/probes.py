"""Draw entries by a model's own weight, and estimate the model's error from them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..backends import Array, resolve
from ..backends.blas import one_blas_thread
from ..backends.keys import derive
from .trains import Cores, by_columns, by_rows

_HOST = resolve("numpy")
_PIECE_ENTRIES = 2**20
_EXACT = 1e-11


def left_orthogonal(cores: Cores) -> tuple[list[Array], float]:
    """The same train with a norm of 1, and the norm that it had."""
    found, carried = [], np.ones((1, 1))
    for core in cores:
        basis, carried = np.linalg.qr((carried @ by_columns(core)).reshape(-1, core.shape[2]))
        found.append(basis.reshape(-1, core.shape[1], basis.shape[1]))
    return found, abs(float(carried[0, 0]))


def _drawn_from_orthogonal(cores: Cores, lots: Array) -> Array:
    """From the last mode back: all that comes before it adds nothing to an index's weight."""
    coords, draws = np.empty(lots.shape, np.int64), np.arange(lots.shape[1])
    suffixes = np.ones((len(draws), 1))
    for mode in reversed(range(len(cores))):
        options = (suffixes @ by_rows(cores[mode]).T).reshape(-1, *cores[mode].shape[:2])
        masses = np.einsum("sri,sri->si", options, options).cumsum(axis=1)
        coords[mode] = (masses[:, :-1] <= (lots[mode] * masses[:, -1])[:, None]).sum(axis=1)
        suffixes = options[draws, :, coords[mode]]
    return coords


def _lots(order: int, count: int, key: int) -> Array:
    return _HOST.uniform(key, 0, order * count).reshape(order, count)


def uniform_entries(shape: tuple[int, ...], count: int, key: int) -> Array:
    return (_lots(len(shape), count, key) * np.array(shape)[:, None]).astype(np.int64)


def _drawn(cores: Cores, count: int, key: int) -> Array:
    lots = _lots(len(cores), count, key)
    step = max(_PIECE_ENTRIES // max(len(by_rows(core)) for core in cores), 1)
    pieces = (lots[:, first : first + step] for first in range(0, max(count, 1), step))
    return np.hstack([_drawn_from_orthogonal(cores, piece) for piece in pieces])


def weighty_entries(cores: Cores, count: int, key: int) -> tuple[Array, float]:
    """Coordinates, each drawn in proportion to its entry's square; and the train's norm."""
    cores, norm = left_orthogonal(cores)
    return _drawn(cores, count, key), norm


def train_values(cores: Cores, coords: Array) -> Array:
    values = np.empty(coords.shape[1])
    step = max(_PIECE_ENTRIES // max(len(core) * core.shape[2] for core in cores), 1)
    for first in range(0, len(values), step):
        rows = np.ones((1, 1, 1))
        for core, indices in zip(cores, coords[:, first : first + step]):
            rows = rows @ core.transpose(1, 0, 2)[indices]
        values[first : first + step] = rows.reshape(-1)
    return values


class Probe(NamedTuple):
    """Entries of a tensor, weighted so that they stand for all of it.

    Some are drawn uniformly, and find what a model lacks. As many are drawn by the weight of each
    guide, such as the model itself, and meet its peaks.
    """

    coords: Array
    values: Array
    scales: Array  # the square roots of the weights

    @classmethod
    def drawn(
        cls, read: Callable[[Array], Array], guides: Sequence[Cores], count: int, key: int
    ) -> Self:
        shape = tuple(core.shape[1] for core in guides[0])
        with one_blas_thread():
            units = [cores for cores, norm in map(left_orthogonal, guides) if norm > 0]
            each = count // (len(units) + 1)
            parts = [_drawn(cores, each, derive(key, n)) for n, cores in enumerate(units)]
        coords = np.hstack([uniform_entries(shape, max(each, 1), key), *parts])
        # A square of these is how much likelier a guide is to draw an entry than a uniform draw is.
        heights = [train_values(cores, coords) * math.sqrt(math.prod(shape)) for cores in units]
        return cls(coords, read(coords), 1 / np.hypot.reduce([np.ones(coords.shape[1]), *heights]))

    def misses(self, cores: Cores) -> Array:
        return abs(self.values - train_values(cores, self.coords)) * self.scales

    def is_patchy(self, cores: Cores) -> bool:
        """Whether a train is right to rounding at most entries, and far from it at some."""
        misses, scale = self.misses(cores), np.median(abs(self.values) * self.scales)
        is_mostly_exact = np.median(misses) <= _EXACT * scale
        return bool(is_mostly_exact and misses.max() > _EXACT**0.25 * scale)

    def error(self, cores: Cores) -> float:
        """Relative. `hypot` is safe from overflow and underflow."""
        missed, whole = (
            np.hypot.reduce(x) for x in (self.misses(cores), self.values * self.scales)
        )
        return float(missed / whole) if whole else math.inf if missed else 0.0
