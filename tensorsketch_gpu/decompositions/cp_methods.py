"""The ways to solve for one factor of a CP model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import gram, hadamard, reciprocal, replaced, solve_normal, without
from ..backends.keys import derive
from ..sampling.rows import Factor, RowSampler, others_of
from ..solvers.als import Method, Quality
from ..solvers.compression import Compression
from ..solvers.fit import StratifiedEstimate
from ..tensors.cp import CPForm
from ..tensors.data.base import TensorData


def _unit_columns(ops: Backend, matrix: Array, in_place: bool) -> tuple[Factor, Array]:
    """The factor with unit columns (zero ones stay zero), and the norms that they had."""
    inner = gram(ops, matrix)
    norms = ops.xp.sqrt(ops.xp.diag(inner))
    scale = reciprocal(ops, norms)
    matrix = matrix if in_place else matrix.copy()
    matrix *= scale.astype(matrix.dtype)
    return Factor(matrix, inner * scale[:, None] * scale[None, :]), norms


class CPState(NamedTuple):
    weights: Array  # float64
    factors: tuple[Factor, ...]  # with unit columns
    inner: Array = None  # with the tensor, where the last solve gave it for free

    @classmethod
    def of(cls, ops: Backend, form: CPForm) -> "CPState":
        factors, norms = zip(*(_unit_columns(ops, f, in_place=False) for f in form.factors))
        return cls(form.weights.astype(np.float64) * hadamard(norms), factors)

    @property
    def matrices(self) -> list[Array]:
        return [factor.matrix for factor in self.factors]

    @property
    def form(self) -> CPForm:
        return CPForm([self.weights.astype(self.matrices[0].dtype), *self.matrices])

    def squared_norm(self) -> Array:
        return self.weights @ hadamard(factor.gram for factor in self.factors) @ self.weights


class ExactCP(Method[CPState]):
    """CP-ALS: the normal equations, with the Gram matrix from the factors' own."""

    name = "full"

    def __init__(self, data: TensorData) -> None:
        self.data, self.ops, self.modes = data, data.ops, range(len(data.shape))
        self.squared_norm = data.squared_norm

    def _solved(self, state: CPState, mode: int, gram_matrix: Array, product: Array) -> CPState:
        solution = solve_normal(self.ops, gram_matrix, product)
        factor, weights = _unit_columns(self.ops, solution, in_place=True)
        return CPState(weights, replaced(state.factors, mode, factor))

    def update(self, state: CPState, mode: int, sweep: int) -> CPState:
        product = self.data.mttkrp(state.matrices, mode)
        gram_matrix = hadamard(factor.gram for factor in without(state.factors, mode))
        state = self._solved(state, mode, gram_matrix, product)
        if mode != self.modes[-1]:
            return state
        pair = (m.astype(np.float64, copy=False) for m in (product, state.matrices[mode]))
        return state._replace(inner=self.ops.xp.einsum("ir,ir->r", *pair) @ state.weights)

    def _squared_residual(self, state: CPState) -> float:
        inner = state.form.inner(self.data) if state.inner is None else state.inner
        return self.squared_norm + float(state.squared_norm() - 2 * inner)

    def measure(self, state: CPState) -> Quality:
        return Quality.of(self._squared_residual(state), self.squared_norm)


class CompressedCP(ExactCP):
    """CP-ALS on the core of an orthogonal projection; its fits are those to the whole tensor."""

    name = "tucker"

    def __init__(self, data: TensorData, compression: Compression) -> None:
        super().__init__(compression.core)
        self.squared_norm, self._compression = data.squared_norm, compression

    def expand(self, state: CPState) -> CPState:
        factors = tuple(
            Factor(self._compression.expand(factor.matrix, mode), factor.gram)
            for mode, factor in enumerate(state.factors)
        )
        return state._replace(factors=factors)


class SampledCP(ExactCP):
    """Larsen and Kolda, Algorithm 6.3, with any sampler: each solve reads only sampled fibres."""

    sweeps_per_epoch = 5
    patience = 3

    def __init__(
        self,
        data: TensorData,
        name: str,
        sampler: RowSampler,
        estimate: StratifiedEstimate | None,
        key: int,
    ) -> None:
        super().__init__(data)
        self.name, self.fit_is_estimate = name, estimate is not None
        self._sampler, self._estimate, self._key = sampler, estimate, key

    def update(self, state: CPState, mode: int, sweep: int) -> CPState:
        sample = self._sampler.sample(
            others_of(state.factors, mode), derive(self._key, sweep, mode)
        )
        others: Sequence[Array] = without(state.matrices, mode)
        rows = self.ops.khatri_rao_rows(others, sample.indices, sample.weights)
        gram_matrix = gram(self.ops, rows)
        rows *= sample.weights.astype(rows.dtype)[:, None]  # for the fibres, which are not weighted
        product = self.data.sampled_product(mode, sample.indices, rows)
        return self._solved(state, mode, gram_matrix, product)

    def _squared_residual(self, state: CPState) -> float:
        if self._estimate is None:
            return super()._squared_residual(state)
        values = self.ops.cp_values(state.form.weights, state.matrices, self._estimate.coords)
        return self._estimate.squared_residual(values, state.squared_norm())
