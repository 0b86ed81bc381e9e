"""A train without a penalty. Its design is orthonormal, so a sweep has no equations to solve."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import replaced
from ...data.base import TensorData
from ...data.trains import Cores, by_rows, right_products, times_left, times_right
from ...sampling.rows import Factor
from ...solvers.als.fit import Meter
from ...solvers.als.quality import Quality
from ...solvers.als.stages import Method
from ...solvers.methods.factors import FactorState
from ...tensors.ring import RingForm, as_slices
from .family import RingFamily
from .gauge import right_orthogonal


class TrainFamily(RingFamily):
    """Its factors carry no Gram matrices, which would have the fourth power of the rank."""

    _bytes_per_squared_width = 0

    def _factor(self, core: Array) -> Factor:
        return Factor(self.ops.xp.ascontiguousarray(core).reshape(len(core), -1), self._no_weights)

    def design_grams(self, state: FactorState, mode: int) -> list[Array]:
        return []

    def solved(
        self, state: FactorState, mode: int, grams: list[Array], product: Array, step: float = 0.0
    ) -> FactorState:
        z, a = self.design.shapes[mode]
        best = as_slices(product, a, z)
        core = best + step * (best - self._cores(state)[mode]) if step else best
        state = self._state(replaced(state.factors, mode, self._factor(core)))
        if mode != self.modes[-1]:
            return state
        best, core = (slices.astype(np.float64, copy=False).reshape(-1) for slices in (best, core))
        return state._replace(explained=(2 * best - core) @ core)

    def squared_norm(self, state: FactorState) -> Array:
        return self.form_of(state).squared_norm(self.ops)

    def padded(self, cores: Cores, dtype: np.dtype) -> FactorState:
        """From cores whose ranks may be lower than the family's."""
        filled = []
        for core, (a, b) in zip(cores, self.design.shapes):
            filled.append(self.ops.xp.zeros((a, core.shape[1], b), dtype))
            filled[-1][: len(core), :, : core.shape[2]] = core
        return self.state_of(RingForm(filled))


class SweepsOnATrain(Method[FactorState]):
    """Where the tensor is a train too, what lies on either side of a core is one small matrix."""

    name = "full"

    def __init__(self, data: TensorData, cores: Cores, family: TrainFamily) -> None:
        self.data = data
        self._cores = cores
        self._family = family
        self._meter = Meter(data)

    def step(self, state: FactorState) -> FactorState:
        ops: Backend = self.data.ops
        slices = right_orthogonal(ops, self._family.form_of(state).widened().slices)
        own: Sequence[Array] = [ops.xp.ascontiguousarray(s.transpose(1, 0, 2)) for s in slices]
        rights, left, found = right_products(ops, self._cores, own), ops.xp.ones((1, 1)), []
        for core, right in zip(self._cores, rights[1:]):
            seen = times_left(ops, left, core)
            best = times_right(ops, seen, right)
            basis = ops.thin_qr(by_rows(best))[0]
            found.append(basis.reshape(best.shape))
            left = ops.matmul(basis.T, by_rows(seen))
        state = self._family.padded([*found[:-1], best], self.data.dtype)
        return state._replace(explained=(best * best).sum())

    def measure(self, state: FactorState) -> Quality:
        explained = cast(Array, state.explained)  # which only the start lacks, until it is sharp
        return self._meter.quality(lambda: explained, lambda: self._family.form_of(state))

    def sharpen(self) -> bool:
        return self._meter.sharpen()
