"""Algebra on chains of ring cores, each held as (size, r, r'): a matrix for every index."""

import functools
from collections.abc import Sequence
from typing import TypeVar

from .protocol import Array

Item = TypeVar("Item")


def after(items: Sequence[Item], mode: int) -> list[Item]:
    """The other modes' items, in order round the ring from `mode`."""
    return [*items[mode + 1 :], *items[:mode]]


def _merged(left: Array, right: Array) -> Array:
    (count, a, b), (size, _, c) = left.shape, right.shape
    product = left.reshape(-1, b) @ right.transpose(1, 0, 2).reshape(b, -1)
    return product.reshape(count, a, size, c).transpose(0, 2, 1, 3).reshape(-1, a, c)


def subchain(cores: Sequence[Array]) -> Array:
    """The cores merged into one, whose index runs over all of theirs in C order."""
    return functools.reduce(_merged, cores)


def regrouped(matrix: Array, p: int, q: int, r: int, s: int) -> Array:
    """A matrix indexed by (pq, rs) as one indexed by (pr, qs)."""
    return matrix.reshape(p, q, r, s).transpose(0, 2, 1, 3).reshape(p * r, q * s)


def transfer(gram: Array, a: int, b: int) -> Array:
    """The sum of ``kron(slice, slice)`` over a core of (a, b) slices, from its Gram matrix."""
    return regrouped(gram, a, b, a, b)


def subchain_gram(grams: Sequence[Array], shapes: Sequence[tuple[int, int]]) -> Array:
    """The Gram matrix of a subchain's flattened slices, from those of its cores."""
    product = functools.reduce(
        lambda left, right: left @ right, (transfer(g, *shape) for g, shape in zip(grams, shapes))
    )
    a, z = shapes[0][0], shapes[-1][1]
    return regrouped(product, a, a, z, z)
