"""Turn the name of a CP method into stages, and find where they start."""

from dataclasses import dataclass

from ..backends.algebra import normal_matrix
from ..backends.keys import derive
from ..sampling.khatri_rao import khatri_rao_sampler, require_room_for_samples
from ..solvers.als import Stage
from ..solvers.compression import compress, compressed_shape
from ..solvers.fit import StratifiedEstimate, exact_fit_would_dominate
from ..solvers.range_finder import find_range
from ..tensors.cp import CPForm
from ..tensors.data.base import TensorData
from .cp_methods import CompressedCP, CPState, ExactCP, SampledCP
from .options import default_samples

# Sampling pays for its fibre indexes only when each sample stands for this many nonzeros.
_NONZEROS_PER_SAMPLE = 200
_FINAL_SWEEPS = 2


@dataclass(frozen=True)
class CPPlanner:
    data: TensorData
    rank: int
    samples: int | None
    sketch_size: int | None
    key: int

    def _sample_count(self) -> int:
        return self.samples or default_samples(self.data, self.rank)

    def _sampled(self, name: str) -> SampledCP:
        data, samples = self.data, self._sample_count()
        require_room_for_samples(data.ops, samples, len(data.shape), self.rank)
        sampler = khatri_rao_sampler(data.ops, name, samples, self.sketch_size)
        estimate = None
        if exact_fit_would_dominate(data, samples, SampledCP.sweeps_per_epoch):
            estimate = StratifiedEstimate(data, derive(self.key, "fit"))
        return SampledCP(data, name, sampler, estimate, derive(self.key, "rows"))

    def _automatic(self, max_iter: int, is_fresh: bool) -> list[Stage]:
        """Cheap sweeps do most of the work, and exact ones have the last word."""
        data, exact = self.data, ExactCP(self.data)
        if max_iter <= 2 * _FINAL_SWEEPS or not is_fresh:
            return [Stage(exact)]
        wanted = [self.rank + max(self.rank // 4, 6)] * len(data.shape)
        if shape := compressed_shape(data, wanted):
            small = CompressedCP(data, compress(data, shape, derive(self.key, "compress")))
            return [Stage(small, reserve=_FINAL_SWEEPS), Stage(exact)]
        if data.is_sparse and data.stored > _NONZEROS_PER_SAMPLE * self._sample_count():
            sampled = self._sampled("hybrid-leverage")
            sampled.sweeps_per_epoch, sampled.patience = 3, 1
            # From a rough start, sampling settles in worse optima than exact sweeps do.
            return [Stage(exact, 2), Stage(sampled, reserve=_FINAL_SWEEPS), Stage(exact)]
        return [Stage(exact)]

    def stages(self, method: str, max_iter: int, is_fresh: bool) -> list[Stage]:
        """`is_fresh` is False when the run continues from the user's model."""
        if method == "auto":
            return self._automatic(max_iter, is_fresh)
        return [Stage(ExactCP(self.data) if method == "full" else self._sampled(method))]

    def start(self, init: str, first: ExactCP) -> CPState:
        """A start for the tensor that the first stage works on."""
        data, ops, factors = first.data, first.ops, []
        for mode, size in enumerate(data.shape):
            key = derive(self.key, "start", mode)
            # The first factor to be solved for is never read.
            if init == "random" or mode == first.modes[0]:
                factors.append(normal_matrix(ops, key, (size, self.rank), data.dtype))
            else:
                factors.append(find_range(data, mode, self.rank, key))
        state = CPState.of(ops, CPForm([ops.xp.ones(self.rank), *factors]))
        return state._replace(weights=ops.xp.zeros(self.rank))
