"""Sample rows by the product of the factors' own leverage scores (Larsen and Kolda 2022)."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..backends import Array, Backend
from ..backends.algebra import hadamard
from ..backends.keys import derive
from .leverage import leverage_distribution
from .likeliest import likeliest_rows
from .rows import Factor, PerFactor, RowSample, combine_repeats

# Rejection stops at this many draws per row wanted. It matters only when the certain rows hold
# nearly all the probability, and then the rest carries little weight.
_MOST_DRAWS_PER_ROW = 16
_NEGLIGIBLE_MASS = 1e-12


class _Distribution(NamedTuple):
    probabilities: Array
    cumulative: Array


class ProductSampler:
    """Algorithm 6.1: rows above `threshold` are taken once with weight 1, the rest drawn."""

    def __init__(self, ops: Backend, count: int, threshold: float = 1.0) -> None:
        self._ops, self._count, self._threshold = ops, count, threshold
        self._distributions = PerFactor(self._distribution)

    def _distribution(self, factor: Factor) -> _Distribution:
        probabilities = leverage_distribution(self._ops, factor)
        return _Distribution(probabilities, self._ops.xp.cumsum(probabilities))

    def _draw(
        self, modes: Sequence[_Distribution], count: int, key: int
    ) -> tuple[list[Array], Array]:
        columns = [self._ops.draw(d.cumulative, derive(key, n), count) for n, d in enumerate(modes)]
        return columns, hadamard(d.probabilities[c] for d, c in zip(modes, columns))

    def _draw_unlikely(
        self, modes: Sequence[_Distribution], count: int, mass: float, key: int
    ) -> tuple[list[Array], Array]:
        """Rejection sampling in one batch, four standard deviations larger than is expected."""
        wanted = math.ceil((count + 4 * math.sqrt(count) + 8) / mass)
        columns, probabilities = self._draw(modes, min(wanted, _MOST_DRAWS_PER_ROW * count), key)
        accepted = self._ops.xp.flatnonzero(probabilities <= self._threshold)[:count]
        return [column[accepted] for column in columns], probabilities[accepted]

    def sample(self, factors: Mapping[int, Factor], key: int) -> RowSample:
        ops, xp, modes = self._ops, self._ops.xp, self._distributions(factors)
        sizes = [len(mode.probabilities) for mode in modes]
        if self._threshold >= 1:
            return combine_repeats(ops, *self._draw(modes, self._count, key), sizes)
        certain = _likeliest(ops, [m.probabilities for m in modes], self._count, self._threshold)
        count, mass = self._count - len(certain.weights), 1 - float(certain.probabilities.sum())
        if count == 0 or mass < _NEGLIGIBLE_MASS:
            return certain
        drawn = combine_repeats(ops, *self._draw_unlikely(modes, count, mass, key), sizes, mass)
        return RowSample(*(xp.concatenate(pair) for pair in zip(certain, drawn)))


class TopSampler:
    """The rows of highest product leverage, each with weight 1 (Ma and Solomonik's Lev-fix)."""

    def __init__(self, ops: Backend, count: int) -> None:
        self._ops, self._count = ops, count

    def sample(self, factors: Mapping[int, Factor], key: int) -> RowSample:
        ops = self._ops
        distributions = [leverage_distribution(ops, factor) for factor in factors.values()]
        return _likeliest(ops, distributions, self._count, 0.0)


def _likeliest(
    ops: Backend, distributions: Sequence[Array], count: int, threshold: float
) -> RowSample:
    columns, probabilities = likeliest_rows(ops, distributions, count, threshold)
    return RowSample(ops.xp.stack(columns, axis=1), probabilities, ops.xp.ones(len(probabilities)))
