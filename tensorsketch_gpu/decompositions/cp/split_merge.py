"""Lead Poisson CP out of a bad optimum: split every component in two, sweep, and merge back.

A component that stands for two comes apart, while the halves of a good one stay alike and are
merged again. So are two that had shared one between them. After Ueda et al. (2000).
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy

from ...backends import Array, Backend
from ...backends.algebra import column_sums, gram, hadamard, normal_matrix, reciprocal
from ...backends.keys import derive
from ...sampling.rows import unit_columns
from ...solvers.als.quality import Quality
from ...solvers.methods.factors import FactorState

# The sweeps that the halves get to come apart in. They part slowly, so each update goes on past its
# solution by this share of the way.
_SWEEPS, _STEP = 7, 0.9
# The halves differ by this much in the logarithm of each entry. Both get a share of a column's
# mean added, as a multiplicative update is slow to leave zero.
_SPREAD, _LIFT = 0.5, 0.01


def _merging_costs(masses: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """About the log-likelihood lost in merging each pair, which is none if they differ in one mode.

    `overlaps` holds, for each mode, the Bhattacharyya coefficients between the components. Each
    mode in which two can be told apart costs the entropy of their mixture, but for the first.
    """
    entr, together = scipy.special.entr, masses[:, None] + masses
    entropies = entr(masses)[:, None] + entr(masses) - entr(together)
    costs = entropies * ((1 - overlaps).sum(axis=0) - 1 + overlaps.prod(axis=0))
    return costs + np.diag(np.full(len(masses), np.inf))


def _groups(masses: np.ndarray, overlaps: np.ndarray, rank: int) -> np.ndarray:
    """Which components (rows) make each of `rank` merged ones, the cheapest pair first."""
    members = np.eye(len(masses))
    while members.shape[1] > rank:
        totals = masses @ members
        # The square root of a mixture is taken to be the mixture of its parts' square roots.
        mixer = members * np.sqrt(masses)[:, None]
        inner = mixer.T @ overlaps @ mixer
        lengths = np.sqrt(np.maximum(inner.diagonal(axis1=1, axis2=2), 1e-300))
        costs = _merging_costs(totals, inner / lengths[:, :, None] / lengths[:, None, :])
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        members[:, kept] += members[:, gone]
        members = np.delete(members, gone, axis=1)
    return members


class SplitMerge:
    """A `Search`. `update` takes a state of any rank, a mode, and how far to step beyond."""

    def __init__(
        self, ops: Backend, update: Callable[[FactorState, int, float], FactorState], key: int
    ) -> None:
        self._ops, self._update = ops, update
        self._keys = (derive(key, number) for number in itertools.count())

    def _state(self, weights: Array, matrices: list[Array]) -> FactorState:
        factors, norms = zip(*(unit_columns(self._ops, matrix) for matrix in matrices))
        return FactorState(factors, weights * hadamard(norms))

    def _split(self, state: FactorState) -> FactorState:
        ops, xp, key, halves = self._ops, self._ops.xp, next(self._keys), []
        for mode, (matrix, _) in enumerate(state.factors):
            lifted = matrix + (_LIFT / len(matrix) * column_sums(ops, matrix)).astype(matrix.dtype)
            tilts = _SPREAD * normal_matrix(ops, derive(key, mode), matrix.shape, matrix.dtype)
            share = 1 / (1 + xp.exp(2 * tilts))
            halves.append(2 * xp.concatenate([lifted * share, lifted * (1 - share)], axis=1))
        return self._state(xp.concatenate([state.weights / 2] * 2), halves)

    def _merged(self, state: FactorState, rank: int) -> FactorState:
        ops, dtype = self._ops, state.factors[0].matrix.dtype
        sums = [column_sums(ops, factor.matrix) for factor in state.factors]
        shares = [f.matrix * reciprocal(ops, total) for f, total in zip(state.factors, sums)]
        masses = ops.to_host(state.weights * hadamard(sums))
        overlaps = ops.to_host(ops.xp.stack([gram(ops, ops.xp.sqrt(share)) for share in shares]))
        members = _groups(masses, overlaps, rank) * masses[:, None]
        totals = members.sum(axis=0)
        mixer = ops.asarray(members / np.maximum(totals, 1e-300))
        merged = [ops.matmul(share, mixer).astype(dtype) for share in shares]
        return self._state(ops.asarray(totals), merged)

    def __call__(self, state: FactorState, quality: Quality) -> FactorState:
        wide = self._split(state)
        for mode in [*range(len(state.factors))] * _SWEEPS:
            wide = self._update(wide, mode, _STEP)
        return self._merged(wide, len(state.weights))
