"""Patterns of missing entries, and the simple guesses that a model must beat."""

from collections.abc import Callable

import numpy as np

RANK = 3
Shape = tuple[int, ...]


def with_noise(seed: int, is_positive: bool, noise: float = 0.2) -> tuple[np.ndarray, np.ndarray]:
    """A tensor of CP rank `RANK` plus that share of its standard deviation, and without."""
    rng = np.random.default_rng(seed)
    draw = rng.random if is_positive else rng.standard_normal
    clean = np.einsum("ir,jr,kr->ijk", *(draw((size, RANK)) for size in (26, 22, 18)))
    return clean + noise * clean.std() * rng.standard_normal(clean.shape), clean


def at_random(share: float) -> Callable[[np.random.Generator, Shape], np.ndarray]:
    return lambda rng, shape: rng.random(shape) < share


def fibres(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    return np.broadcast_to(rng.random((*shape[:-1], 1)) < 0.5, shape)


def blocks(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Four boxes are missing, each half as long as the tensor in every mode."""
    known = np.ones(shape, bool)
    for corner in rng.integers(np.array(shape) // 2 + 1, size=(4, len(shape))):
        known[tuple(slice(i, i + size // 2) for i, size in zip(corner, shape))] = False
    return known


def skewed(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """The slices along the first mode range from mostly known to one entry, or none."""
    counts = np.geomspace(0.5, 0.7 * np.prod(shape[1:]), shape[0]).astype(int)
    order = rng.random(shape).reshape(shape[0], -1).argsort(axis=1)
    return (order < counts[:, None]).reshape(shape)


MASKS: dict[str, Callable[[np.random.Generator, Shape], np.ndarray]] = {
    "70% known": at_random(0.7),
    "7% known": at_random(0.07),
    "fibres": fibres,
    "blocks": blocks,
    "skewed": skewed,
}


def ratings(rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Stars from 1 to 5 that follow four tastes, and the 6% that were given, most by a few."""
    users, items = (rng.standard_normal((size, 4)) for size in shape)
    stars = 3.5 + users @ items.T / 2 + 0.4 * rng.standard_normal(shape)
    keenness = np.outer(*(0.1 + rng.pareto(2, size) for size in shape))
    return stars.round().clip(1, 5), rng.random(shape) < 0.06 * keenness / keenness.mean()


def hidden_error(guess: np.ndarray, X: np.ndarray, known: np.ndarray) -> float:
    return float(np.linalg.norm((guess - X)[~known]) / np.linalg.norm(X[~known]))


def best_mean(X: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of the means along each mode, and over each mode's slices, the one that guesses best."""
    modes, overall = set(range(X.ndim)), X[known].mean()

    def mean(axes: tuple[int, ...]) -> np.ndarray:
        sums, counts = (a.sum(axis=axes, keepdims=True) for a in (np.where(known, X, 0), known))
        return np.broadcast_to(np.where(counts > 0, sums / np.maximum(counts, 1), overall), X.shape)

    means = (mean(tuple(axes)) for n in modes for axes in ({n}, modes - {n}))
    return min(means, key=lambda guess: hidden_error(guess, X, known))
