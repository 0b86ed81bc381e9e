"""The two kinds of design matrix whose rows are products of one row from each factor."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from ..backends import Array, Backend, Hashes
from ..backends.algebra import hadamard, khatri_rao, upper_triangle
from ..backends.chains import after, subchain, subchain_gram, transfer
from ..data.matrix import DenseMatrix
from ..sketches.structured import (
    RecursiveSketch,
    countsketch,
    mode_hashes,
    reduce_pairwise,
    sketch_khatri_rao,
)
from .rows import Factor

Factors = Mapping[int, Factor]
# Packing a row pays if it meets this many others.
_PACKED_LEAST, _PACKED_MOST_ENTRIES = 48, 2**24


class Design(ABC):
    """Factors are keyed by their modes, in the order in which they are multiplied.

    A *prefix* is the product of the rows drawn so far, and an *environment* the quadratic form
    that gives a prefix's total mass over all the ways to complete it.
    """

    def __init__(self, ops: Backend) -> None:
        self.ops = ops
        self._constants: tuple[Array, Array] | None = None

    def _local(self, matrix: Array) -> DenseMatrix:
        return DenseMatrix(self.ops, matrix, matrix.dtype)

    def _paired(self, indices: Array) -> tuple[Array, Array]:
        """Indices that pair each draw's own prefix with a chosen row, and weights of 1."""
        xp = self.ops.xp
        if self._constants is None or len(self._constants[0]) != len(indices):
            self._constants = xp.arange(len(indices)), xp.ones(len(indices))
        return xp.stack([self._constants[0], indices], axis=1), self._constants[1]

    @abstractmethod
    def others(self, factors: Sequence[Factor], mode: int) -> dict[int, Factor]:
        """The factors that make the design matrix for `mode`."""

    @abstractmethod
    def gram(self, factors: Factors) -> Array:
        """The Gram matrix of the design matrix."""

    @abstractmethod
    def rows(self, factors: Factors, indices: Array, weights: Array) -> Array:
        """Some of its rows, weighted."""

    @abstractmethod
    def sketch(self, factors: Factors, size: int, key: int) -> Array:
        """Its recursive sketch."""

    def gram_factors(self, factors: Factors) -> list[Array]:
        """Matrices whose Hadamard product is `gram`."""
        return [self.gram(factors)]

    def drawing_order(self, factors: Factors) -> Factors:
        """The factors in an order that gives the same rows, short ones first if it can."""
        return factors

    @abstractmethod
    def all_rows(self, matrices: Mapping[int, Array], prefixes: Array | None = None) -> Array:
        """Every product of a row of each, in C order, after each of `prefixes` if given."""

    def masses(self, prefixes: Array | None, mode: int, matrix: Array, root: Array) -> Array:
        """A table of ``|z @ root|²``, for z each prefix times each row of `matrix`."""
        ops, count = self.ops, 1 if prefixes is None else len(prefixes)
        masses = ops.xp.empty((count, len(matrix)))

        def fill(part: slice) -> None:
            rows = self.all_rows({mode: matrix[part]}, prefixes)
            masses[:, part] = ops.leverage_scores(rows, root).reshape(count, -1)

        ops.for_each(fill, len(matrix), count * max(len(root) // 4, 1))
        return masses

    @abstractmethod
    def pull_back(self, forms: Array, mode: int, factor: Factor) -> Array:
        """A stack of environments after `mode` is drawn, as they are before it."""

    @abstractmethod
    def queries(self, prefixes: Array, components: Array, chosen: Array, mode: int) -> Array:
        """For each draw, q with ``q @ row == component @ extended prefix`` for every row."""

    @abstractmethod
    def extend(self, prefixes: Array, matrix: Array, chosen: Array, mode: int) -> Array:
        """Each prefix times its chosen row."""


class KhatriRaoDesign(Design):
    def others(self, factors: Sequence[Factor], mode: int) -> dict[int, Factor]:
        return {other: factor for other, factor in enumerate(factors) if other != mode}

    def gram(self, factors: Factors) -> Array:
        return hadamard(factor.gram for factor in factors.values())

    def rows(self, factors: Factors, indices: Array, weights: Array) -> Array:
        return self.ops.khatri_rao_rows([f.matrix for f in factors.values()], indices, weights)

    def sketch(self, factors: Factors, size: int, key: int) -> Array:
        matrices = [self._local(factor.matrix) for factor in factors.values()]
        sketch = RecursiveSketch._with_key(key, [m.shape[0] for m in matrices], size)
        return sketch_khatri_rao(sketch, matrices)

    def gram_factors(self, factors: Factors) -> list[Array]:
        return [factor.gram for factor in factors.values()]

    def drawing_order(self, factors: Factors) -> Factors:
        return dict(sorted(factors.items(), key=lambda item: len(item[1].matrix)))

    def all_rows(self, matrices: Mapping[int, Array], prefixes: Array | None = None) -> Array:
        return khatri_rao([*([] if prefixes is None else [prefixes]), *matrices.values()])

    def masses(self, prefixes: Array | None, mode: int, matrix: Array, root: Array) -> Array:
        """Each mass is a dot product of two packed outer products, so the table is one GEMM, of
        half the work. That squares the condition, as the trees do."""
        ops, xp, rank = self.ops, self.ops.xp, len(root)
        sides = sorted([len(matrix), 0 if prefixes is None else len(prefixes)])
        if (
            prefixes is None
            or sides[0] < _PACKED_LEAST
            or sides[0] * rank**2 > _PACKED_MOST_ENTRIES
        ):
            return super().masses(prefixes, mode, matrix, root)
        rows, columns = upper_triangle(ops, rank)
        form = (root @ root.T) * (2 - xp.eye(rank))

        def packed(block: Array) -> Array:
            """`packed_squares` transposed, so that whole rows are gathered, which is quicker."""
            transposed = xp.ascontiguousarray(block.T, dtype=np.float64)
            products = transposed.take(rows, axis=0)
            products *= transposed.take(columns, axis=0)
            return products

        short, long = sorted([prefixes, matrix], key=len)
        weighted, masses = packed(short) * form[rows, columns][:, None], xp.empty(sides)

        def fill(part: slice) -> None:
            masses[:, part] = xp.maximum(weighted.T @ packed(long[part]), 0)

        ops.for_each(fill, len(long), rank + 1)
        return masses if short is prefixes else xp.ascontiguousarray(masses.T)

    def pull_back(self, forms: Array, mode: int, factor: Factor) -> Array:
        return forms * factor.gram

    def queries(self, prefixes: Array, components: Array, chosen: Array, mode: int) -> Array:
        return self.extend(prefixes, components, chosen, mode)

    def extend(self, prefixes: Array, matrix: Array, chosen: Array, mode: int) -> Array:
        return self.ops.khatri_rao_rows([prefixes, matrix], *self._paired(chosen))


class SubchainDesign(Design):
    """Row i of factor n is the flattened slice i of a core, of shape (ranks[n], ranks[n + 1])."""

    def __init__(self, ops: Backend, ranks: Sequence[int]) -> None:
        super().__init__(ops)
        self.shapes = list(zip(ranks, [*ranks[1:], ranks[0]]))

    def slices(self, matrix: Array, mode: int) -> Array:
        return matrix.reshape(len(matrix), *self.shapes[mode])

    def others(self, factors: Sequence[Factor], mode: int) -> dict[int, Factor]:
        return dict(after(list(enumerate(factors)), mode))

    def gram(self, factors: Factors) -> Array:
        return subchain_gram([f.gram for f in factors.values()], [self.shapes[n] for n in factors])

    def rows(self, factors: Factors, indices: Array, weights: Array) -> Array:
        cores = [self.slices(factor.matrix, mode) for mode, factor in factors.items()]
        return self.ops.subchain_rows(cores, indices, weights)

    def sketch(self, factors: Factors, size: int, key: int) -> Array:
        """Malik §4.2.1: as for Khatri-Rao, with a matrix product at each frequency."""
        ops = self.ops

        def hashed(core: Array, hashes: Hashes) -> Array:
            flat = self._local(core.reshape(len(core), -1))
            return countsketch(flat, hashes, size).reshape(size, *core.shape[1:])

        def join(left: Array, left_table: Hashes, right: Array, right_table: Hashes) -> Array:
            pairs = (left, left_table), (right, right_table)
            first, second = (ops.rfft(hashed(*pair).transpose(1, 2, 0)) for pair in pairs)
            product = first.transpose(2, 0, 1) @ second.transpose(2, 0, 1)
            return ops.irfft(product.transpose(1, 2, 0), (size,)).transpose(2, 0, 1)

        cores = [self.slices(factor.matrix, mode) for mode, factor in factors.items()]
        leaves = list(map(hashed, cores, mode_hashes(ops, list(map(len, cores)), size, key)))
        return reduce_pairwise(ops, leaves, size, key, join).reshape(size, -1)

    def all_rows(self, matrices: Mapping[int, Array], prefixes: Array | None = None) -> Array:
        cores = [self.slices(matrix, mode) for mode, matrix in matrices.items()]
        if prefixes is not None:
            cores.insert(0, prefixes.reshape(len(prefixes), -1, cores[0].shape[1]))
        merged = subchain(cores)
        return merged.reshape(len(merged), -1)

    def pull_back(self, forms: Array, mode: int, factor: Factor) -> Array:
        b, c = self.shapes[mode]
        a = forms.shape[1] // c
        by_pairs = forms.reshape(-1, a, c, a, c).transpose(0, 1, 3, 2, 4).reshape(-1, c * c)
        pulled = self.ops.matmul(by_pairs, transfer(factor.gram, b, c).T)
        return pulled.reshape(-1, a, a, b, b).transpose(0, 1, 3, 2, 4).reshape(-1, a * b, a * b)

    def queries(self, prefixes: Array, components: Array, chosen: Array, mode: int) -> Array:
        b, c = self.shapes[mode]
        transposed = prefixes.reshape(len(prefixes), -1, b).transpose(0, 2, 1)
        cores = [transposed, components.reshape(len(components), -1, c)]
        return self.ops.subchain_rows(cores, *self._paired(chosen))

    def extend(self, prefixes: Array, matrix: Array, chosen: Array, mode: int) -> Array:
        cores = [
            prefixes.reshape(len(prefixes), -1, self.shapes[mode][0]),
            self.slices(matrix, mode),
        ]
        return self.ops.subchain_rows(cores, *self._paired(chosen))
