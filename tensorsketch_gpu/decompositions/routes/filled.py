"""Sweeps on a masked dense tensor, whose gaps are filled from the model before each."""

from ...data.observed import Masked
from ...solvers.als.stages import Stage, State
from ...solvers.methods.filling import Filling, masked_search
from ..job import AlsRoute, Attempts, Job


class Filled(AlsRoute[State]):
    def applies(self, job: Job[State]) -> bool:
        return isinstance(job.observed, Masked) and job.options.loss == "squared"

    def follow(self, job: Job[State]) -> Attempts[State]:
        observed, family, is_auto = job.observed, job.family, job.options.is_auto
        assert isinstance(observed, Masked)
        with_mean = observed.filled_with_mean()

        def stages(key: int) -> list[Stage[State]]:
            method = Filling(observed, family, family.exact(with_mean, is_auto))
            return [Stage(method, search=masked_search(observed, family, key) if is_auto else None)]

        return job.attempts(stages, job.starts_on(with_mean))
