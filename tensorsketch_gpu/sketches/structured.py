"""Sketches of a product space, which Khatri-Rao and Kronecker products enter unformed."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..backends import Array, Backend, Hashes
from ..backends.algebra import hadamard, without
from ..backends.keys import Seed, derive
from ..backends.memory import require_memory
from ..data.matrix import DenseMatrix, LocalMatrix
from ..data.matrix_source import require_finite_result, take_matrix
from ..data.source import take_tensor
from ..intake import checks
from ..intake.arrays import common_origin, computing
from .convolution import convolve_columns, convolve_rows
from .hashed import HashedSketch

Node = TypeVar("Node")


def mode_hashes(ops: Backend, shape: Sequence[int], size: int, key: int) -> list[Hashes]:
    """An independent CountSketch for each mode."""
    return [ops.hashes(derive(key, mode), 0, length, size) for mode, length in enumerate(shape)]


def countsketch(matrix: LocalMatrix, hashes: Hashes, size: int) -> Array:
    return matrix.countsketch(Hashes(hashes.buckets[None], hashes.signs[None]), size)


def _looked_up(table: Hashes, indices: Array) -> Hashes:
    return Hashes(table.buckets[indices], table.signs[indices])


def _joined(parts: Sequence[Hashes], size: int) -> Hashes:
    buckets, signs = zip(*parts)
    return Hashes(sum(buckets[1:], buckets[0]) % size, hadamard(signs))


def reduce_pairwise(
    ops: Backend,
    leaves: Sequence[Node],
    size: int,
    key: int,
    join: Callable[[Node, Hashes, Node, Hashes], Node],
) -> Node:
    """The tree of the recursive sketch: neighbours are hashed anew and joined, level by level.

    A node without a partner moves up as it is. Ahle et al. pair it with a constant vector, which
    only hashes it once more.
    """
    nodes, level = list(leaves), 0
    while len(nodes) > 1:
        tables = mode_hashes(ops, [size] * (len(nodes) // 2 * 2), size, derive(key, "level", level))
        pairs = range(0, len(tables), 2)
        joined = [join(nodes[n], tables[n], nodes[n + 1], tables[n + 1]) for n in pairs]
        nodes, level = joined + nodes[len(tables) :], level + 1
    return nodes[0]


class ProductSketch(HashedSketch):
    """One signed entry per column, found from the column's index in each mode."""

    def __init__(self, input_dims: Sequence[int], sketch_size: int, *, rng: Seed = None) -> None:
        self._dims = checks.sizes("input_dims", input_dims)
        super().__init__(math.prod(self._dims), sketch_size, rng=rng)
        self._parameters = {"input_dims": self._dims, "sketch_size": self.shape[0]}

    @abstractmethod
    def _join_hashes(self, ops: Backend, parts: Sequence[Hashes]) -> Hashes:
        """From the hashes of each mode's index, those of the column."""

    @abstractmethod
    def _join_sketches(self, ops: Backend, parts: Sequence[Array]) -> Array:
        """From the CountSketch of each factor, the sketch of their Khatri-Rao product."""

    def _tables(self, ops: Backend) -> list[Hashes]:
        return mode_hashes(ops, self._dims, self.shape[0], self._key)

    def _hashes(self, ops: Backend, start: int, count: int) -> Hashes:
        # Long addition of start and 0, 1, 2, ..., as start may not fit in 64 bits.
        carry, parts = ops.xp.arange(count), []
        for table, length in zip(self._tables(ops)[::-1], self._dims[::-1]):
            start, digit = divmod(start, length)
            carry = carry + digit
            parts.append(_looked_up(table, carry % length))
            carry = carry // length
        buckets, signs = self._join_hashes(ops, parts[::-1])
        return Hashes(buckets[None], signs[None])

    def _sketch_each(self, factors: Sequence[LocalMatrix]) -> list[Array]:
        return [
            require_finite_result(
                countsketch(factor, table, self.shape[0]), factor, f"factors[{n}]"
            )
            for n, (factor, table) in enumerate(zip(factors, self._tables(factors[0].ops)))
        ]

    def _of_factors(self, factors: Sequence[Any], kronecker: bool, backend: str | None) -> Array:
        sources = [take_matrix(factor, f"factors[{n}]") for n, factor in enumerate(factors)]
        rows, widths = (tuple(source.shape[axis] for source in sources) for axis in (0, 1))
        if rows != self._dims:
            raise ValueError(f"the factors must have {self._dims} rows, but have {rows}")
        if not kronecker and len(set(widths)) > 1:
            raise ValueError(f"the factors must have equally many columns, but have {widths}")
        origin = common_origin([source.origin for source in sources])
        dtype = np.result_type(*(source.dtype for source in sources))
        with computing(backend, origin) as ops:
            width = math.prod(widths) if kronecker else widths[0]
            needed = self.shape[0] * dtype.itemsize * (3 * width + sum(widths))
            require_memory(ops, needed, f"a sketch with {width} columns", "lower the sketch size")
            parts = self._sketch_each([source.open_here(ops, dtype) for source in sources])
            if kronecker:
                result = convolve_rows(ops, [part.T for part in parts], kronecker=True).T
            else:
                result = self._join_sketches(ops, parts)
            return origin.restore(result[:, 0] if all(s.is_vector for s in sources) else result)

    def khatri_rao(self, factors: Sequence[Any], *, backend: str | None = None) -> Array:
        """``S @ khatri_rao(*factors)`` by FFT, from dense or sparse factors, one per mode."""
        return self._of_factors(factors, False, backend)


