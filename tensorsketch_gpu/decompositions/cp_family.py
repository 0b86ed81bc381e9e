"""The CP model as the ALS methods see it: unit columns, with the scale in the weights."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import hadamard, replaced, solve_normal
from ..sampling.designs import KhatriRaoDesign
from ..sampling.rows import unit_columns
from ..solvers.family import FactorState, Family
from ..tensors.cp import CPForm
from ..tensors.data.base import Form, TensorData

# Product sampling pays for its fibre indexes when each sample stands for this many nonzeros.
_NONZEROS_PER_SAMPLE = 200


def _matrices(state: FactorState) -> list[Array]:
    return [factor.matrix for factor in state.factors]


class CPFamily(Family):
    starts_orthonormal = True

    def __init__(self, ops: Backend, order: int, rank: int) -> None:
        self._ops, self.design = ops, KhatriRaoDesign(ops)
        self.widths, self.modes = [rank] * order, range(order)

    def state_of(self, form: Form) -> FactorState:
        form = cast(CPForm, form)
        factors, norms = zip(*(unit_columns(self._ops, matrix) for matrix in form.factors))
        return FactorState(factors, form.weights.astype(np.float64) * hadamard(norms))

    def state_from(self, matrices: Sequence[Array]) -> FactorState:
        return self.state_of(CPForm([self._ops.xp.zeros(self.widths[0]), *matrices]))

    def form_of(self, state: FactorState) -> CPForm:
        return CPForm([state.weights.astype(state.factors[0].matrix.dtype), *_matrices(state)])

    def product(self, data: TensorData, state: FactorState, mode: int) -> Array:
        return data.mttkrp(_matrices(state), mode)

    def solved(
        self, state: FactorState, mode: int, gram: Array, product: Array
    ) -> tuple[FactorState, Array]:
        solution = solve_normal(self._ops, gram, product)
        factor, weights = unit_columns(self._ops, solution)
        return FactorState(replaced(state.factors, mode, factor), weights), solution

    def squared_norm(self, state: FactorState) -> Array:
        return state.weights @ hadamard(factor.gram for factor in state.factors) @ state.weights

    def values(self, state: FactorState, coords: Array) -> Array:
        return self._ops.cp_values(self.form_of(state).weights, _matrices(state), coords)

    def penalty(self, state: FactorState) -> float:
        return 0.0

    def sampling_that_pays(self, data: TensorData, samples: int) -> str | None:
        """Product leverage is cheap, but strays far from the true scores at high rank or order."""
        rank, order = self.widths[0], len(data.shape)
        if rank <= 48 and order <= 4:
            return "hybrid-leverage" if data.stored > _NONZEROS_PER_SAMPLE * samples else None
        # A level of a tree costs rank² / 2 cached operations, and a nonzero `rank` uncached ones.
        descent = rank / 16 * sum(math.log2(max(size, rank)) for size in data.shape)
        return (
            "exact-leverage" if data.stored > (_NONZEROS_PER_SAMPLE + descent) * samples else None
        )
