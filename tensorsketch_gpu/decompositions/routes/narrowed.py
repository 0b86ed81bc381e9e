"""Most sweeps on a float32 copy of a sparse tensor. Exact sweeps then decide the result.

A sparse product spends its time waiting for rows of the factors, and these are then half as long.
"""

from ...backends.algebra import suits_float32
from ...backends.keys import derive
from ...data.base import TensorData
from ...data.sparse import SparseData
from ...solvers.als.quality import Quality
from ...solvers.als.stages import STALLS, Stage, StandIn
from ...solvers.methods.factors import FactorFamily, FactorState
from ..job import AlsRoute, Attempts, Job

# Finer gains than this are lost in float32's rounding.
_LEAST_TOL = 2e-5
# Above this fit, what is still to be found may be too small for float32 to show.
_NEARLY_EXACT = 0.95


class _InFloat32(StandIn[FactorState]):
    def __init__(self, family: FactorFamily, narrow: TensorData, whole: TensorData) -> None:
        super().__init__(family.exact(narrow, True), "float32")
        self._whole = whole

    def measure(self, state: FactorState) -> Quality:
        return self.inner.measure(state)._replace(is_estimate=True)

    def expand(self, state: FactorState) -> FactorState:
        return state.in_dtype_of(self._whole)


class Narrowed(AlsRoute[FactorState]):
    def applies(self, job: Job[FactorState]) -> bool:
        data = job.data
        is_held_alone = isinstance(data, SparseData) and not data.is_shared
        can_narrow = is_held_alone and data.dtype.itemsize > 4 and suits_float32(data.squared_norm)
        return job.may_take_a_shortcut and can_narrow and data.squared_norm > 0

    def cost(self, job: Job[FactorState]) -> float:
        return job.costs.narrowed_run(job.data, max(job.family.compressed_widths))

    def follow(self, job: Job[FactorState]) -> Attempts[FactorState]:
        data, family = job.data, job.family
        assert isinstance(data, SparseData)
        assert isinstance(family, FactorFamily)
        narrow = data.narrowed()

        def stages(key: int) -> list[Stage[FactorState]]:
            exact = Stage(family.exact(data, True))

            def verify(state: FactorState, quality: Quality) -> Stage[FactorState]:
                if quality.fit > _NEARLY_EXACT:
                    return exact._replace(search=job.search_on(data, derive(key, "whole")))
                return exact

            method = _InFloat32(family, narrow, data)
            return [
                Stage(
                    method, family.final_sweeps, job.search_on(narrow, key), least_tol=_LEAST_TOL
                ),
                exact._replace(least_tol=STALLS[0], verify=verify),
            ]

        return job.attempts(stages, job.starts_on(narrow))
