"""Look in the residual for rank-1 terms that a model has missed."""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...backends.algebra import hadamard, normal_matrix, reciprocal
from ...backends.keys import derive
from ...backends.ordering import sort_rows
from ...data.base import Form, Searchable
from ..als.fit import MOST_ROUGH_FIT, EntrySample
from ..als.quality import Quality

# Eight columns cost the sparse operators no more than one. Most start at badly fitted entries, and
# the rest at random. Two power steps are enough to rank them, and sweeps do the rest.
_PROBES, _RANDOM_PROBES, _STEPS = 8, 2, 2
# A pass over a tensor this large is so dear that it should find all that it can.
_LARGE, _MANY_PROBES = 2**19, 32
_SAMPLED_ENTRIES = 2**13  # that probes start from; a term of 0.1% of the squared norm has some
# Terms more alike than this are the same find.
_SAME = 0.3


class Terms(NamedTuple):
    """Rank-1 terms of unit columns. Adding one lowers the squared residual by its weight²."""

    weights: np.ndarray  # on the host, in descending order
    factors: Sequence[Array]


class ResidualProbe:
    """Several rank-1 power iterations at once. A step is one narrow MTTKRP for each mode.

    `data` may be a projection or a scaled subset of a tensor of squared norm `squared_norm`.
    """

    def __init__(
        self, data: Searchable, squared_norm: float, key: int, nonnegative: Collection[int] = ()
    ) -> None:
        self.ops, self.data, self._squared_norm = data.ops, data, squared_norm
        self._key, self._nonnegative, self._calls = key, nonnegative, 0

    def most_to_gain(self, quality: Quality) -> float:
        """The squared residual within `data`."""
        outside = max(self._squared_norm - self.data.squared_norm, 0)
        return (1 - quality.fit) ** 2 * self._squared_norm - (0 if quality.is_estimate else outside)

    @property
    def _is_large(self) -> bool:
        return self.data.is_sparse and self.data.stored > _LARGE

    @functools.cached_property
    def _entries(self) -> EntrySample:
        """In C order, so that draws from them do not depend on how the tensor is stored."""
        coords, values, weights = EntrySample.of(self.data, _SAMPLED_ENTRIES, self._key)
        order, _ = sort_rows(self.ops, coords, self.data.shape)
        return EntrySample(coords.take(order, axis=1), values[order], weights[order])

    def _worst_entries(self, form: Form, key: int) -> Array:
        """Drawn by the square of their residual, which finds broad terms, or its 4th power."""
        ops, xp, (coords, values, weights) = self.ops, self.ops.xp, self._entries
        residual = values - form.values(ops, coords)
        if len(self._nonnegative) == len(coords):
            residual = xp.maximum(residual, 0)
        squares = (residual * reciprocal(ops, abs(residual).max())) ** 2
        count = _MANY_PROBES if self._is_large else _PROBES
        draws = [
            ops.draw(xp.cumsum(mass + 1e-30), derive(key, power), (count - _RANDOM_PROBES) // 2)
            for power, mass in enumerate([weights * squares, weights * squares**2])
        ]
        drawn = coords.take(xp.concatenate(draws), axis=1)
        if not self._is_large:
            return drawn
        # A sample would miss a small dense block among scattered entries, but its fibres stand out.
        found, sums = self.data.worst_fibres(form, count // 4)
        worst = found.take(xp.argsort(-sums, kind="stable")[: count // 4], axis=1)
        return xp.concatenate([worst, drawn[:, worst.shape[1] :]], axis=1)

    def _starts(self, form: Form, key: int) -> list[Array]:
        ops, dtype, starts, shape = self.ops, self.data.dtype, [], self.data.shape
        noise = normal_matrix(ops, derive(key, "noise"), (sum(shape), _RANDOM_PROBES), dtype)
        for size, picks in zip(shape, self._worst_entries(form, key)):
            spikes = (ops.xp.arange(size)[:, None] == picks[None, :]).astype(dtype)
            starts.append(ops.xp.concatenate([spikes, noise[:size] * size**-0.5], axis=1))
            noise = noise[size:]
        return starts

    def _distinct(self, weights: Array, factors: Sequence[Array]) -> Terms:
        ops = self.ops
        likeness = abs(ops.to_host(hadamard(ops.matmul(f.T, f) for f in factors)))
        weights, kept = ops.to_host(weights), list[int]()
        for term in np.argsort(-weights, kind="stable"):
            if weights[term] > 0 and (likeness[term, kept] < _SAME).all():
                kept.append(term)
        columns = ops.asarray(np.array(kept, np.int64))
        return Terms(weights[kept], [factor.take(columns, axis=1) for factor in factors])

    def next_key(self) -> int:
        self._calls += 1
        return derive(self._key, self._calls)

    def __call__(self, form: Form, quality: Quality | None = None) -> Terms:
        data = self.data.rough() if quality and quality.fit < MOST_ROUGH_FIT else self.data
        ops, xp, factors = self.ops, self.ops.xp, self._starts(form, self.next_key())
        for mode in [*range(len(factors))] * _STEPS:
            image = data.mttkrp(factors, mode) - form.mttkrp(ops, factors, mode)
            image = image.astype(np.float64, copy=False)
            image = xp.maximum(image, 0) if mode in self._nonnegative else image
            weights = xp.sqrt(xp.einsum("ir,ir->r", image, image))
            factors[mode] = (image * reciprocal(ops, weights)).astype(self.data.dtype, copy=False)
        return self._distinct(weights, factors)


def is_promising(terms: Terms, loss: float) -> bool:
    """Whether to try a model that took in `terms`, and lost `loss` in shrinking back to its rank.

    If shrinking only drops the terms again, it loses just what they gained.
    """
    gains = terms.weights**2
    return len(gains) > 0 and gains.sum() - loss > 0.1 * gains[0]
