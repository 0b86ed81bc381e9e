"""What all row samplers share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..backends import Array, Backend
from ..backends.algebra import gram, reciprocal
from ..backends.ordering import sort_rows
from ..backends.protocol import RowSample

Derived = TypeVar("Derived")


class Factor(NamedTuple):
    """A matrix with a row per index of its mode, and its Gram matrix in float64."""

    matrix: Array
    gram: Array

    @classmethod
    def of(cls, ops: Backend, matrix: Array) -> "Factor":
        return cls(matrix, gram(ops, matrix))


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


def compacted(ops: Backend, sample: RowSample, sizes: Sequence[int]) -> RowSample:
    """Without rows of weight 0, and in C order: the same on every backend."""
    order, _ = sort_rows(ops, sample.indices.T, sizes)
    kept = order[sample.weights[order] > 0]
    return RowSample(*(array.take(kept, axis=0) for array in sample))


def unit_columns(ops: Backend, matrix: Array) -> tuple[Factor, Array]:
    """The factor with unit columns (zero ones stay zero), and the norms that they had."""
    inner = gram(ops, matrix)
    norms = ops.xp.sqrt(ops.xp.diag(inner))
    scale = reciprocal(ops, norms)
    return Factor(
        matrix * scale.astype(matrix.dtype), inner * scale[:, None] * scale[None, :]
    ), norms
