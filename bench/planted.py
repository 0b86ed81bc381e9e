"""Tensors whose components are known, to judge a decomposition by what it finds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tensorsketch_gpu as tsg

from .generators import topic_counts


class Planted(NamedTuple):
    X: Any
    truth: tsg.CPTensor
    least_congruence: float = 0.99

    def is_recovered(self, factors: Any) -> bool:
        """Whether each planted component is nearly parallel to one of those with these factors."""
        cosines = [_unit(true).T @ _unit(found) for true, found in zip(self.truth.factors, factors)]
        return bool(abs(np.prod(cosines, axis=0)).max(axis=1).min() >= self.least_congruence)


def _unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)


def _exact(weights: Any, factors: Any) -> Planted:
    truth = tsg.CPTensor(np.asarray(weights, float), list(factors))
    return Planted(truth.to_dense(), truth)


def blocks(seed: int, count: int = 8, side: int = 5, order: int = 3) -> Planted:
    """Disjoint rank-1 blocks along the diagonal."""
    entries = np.random.default_rng(seed).uniform(1, 2, (order, count * side, count))
    return _exact(np.ones(count), entries * np.repeat(np.eye(count), side, axis=0))


def diagonal(seed: int, size: int = 12, order: int = 3) -> Planted:
    return _exact(np.random.default_rng(seed).uniform(1, 2, size), [np.eye(size)] * order)


def gaussian(seed: int, size: int = 30, order: int = 3, rank: int = 10) -> Planted:
    return _exact(np.ones(rank), np.random.default_rng(seed).standard_normal((order, size, rank)))


def _orthonormal(rng: np.random.Generator, size: int, order: int, rank: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((order, size, rank)))[0]


def collinear(seed: int, cosine: float = 0.8, size: int = 30, order: int = 3) -> Planted:
    """Five components, with the same angle between any two columns of a factor."""
    mixer = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(5)).T
    return _exact(np.ones(5), _orthonormal(np.random.default_rng(seed), size, order, 5) @ mixer)


def graded(seed: int, size: int = 30, order: int = 3) -> Planted:
    """Eight components, with weights that fall from 1 to 0.001."""
    return _exact(np.logspace(0, -3, 8), gaussian(seed, size, order, 8).truth.factors)


def noisy(seed: int, size: int = 60, order: int = 3, noise: float = 4) -> Planted:
    """Four orthonormal components, under white noise of `noise` times their norm."""
    rng = np.random.default_rng(seed)
    X, truth, _ = _exact(np.ones(4), _orthonormal(rng, size, order, 4))
    return Planted(X + 2 * noise * X.size**-0.5 * rng.standard_normal(X.shape), truth, 0.9)


def offset(seed: int, size: int = 60, order: int = 3) -> Planted:
    """Five Gaussian components, plus 10,000."""
    factors = gaussian(seed, size, order, 5).truth.factors
    return _exact([1] * 5 + [1e4], [np.c_[factor, np.ones(size)] for factor in factors])


def counts(seed: int, events: int = 100_000, size: int = 60, order: int = 3) -> Planted:
    """Events drawn from ten power-law topics."""
    return Planted(*topic_counts(events, (size,) * order, 10, seed), 0.9)


def _with(family: Callable[..., Planted], **settings: Any) -> Callable[[int], Planted]:
    return functools.partial(family, **settings)


FAMILIES: dict[str, Callable[[int], Planted]] = {
    "blocks, order 3": blocks,
    "blocks, order 4": _with(blocks, count=6, side=3, order=4),
    "diagonal, order 3": diagonal,
    "diagonal, order 5": _with(diagonal, size=7, order=5),
    "Gaussian, order 3": gaussian,
    "Gaussian, order 4": _with(gaussian, size=14, order=4, rank=8),
    "Gaussian, order 5": _with(gaussian, size=9, order=5, rank=6),
    "collinear, order 3": collinear,
    "collinear, order 4": _with(collinear, size=14, order=4),
    "graded weights, order 3": graded,
    "graded weights, order 4": _with(graded, size=14, order=4),
    "noise, order 3": noisy,
    "noise, order 4": _with(noisy, size=20, order=4, noise=3),
    "offset, order 3": offset,
    "offset, order 4": _with(offset, size=16, order=4),
    "power-law counts, order 3": counts,
    "power-law counts, order 4": _with(counts, size=20, order=4),
}