def sketch_khatri_rao(sketch: ProductSketch, factors: Sequence[LocalMatrix]) -> Array:
    """`khatri_rao` for factors that are already checked and on a backend."""
    ops, size = factors[0].ops, sketch.shape[0]
    parts = [countsketch(f, table, size) for f, table in zip(factors, sketch._tables(ops))]
    return sketch._join_sketches(ops, parts)


class TensorSketch(ProductSketch):
    """A CountSketch whose hash is the sum of one hash per mode (Pagh 2013).

    Parameters
    ----------
    input_dims : sequence of int
        The columns are their product, in C order.
    sketch_size : int
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> S, A, B = tsg.TensorSketch((3, 4), 8, rng=0), np.ones((3, 2)), np.eye(4)
    >>> np.allclose(S.kronecker([A, B]), S @ np.kron(A, B))
    True
    """

    def _join_hashes(self, ops: Backend, parts: Sequence[Hashes]) -> Hashes:
        return _joined(parts, self.shape[0])

    def _join_sketches(self, ops: Backend, parts: Sequence[Array]) -> Array:
        return convolve_columns(ops, parts)

    def kronecker(self, factors: Sequence[Any], *, backend: str | None = None) -> Array:
        """``S @ kron(*factors)`` by FFT, from dense or sparse factors, one per mode."""
        return self._of_factors(factors, True, backend)

    def unfolding(self, X: Any, mode: int, *, backend: str | None = None) -> Array:
        """Sketch a dense or sparse tensor over all its modes but one, with no copy of it.

        The result, of shape ``(sketch_size, X.shape[mode])``, is `S` times the matrix whose rows
        are the fibres along `mode`.
        """
        source, size = take_tensor(X), self.shape[0]
        mode = checks.mode_number("mode", mode, len(source.shape), source.labelling.mode_names)
        if tuple(without(source.shape, mode)) != self._dims:
            raise ValueError(
                f"X has shape {source.shape}, which without mode {mode} is not {self._dims}"
            )
        with computing(backend, source.origin) as ops:
            length = source.shape[mode]
            require_memory(ops, 16 * size * length, "the sketch", "lower the sketch size")
            tables = self._tables(ops)
            tables.insert(mode, ops.hashes(0, 0, length, 1))  # only its length is read
            return source.origin.restore(source.open(ops).sketch_unfolding(tables, size, mode).T)


class RecursiveSketch(ProductSketch):
    """A binary tree of TensorSketches over CountSketched modes (Ahle et al. 2020).

    Its variance grows with the number of modes, where TensorSketch's grows exponentially.

    Parameters
    ----------
    input_dims : sequence of int
        The columns are their product, in C order.
    sketch_size : int
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> S = tsg.RecursiveSketch((100,) * 12, 64, rng=0)
    >>> S.khatri_rao([np.ones((100, 3))] * 12).shape
    (64, 3)
    """

    def _join_hashes(self, ops: Backend, parts: Sequence[Hashes]) -> Hashes:
        def join(left: Hashes, left_table: Hashes, right: Hashes, right_table: Hashes) -> Hashes:
            moved = _looked_up(left_table, left.buckets), _looked_up(right_table, right.buckets)
            buckets, signs = _joined(moved, self.shape[0])
            return Hashes(buckets, signs * left.signs * right.signs)

        return reduce_pairwise(ops, parts, self.shape[0], self._key, join)

    def _join_sketches(self, ops: Backend, parts: Sequence[Array]) -> Array:
        def join(left: Array, left_table: Hashes, right: Array, right_table: Hashes) -> Array:
            pairs = (left, left_table), (right, right_table)
            moved = [countsketch(DenseMatrix(ops, m, m.dtype), h, len(m)) for m, h in pairs]
            return convolve_columns(ops, moved)

        return reduce_pairwise(ops, parts, self.shape[0], self._key, join)
