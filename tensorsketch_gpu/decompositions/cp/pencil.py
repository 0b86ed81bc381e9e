"""Find the components of a tensor that is very nearly of low rank, by an eigenproblem.

Sweeps crawl where components are nearly parallel or differ greatly in weight, as under a large
offset. Two combinations of slices are ``A D Bᵀ`` and ``A E Bᵀ`` with diagonal D and E, so their
pencil gives A and B whatever the weights (Leurgans, Ross and Abel 1993).
"""

from collections.abc import Sequence

import numpy as np

from ...backends import Array
from ...backends.algebra import gram, hadamard, normal_matrix, replaced, solve_normal, without
from ...backends.keys import derive
from ...data.base import Searchable
from ...sampling.rows import unit_columns
from ...solvers.linear.subspace import leading_subspace
from ...tensors.cp import CPForm


def _longest_modes(shape: Sequence[int]) -> list[int]:
    return sorted(range(len(shape)), key=shape.__getitem__)[-2:]


def has_pencil(shape: Sequence[int], rank: int) -> bool:
    return len(shape) > 2 and 1 < rank <= shape[_longest_modes(shape)[0]]


def _separating(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bases in which both matrices are diagonal; a complex pair gives its real plane."""
    values, left = np.linalg.eig(first @ np.linalg.pinv(second))
    left = np.where(values.imag < 0, left.imag, left.real)
    return left, (np.linalg.pinv(left) @ second).T


def _slices(
    data: Searchable, bases: Sequence[Array], modes: Sequence[int], key: int
) -> tuple[list[Array], np.ndarray]:
    """Bases of two modes, improved by a pass each, and two combinations of slices within them."""
    ops, xp, rank = data.ops, data.ops.xp, bases[0].shape[1]
    is_second = (xp.arange(2 * rank) >= rank).astype(np.int64)
    bases, doubled = list(bases), []
    for mode, basis in enumerate(bases):
        mixed = ops.matmul(basis, normal_matrix(ops, derive(key, mode), (rank, 2), data.dtype))
        doubled.append(mixed.take(is_second, axis=1))
    bases[modes[1]] = leading_subspace(ops, bases[modes[1]], rank)
    for mode, other in (modes, modes[::-1]):
        doubled[other] = xp.concatenate([bases[other]] * 2, axis=1)
        image = data.mttkrp(doubled, mode)
        bases[mode] = leading_subspace(ops, image, rank)
    return bases, ops.to_host(ops.matmul(image.T, bases[modes[1]])).astype(np.float64)


def by_pencil(data: Searchable, factors: Sequence[Array], key: int) -> CPForm:
    """`factors` need only be not orthogonal to the true ones. It takes a pass more than a sweep."""
    ops, modes = data.ops, _longest_modes(data.shape)
    found, slices = _slices(data, factors, modes, key)
    duals = list(found)
    for mode, turn in zip(modes, _separating(*np.split(slices, 2))):
        turn = turn / np.maximum(np.linalg.norm(turn, axis=0), 1e-300)
        both = (
            ops.asarray(m.astype(data.dtype, order="C")) for m in (turn, np.linalg.pinv(turn).T)
        )
        found[mode], duals[mode] = (ops.matmul(found[mode], matrix) for matrix in both)
    for mode in set(range(len(found))) - set(modes):  # the duals single out each component
        found[mode] = duals[mode] = unit_columns(ops, data.mttkrp(duals, mode))[0].matrix
    design = hadamard(gram(ops, factor) for factor in without(found, modes[0]))
    solved = solve_normal(ops, design, data.mttkrp(found, modes[0]))
    return CPForm([ops.xp.ones(len(design), data.dtype), *replaced(found, modes[0], solved)])
