"""The ways to solve for one factor of a CP or ring model."""

from collections.abc import Callable

from ..backends import Array
from ..backends.algebra import gram, replaced
from ..backends.keys import derive
from ..data.base import TensorData
from ..sampling.rows import Factor, RowSampler
from .compression import Compression
from .extrapolation import Extrapolation
from .family import FactorState, Family
from .fit import Meter, StratifiedEstimate
from .method import Method
from .quality import Quality


class ExactALS(Method[FactorState]):
    """The normal equations, with the Gram matrix from the factors' own."""

    name = "full"

    def __init__(self, data: TensorData, family: Family, *, extrapolate: bool = False) -> None:
        self.data, self.ops, self.family, self.modes = data, data.ops, family, family.modes
        self._meter, self._extrapolation = Meter(data), Extrapolation() if extrapolate else None

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
        family, design = self.family, self.family.design
        state = family.prepared(state, mode)
        product = family.product(self.data, state, mode)
        grams = design.gram_factors(design.others(state.factors, mode))
        step = self._extrapolation.step if self._extrapolation else 0.0
        return family.solved(state, mode, grams, product, step)

    def measure(self, state: FactorState) -> Quality:
        family = self.family

        def explained() -> Array:
            if state.explained is not None:
                return state.explained
            return 2 * family.form_of(state).inner(self.data) - family.squared_norm(state)

        return self._meter.quality(explained, lambda: family.form_of(state), family.penalty(state))

    def detached(self, state: FactorState) -> FactorState:
        return state._replace(explained=None)

    def completed(self, state: FactorState, mode: int) -> FactorState:
        blank = self.ops.xp.zeros(
            (self.data.shape[mode], self.family.widths[mode]), self.data.dtype
        )
        factors = replaced(state.factors, mode, Factor.of(self.ops, blank))
        return self.update(state._replace(factors=factors), mode, 0)

    def sharpen(self) -> bool:
        return self._meter.sharpen()

    def learn(self, quality: Quality) -> bool:
        return self._extrapolation is not None and self._extrapolation.learn(quality)

    def forget(self) -> None:
        self._extrapolation = self._extrapolation and Extrapolation()


class CompressedALS(ExactALS):
    """ALS on the core of an orthogonal projection; its fits are those to the whole tensor."""

    name = "tucker"

    def __init__(
        self,
        data: TensorData,
        family: Family,
        compression: Compression,
        *,
        extrapolate: bool = False,
    ) -> None:
        super().__init__(compression.core, family, extrapolate=extrapolate)
        self._meter, self._compression = Meter(compression.core, data.squared_norm), compression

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
        self.name, self.is_estimating = name, estimate is not None
        self._sampler, self._estimate, self._key = sampler, estimate, key

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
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
        return family.solved(state, mode, [gram_matrix], product)._replace(explained=None)

    def measure(self, state: FactorState) -> Quality:
        if self._estimate is None:
            return super().measure(state)
        family = self.family
        values = family.form_of(state).values(self.ops, self._estimate.coords)
        residual = self._estimate.squared_residual(values, family.squared_norm(state))
        quality = Quality.of(residual, self.data.squared_norm, family.penalty(state))
        return quality._replace(is_estimate=True)
