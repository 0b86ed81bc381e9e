"""The ways to solve for one factor of a CP or ring model."""

from collections.abc import Callable

import numpy as np

from ..backends import Array
from ..backends.algebra import gram
from ..backends.keys import derive
from ..sampling.rows import Factor, RowSampler
from ..tensors.data.base import TensorData
from .als import Method, Quality
from .compression import Compression
from .family import FactorState, Family
from .fit import StratifiedEstimate


class ExactALS(Method[FactorState]):
    """The normal equations, with the Gram matrix from the factors' own."""

    name = "full"

    def __init__(self, data: TensorData, family: Family) -> None:
        self.data, self.ops, self.family, self.modes = data, data.ops, family, family.modes
        self.squared_norm = data.squared_norm

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
        family, design = self.family, self.family.design
        state = family.prepared(state, mode)
        product = family.product(self.data, state, mode)
        state, solution = family.solved(
            state, mode, design.gram(design.others(state.factors, mode)), product
        )
        if mode != self.modes[-1]:
            return state
        left, right = (m.astype(np.float64, copy=False).reshape(-1) for m in (product, solution))
        return state._replace(inner=left @ right)

    def _squared_residual(self, state: FactorState) -> float:
        inner = self.family.form_of(state).inner(self.data) if state.inner is None else state.inner
        return self.squared_norm + float(self.family.squared_norm(state) - 2 * inner)

    def measure(self, state: FactorState) -> Quality:
        residual = self._squared_residual(state)
        return Quality.of(residual, self.squared_norm, self.family.penalty(state))


class CompressedALS(ExactALS):
    """ALS on the core of an orthogonal projection; its fits are those to the whole tensor."""

    name = "tucker"

    def __init__(self, data: TensorData, family: Family, compression: Compression) -> None:
        super().__init__(compression.core, family)
        self.squared_norm, self._compression = data.squared_norm, compression

    def _mapped(self, state: FactorState, change: Callable[[Array, int], Array]) -> FactorState:
        factors = (Factor(change(f.matrix, n), f.gram) for n, f in enumerate(state.factors))
        return state._replace(factors=tuple(factors))

    def expand(self, state: FactorState) -> FactorState:
        return self._mapped(state, self._compression.expand)

    def reduce(self, state: FactorState) -> FactorState:
        """The inverse of `expand`, for a model that lies within the bases."""
        return self._mapped(state, self._compression.reduce)


class SampledALS(ExactALS):
    """Larsen and Kolda, Algorithm 6.3, with any sampler: each solve reads only sampled fibres."""

    sweeps_per_epoch = 5
    patience = 3

    def __init__(
        self,
        data: TensorData,
        family: Family,
        name: str,
        sampler: RowSampler,
        estimate: StratifiedEstimate | None,
        key: int,
    ) -> None:
        super().__init__(data, family)
        self.name, self.fit_is_estimate = name, estimate is not None
        self._sampler, self._estimate, self._key = sampler, estimate, key

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
        family, design = self.family, self.family.design
        state = family.prepared(state, mode)
        others = design.others(state.factors, mode)
        sample = self._sampler.sample(others, derive(self._key, sweep, mode))
        rows = design.rows(others, sample.indices, sample.weights)
        gram_matrix = gram(self.ops, rows)
        rows *= sample.weights.astype(rows.dtype)[:, None]  # for the fibres, which are not weighted
        columns = dict(zip(others, sample.indices.T))
        indices = self.ops.xp.stack([columns[other] for other in sorted(columns)], axis=1)
        product = self.data.sampled_product(mode, indices, rows)
        return family.solved(state, mode, gram_matrix, product)[0]

    def _squared_residual(self, state: FactorState) -> float:
        if self._estimate is None:
            return super()._squared_residual(state)
        values = self.family.values(state, self._estimate.coords)
        return self._estimate.squared_residual(values, self.family.squared_norm(state))
