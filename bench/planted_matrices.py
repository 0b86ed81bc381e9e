"""Matrices and least-squares problems whose answers are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

RANK = 6


def _basis(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


def with_spectrum(rows: int, values: np.ndarray, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return _basis(rng, rows, len(values)) * values @ _basis(rng, len(values), len(values)).T


def spiked(seed: int, rows: int = 1500, columns: int = 120, rank: int = RANK) -> np.ndarray:
    """Unit noise, and `rank` directions that stand a little above it."""
    rng, values = np.random.default_rng(seed), np.linspace(2.5, 1.2, rank) * rows**0.5
    signal = _basis(rng, rows, rank) * values @ _basis(rng, columns, rank).T
    return signal + rng.standard_normal((rows, columns))


# Each is to be decomposed at RANK.
MATRICES: dict[str, Callable[[int], np.ndarray]] = {
    "weak directions": spiked,
    "slow decay": lambda seed: with_spectrum(900, np.arange(1, 121) ** -0.5, seed),
    "fast decay": lambda seed: with_spectrum(900, 0.3 ** np.arange(120), seed),
    "very fast decay": lambda seed: with_spectrum(900, 0.01 ** np.arange(120), seed),
    "large offset": lambda seed: 1e4 + spiked(seed),
    "different units": lambda seed: spiked(seed) * np.logspace(-3, 3, 120),
    "extreme scales": lambda seed: spiked(seed) * (1e22 if seed % 2 else 1e-22),
}
# The leading values of these lie too close together for each vector to be told from the next.
FLAT: dict[str, Callable[[int], np.ndarray]] = {
    "noise": lambda seed: np.random.default_rng(seed).standard_normal((900, 500)),
    "even decay": lambda seed: with_spectrum(900, np.linspace(1, 0.5, 500), seed),
}


class System(NamedTuple):
    """`x` is the solution of least norm, and the residual is orthogonal to the columns of A."""

    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    dependent: tuple[int, ...] = ()


def _system(
    seed: int, units: float | np.ndarray = 1.0, offset: float = 0.0, scale: float = 1.0
) -> System:
    """An intercept and 19 columns, each of which adds about as much to b as any other."""
    rng = np.random.default_rng(seed)
    plain, x = np.c_[np.ones(600), rng.standard_normal((600, 19))], rng.uniform(1, 2, 20)
    noise = 0.1 * rng.standard_normal(600)
    b = plain @ x + noise - plain @ np.linalg.lstsq(plain, noise)[0]
    plain[:, 1] += offset
    x[0] -= offset * x[1]
    return System(plain * units, b * scale, x * scale / units)


def _dependent(seed: int) -> System:
    """Two pairs of proportional columns, in units far from each other's and from the rest's."""
    A, b, x, _ = _system(seed, units=np.logspace(-8, 8, 20))
    x[[2, 17]] /= 5
    return System(np.c_[A, 2 * A[:, [2, 17]]], b, np.r_[x, 2 * x[[2, 17]]], (2, 17, 20, 21))


def _wide(seed: int) -> System:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((20, 60)) * np.logspace(-1, 1, 60)
    x = A.T @ rng.standard_normal(20)
    return System(A, A @ x, x)


SYSTEMS: dict[str, Callable[[int], System]] = {
    "plain": _system,
    "different units": lambda seed: _system(seed, units=np.logspace(-15, 15, 20)),
    "large offset": lambda seed: _system(seed, offset=2e3),
    "extreme scales": lambda seed: _system(seed, scale=1e25 if seed % 2 else 1e-25),
    "dependent columns": _dependent,
    "wide": _wide,
}
