"""The tensor ring as the ALS methods see it: each factor holds a core's flattened slices."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import reciprocal, replaced, solve_normal
from ..sampling.designs import SubchainDesign
from ..sampling.rows import Factor
from ..solvers.family import FactorState, Family
from ..tensors.data.base import Form, TensorData
from ..tensors.ring import RingForm, as_slices, closed_gram

# An exact sweep forms a row of the subchain for every fibre, so sampling pays early.
_NONZEROS_PER_SAMPLE = 64


def _qr(ops: Backend, matrix: Array) -> tuple[Array, Array]:
    """Q of the matrix's own shape, padded with zeros if that is wide, and a square R."""
    xp, (rows, columns) = ops.xp, matrix.shape
    basis, triangle = xp.linalg.qr(matrix)
    signs = xp.where(xp.diag(triangle) < 0, -1, 1).astype(matrix.dtype)
    basis, triangle = basis * signs, triangle * signs[:, None]
    if rows < columns:
        basis = xp.concatenate([basis, xp.zeros((rows, columns - rows), matrix.dtype)], axis=1)
        triangle = xp.concatenate([triangle, xp.zeros((columns - rows, columns), matrix.dtype)])
    return basis, triangle


class RingFamily(Family):
    """Cores are kept orthogonal on the way to the one being solved for.

    That changes no entry of the model, and makes a train's design matrix orthonormal. A ridge
    penalty depends on how the cores are scaled, so with one they are only kept equal in norm.
    """

    design: SubchainDesign
    # Leverage in a subchain depends on the scale of the cores' columns, so that scale must be kept.
    starts_orthonormal = False

    def __init__(self, ops: Backend, ranks: Sequence[int], ridge: float) -> None:
        self._ops, self.design, self._ridge = ops, SubchainDesign(ops, ranks), ridge
        self.widths, self.modes = [a * b for a, b in self.design.shapes], range(len(ranks))

    def _cores(self, state: FactorState) -> list[Array]:
        return [self.design.slices(factor.matrix, n) for n, factor in enumerate(state.factors)]

    def _factor(self, core: Array) -> Factor:
        return Factor.of(self._ops, self._ops.xp.ascontiguousarray(core).reshape(len(core), -1))

    def state_of(self, form: Form) -> FactorState:
        return FactorState(tuple(map(self._factor, cast(RingForm, form).slices)))

    def state_from(self, matrices: Sequence[Array]) -> FactorState:
        return FactorState(tuple(map(self._factor, matrices)))

    def form_of(self, state: FactorState) -> RingForm:
        return RingForm([core.transpose(1, 0, 2).copy() for core in self._cores(state)])

    def _balanced(self, state: FactorState) -> FactorState:
        xp, order = self._ops.xp, len(self.modes)
        norms = [xp.sqrt(xp.diag(factor.gram).sum()) for factor in state.factors]
        mean = math.prod(norm ** (1 / order) for norm in norms)
        scales = [xp.where(mean > 0, mean * reciprocal(self._ops, norm), 1.0) for norm in norms]
        factors = (
            Factor(factor.matrix * scale.astype(factor.matrix.dtype), factor.gram * scale**2)
            for factor, scale in zip(state.factors, scales)
        )
        return FactorState(tuple(factors))

    def _right_orthogonal(self, state: FactorState) -> FactorState:
        cores = self._cores(state)
        for mode in range(len(cores) - 1, 0, -1):
            size, a, b = cores[mode].shape
            basis, triangle = _qr(self._ops, cores[mode].transpose(0, 2, 1).reshape(-1, a))
            cores[mode] = basis.reshape(size, b, a).transpose(0, 2, 1)
            cores[mode - 1] = cores[mode - 1] @ triangle.T
        return self.state_from(cores)

    def prepared(self, state: FactorState, mode: int) -> FactorState:
        if self._ridge:
            return self._balanced(state) if mode == 0 else state
        if mode == 0:
            return self._right_orthogonal(state)
        previous = self._cores(state)[mode - 1]
        basis, _ = _qr(self._ops, previous.reshape(-1, previous.shape[2]))
        # R would move into the core that is about to be replaced.
        return FactorState(
            replaced(state.factors, mode - 1, self._factor(basis.reshape(previous.shape)))
        )

    def product(self, data: TensorData, state: FactorState, mode: int) -> Array:
        return data.ring_product(self._cores(state), mode)

    def solved(
        self, state: FactorState, mode: int, gram: Array, product: Array
    ) -> tuple[FactorState, Array]:
        solution = solve_normal(
            self._ops, gram + self._ridge * self._ops.xp.eye(len(gram)), product
        )
        core = as_slices(solution, *self.design.shapes[mode][::-1])
        return FactorState(replaced(state.factors, mode, self._factor(core))), solution

    def squared_norm(self, state: FactorState) -> Array:
        return closed_gram(self.design.gram(dict(enumerate(state.factors))))

    def values(self, state: FactorState, coords: Array) -> Array:
        weights = self._ops.xp.ones(coords.shape[1])
        products = self.design.rows(dict(enumerate(state.factors)), coords.T, weights)
        return products[:, :: self.design.shapes[0][0] + 1].sum(axis=1, dtype=np.float64)

    def penalty(self, state: FactorState) -> float:
        if not self._ridge:
            return 0.0
        return self._ridge * float(sum(self._ops.xp.diag(f.gram).sum() for f in state.factors))

    def sampling_that_pays(self, data: TensorData, samples: int) -> str | None:
        return "exact-leverage" if data.stored > _NONZEROS_PER_SAMPLE * samples else None
