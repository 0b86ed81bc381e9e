"""What all row samplers share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import gram, reciprocal
from ..backends.ordering import sort_rows

Derived = TypeVar("Derived")


class Factor(NamedTuple):
    """A matrix with a row per index of its mode, and its Gram matrix in float64."""

    matrix: Array
    gram: Array

    @classmethod
    def of(cls, ops: Backend, matrix: Array) -> "Factor":
        return cls(matrix, gram(ops, matrix))


class RowSample(NamedTuple):
    """Distinct rows of a design matrix, with the weights that make its Gram matrix unbiased."""

    indices: Array  # (s, modes) int64
    probabilities: Array  # (s,) float64: of drawing that row in one draw
    weights: Array  # (s,) float64


class RowSampler(Protocol):
    def sample(self, factors: Mapping[int, Factor], key: int) -> RowSample:
        """Draw rows of the design matrix of `factors`, which are keyed by their modes."""


class PerFactor(Generic[Derived]):
    """Something derived from each mode's factor, rebuilt only when that factor changes."""

    def __init__(self, build: Callable[[Factor], Derived]) -> None:
        self._build = build
        self._cache: dict[int, tuple[Factor, Derived]] = {}

    def __call__(self, factors: Mapping[int, Factor]) -> list[Derived]:
        for mode, factor in factors.items():
            if mode not in self._cache or self._cache[mode][0] is not factor:
                self._cache[mode] = factor, self._build(factor)
        return [self._cache[mode][1] for mode in factors]


def combine_repeats(
    ops: Backend,
    columns: Sequence[Array],
    probabilities: Array,
    sizes: Sequence[int],
    mass: float = 1.0,
) -> RowSample:
    """Merge equal draws (Larsen and Kolda, equation 4.3).

    `mass` is the total probability of the rows that the draws were confined to.
    """
    xp, draws = ops.xp, len(probabilities)
    order, starts = sort_rows(ops, columns, sizes)
    counts = xp.concatenate([starts[1:], xp.full(1, draws, np.int64)]) - starts
    chosen = order[starts]
    probabilities = probabilities[chosen]
    weights = xp.sqrt(counts * (mass / max(draws, 1)) * reciprocal(ops, probabilities))
    return RowSample(xp.stack([c[chosen] for c in columns], axis=1), probabilities, weights)


def unit_columns(ops: Backend, matrix: Array) -> tuple[Factor, Array]:
    """The factor with unit columns (zero ones stay zero), and the norms that they had."""
    inner = gram(ops, matrix)
    norms = ops.xp.sqrt(ops.xp.diag(inner))
    scale = reciprocal(ops, norms)
    return Factor(
        matrix * scale.astype(matrix.dtype), inner * scale[:, None] * scale[None, :]
    ), norms
