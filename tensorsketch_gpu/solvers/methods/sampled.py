"""Solve for a factor of a CP or ring model on sampled fibres."""

from ...backends.algebra import gram
from ...backends.keys import derive
from ...data.base import TensorData
from ...sampling.rows import RowSampler
from ..als.fit import StratifiedEstimate
from ..als.quality import Quality
from .factors import ExactALS, FactorFamily, FactorState


class SampledALS(ExactALS):
    """Larsen and Kolda, Algorithm 6.3, with any sampler: each solve reads only sampled fibres."""

    sweeps_per_epoch = 5
    patience = 3

    def __init__(
        self,
        data: TensorData,
        family: FactorFamily,
        name: str,
        sampler: RowSampler,
        estimate: StratifiedEstimate | None,
        key: int,
    ) -> None:
        super().__init__(data, family)
        self.name, self.is_estimating = name, estimate is not None
        self._sampler, self._estimate, self._key = sampler, estimate, key

    def update(self, state: FactorState, mode: int) -> FactorState:
        sweep = state.sweeps
        family, design = self.family, self.family.design
        state = family.prepared(state, mode)
        others = design.others(state.factors, mode)
        sample = self._sampler.sample(others, derive(self._key, sweep, mode))
        rows = design.rows(others, sample.indices, sample.weights)
        gram_matrix = gram(self.ops, rows)
        rows *= sample.weights.astype(rows.dtype, copy=False)[:, None]  # as the fibres are not
        indices, columns = sample.indices, dict(zip(others, sample.indices.T))
        if list(others) != sorted(others):
            indices = self.ops.xp.stack([columns[other] for other in sorted(others)], axis=1)
        product = self.data.sampled_product(mode, indices, rows)
        state = family.solved(state, mode, [gram_matrix], product)
        return state._replace(explained=None, sweeps=sweep + (mode == self.modes[-1]))

    def measure(self, state: FactorState) -> Quality:
        if self._estimate is None:
            return super().measure(state)
        family = self.family
        values = family.form_of(state).values(self.ops, self._estimate.coords)
        residual = self._estimate.squared_residual(values, family.squared_norm(state))
        quality = Quality.of(residual, self.data.squared_norm, family.penalty(state))
        return quality._replace(is_estimate=True)
