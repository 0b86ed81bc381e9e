"""TT-SVD of a dense tensor (Oseledets 2011), and the rounding of a train."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import gram
from ...data.base import DenseKind
from ...data.trains import Cores, by_rows, right_roots, times_left
from ...solvers.linear.range_finder import whole_unfolding
from ...solvers.linear.subspace import GRAM_RESOLUTION, orthonormal, with_fixed_signs


class Goal(NamedTuple):
    ranks: Sequence[int] | None  # the inner ones; or else
    allowance: float = 0.0  # the sum of squares that may be dropped

    def kept(self, energies: Array, dropped: Sequence[float], bonds: int) -> int:
        """How many directions to keep at the next bond, which has an even share of what is left."""
        if self.ranks:
            return min(self.ranks[len(dropped)], len(energies))
        share = (self.allowance - sum(dropped)) / (bonds - len(dropped))
        tails = np.append(np.cumsum(energies[::-1])[::-1], 0)
        return max(int(np.argmax(tails <= max(share, 0))), 1)


class Truncation(NamedTuple):
    cores: list[Array]  # all but the last are left-orthogonal
    dropped: list[float]  # the sum of squares at each bond; they add up to the squared residual


def _is_resolved(energies: Array, count: int) -> bool:
    """Whether a Gram matrix's rounding is far below what is dropped, or else the least kept."""
    return energies[min(count, len(energies) - 1) :].sum() > GRAM_RESOLUTION[8] * energies[0]


def _leading(ops: Backend, matrix: Array, count_of: Callable[[Array], int]) -> tuple[Array, float]:
    """A basis of the leading directions in float64, and the sum of squares outside it."""
    xp, is_wide = ops.xp, len(matrix) <= matrix.shape[1]
    values, vectors = xp.linalg.eigh(gram(ops, matrix.T if is_wide else matrix))
    energies, vectors = np.maximum(ops.to_host(values)[::-1], 0), vectors[:, ::-1]
    count = count_of(energies)
    if _is_resolved(energies, count) and (
        is_wide or energies[count - 1] > GRAM_RESOLUTION[8] * energies[0]
    ):
        basis = xp.ascontiguousarray(vectors[:, :count])
        basis = basis if is_wide else orthonormal(ops, ops.matmul(matrix.astype(np.float64), basis))
    else:
        matrix = matrix.astype(np.float64, copy=False)
        square = xp.linalg.qr(matrix.T, mode="r").T if is_wide else matrix
        vectors, values, _ = xp.linalg.svd(square, full_matrices=False)
        count = count_of(energies := ops.to_host(values) ** 2)
        basis = vectors[:, :count]
    return xp.ascontiguousarray(with_fixed_signs(ops, basis)), float(energies[count:].sum())


def tt_svd(data: DenseKind, goal: Goal) -> Truncation:
    ops, (*sizes, last) = data.ops, data.shape
    cores: list[Array] = []
    dropped: list[float] = []
    rest = whole_unfolding(data, 0).reshape(1, -1)
    for size in sizes:
        matrix = rest.reshape(len(rest) * size, -1)
        basis, lost = _leading(ops, matrix, lambda e: goal.kept(e, dropped, len(sizes)))
        basis = basis.astype(data.dtype, copy=False)
        cores.append(basis.reshape(len(rest), size, -1))
        dropped.append(lost)
        rest = ops.matmul(basis.T, matrix)
    return Truncation([*cores, rest.reshape(-1, last, 1)], dropped)


def _rounded_by(ops: Backend, cores: Cores, roots: Sequence[Array], goal: Goal) -> Truncation:
    """A root stands for all that follows a bond, so each step sees that bond's singular values."""
    found: list[Array] = []
    dropped: list[float] = []
    core = cores[0]
    for following, root in zip(cores[1:], roots[1:]):
        weighted = ops.matmul(by_rows(core), root)
        basis, lost = _leading(ops, weighted, lambda e: goal.kept(e, dropped, len(cores) - 1))
        found.append(basis.reshape(*core.shape[:2], -1))
        dropped.append(lost)
        core = times_left(ops, ops.matmul(basis.T, by_rows(core)), following)
    return Truncation([*found, core], dropped)


def _root(ops: Backend, product: Array) -> Array:
    values, vectors = ops.xp.linalg.eigh(product)
    return vectors * ops.xp.sqrt(ops.xp.maximum(values, 0))


def rounded(ops: Backend, cores: Cores, products: Sequence[Array], goal: Goal) -> Truncation:
    """Of a float64 train, whose own `right_products` are given.

    Those make QR unnecessary, but hold only half the digits. So QR is used if little is dropped.
    """
    floor = GRAM_RESOLUTION[8] * abs(float(products[0][0, 0]))
    if goal.ranks or goal.allowance > floor:
        found = _rounded_by(ops, cores, [_root(ops, product) for product in products], goal)
        if sum(found.dropped) > floor:
            return found
    return _rounded_by(ops, cores, right_roots(ops, cores), goal)


def svd_work(shape: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, int]]:
    """The short and the long side of each matrix that `tt_svd` factorises."""
    sides = []
    for mode, size in enumerate(shape[:-1]):
        rows = min(ranks[mode], math.prod(shape[:mode])) * size
        columns = math.prod(shape[mode + 1 :])
        sides.append((min(rows, columns), max(rows, columns)))
    return sides
