"""Sample rows by the product of the factors' own leverage scores (Larsen and Kolda 2022)."""

from collections.abc import Mapping

from ..backends import Backend
from ..backends.composite.samples import likeliest
from ..backends.protocol import Distribution, RowSample
from .leverage import leverage_distribution
from .rows import Factor, PerFactor


class ProductSampler:
    """Algorithm 6.1: rows above `threshold` are taken once with weight 1, the rest drawn."""

    def __init__(self, ops: Backend, count: int, threshold: float = 1.0) -> None:
        self._ops, self._count, self._threshold = ops, count, threshold
        self._distributions: PerFactor[Distribution] = PerFactor(
            lambda factor: leverage_distribution(ops, factor)
        )

    def sample(self, factors: Mapping[int, Factor], key: int) -> RowSample:
        modes = self._distributions(factors)
        return self._ops.sample_product(modes, self._count, self._threshold, key)


class TopSampler:
    """The rows of highest product leverage, each with weight 1 (Ma and Solomonik's Lev-fix)."""

    def __init__(self, ops: Backend, count: int) -> None:
        self._ops, self._count = ops, count

    def sample(self, factors: Mapping[int, Factor], key: int) -> RowSample:
        ops = self._ops
        modes = [leverage_distribution(ops, factor).probabilities for factor in factors.values()]
        return likeliest(ops, modes, self._count, 0.0)
