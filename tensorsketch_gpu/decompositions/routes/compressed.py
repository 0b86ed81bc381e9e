"""Most sweeps on a compression of a dense tensor. Exact sweeps then decide the result."""

from ...data.base import DenseKind
from ...solvers.als.stages import Stage, State
from ...solvers.methods.compressed import OnCore, compressed_shape, shared_compression
from ..job import AlsRoute, Attempts, Job


class Compressed(AlsRoute[State]):
    def applies(self, job: Job[State]) -> bool:
        return job.may_take_a_shortcut and not job.family.is_constrained

    def cost(self, job: Job[State]) -> float:
        return job.costs.compressed_run(job.data, max(job.family.compressed_widths))

    def follow(self, job: Job[State]) -> Attempts[State] | None:
        data, family = job.data, job.family
        if not isinstance(data, DenseKind):
            return None
        if (shape := compressed_shape(data, family.compressed_widths)) is None:
            return None
        compression = shared_compression(data, shape, job.key("compress"))

        def stages(key: int) -> list[Stage[State]]:
            on_core = OnCore(family, compression, data.squared_norm, is_auto=True)
            return [
                Stage(on_core, family.final_sweeps, job.search_on(compression.core, key)),
                Stage(family.exact(data, is_auto=True)),
            ]

        return job.attempts(stages, job.starts_on(compression.core))
