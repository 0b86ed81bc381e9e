"""Turn the name of a CP or ring method into stages, and run them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from ..backends.algebra import normal_matrix
from ..backends.keys import derive
from ..sampling.samplers import make_sampler
from ..solvers.als import Controls, Stage, run_als
from ..solvers.compression import compress, compressed_shape
from ..solvers.factor_methods import CompressedALS, ExactALS, SampledALS
from ..solvers.family import FactorState, Family
from ..solvers.fit import StratifiedEstimate, exact_fit_would_dominate
from ..solvers.range_finder import fibre_mixtures, find_range
from ..tensors.data.base import TensorData
from ..tensors.model import form_of
from ..tensors.report import Report
from .options import default_samples
from .tucker_plan import tucker_compression

_FINAL_SWEEPS = 2


@dataclass(frozen=True)
class Planner:
    data: TensorData
    family: Family
    samples: int | None
    sketch_size: int | None
    key: int

    def _sample_count(self) -> int:
        return self.samples or default_samples(self.data, max(self.family.widths))

    def _sampled(self, name: str) -> SampledALS:
        data, family, samples = self.data, self.family, self._sample_count()
        sampler = make_sampler(
            family.design, name, samples, max(family.widths), sketch_size=self.sketch_size
        )
        estimate = None
        if exact_fit_would_dominate(data, samples, SampledALS.sweeps_per_epoch):
            estimate = StratifiedEstimate(data, derive(self.key, "fit"))
        return SampledALS(data, family, name, sampler, estimate, derive(self.key, "rows"))

    def _automatic(self, max_iter: int, is_fresh: bool) -> list[Stage]:
        """Cheap sweeps do most of the work, and exact ones have the last word."""
        data, family = self.data, self.family
        exact = ExactALS(data, family)
        if max_iter <= 2 * _FINAL_SWEEPS:
            return [Stage(exact)]
        shape = compressed_shape(data, [width + max(width // 4, 6) for width in family.widths])
        if shape and is_fresh and not family.is_constrained:
            small = CompressedALS(data, family, compress(data, shape, derive(self.key, "compress")))
            return [Stage(small, reserve=_FINAL_SWEEPS), Stage(exact)]
        if data.is_sparse and (name := family.sampling_that_pays(data, self._sample_count())):
            sampled = self._sampled(name)
            sampled.sweeps_per_epoch, sampled.patience = 3, 1
            # From a rough start, sampling settles in worse optima than exact sweeps do.
            return [Stage(exact, 2), Stage(sampled, reserve=_FINAL_SWEEPS), Stage(exact)]
        return [Stage(exact)]

    def _through_tucker(self, given: FactorState | None) -> tuple[Stage, FactorState | None]:
        """Algorithm 6 of Ma and Solomonik, and the user's start as a model of its core."""
        matrices = given and [factor.matrix for factor in given.factors]
        rank, key = max(self.family.widths), derive(self.key, "tucker")
        compression = tucker_compression(self.data, rank, self.samples, key, matrices or None)
        method = CompressedALS(self.data, self.family, compression)
        return Stage(method), given and method.reduce(given)

    def _start(self, init: str, data: TensorData) -> FactorState:
        matrices = []
        for mode, shape in enumerate(zip(data.shape, self.family.widths)):
            key = derive(self.key, "start", mode)
            # The first factor to be solved for is never read.
            if init == "random" or mode == self.family.modes[0]:
                matrices.append(normal_matrix(data.ops, key, shape, data.dtype))
            else:
                finder = find_range if self.family.starts_orthonormal else fibre_mixtures
                matrices.append(finder(data, mode, shape[1], key))
        return self.family.state_from(matrices)

    def run(
        self,
        method: str,
        init: Any,
        controls: Controls,
        export: Callable[[FactorState, Report], Any],
    ) -> Any:
        data, is_fresh = self.data, isinstance(init, str)
        given = None if is_fresh else self.family.state_of(form_of(init, data.ops, data.dtype))
        if method == "auto":
            stages = self._automatic(controls.max_iter, is_fresh)
        elif method == "tucker":
            stage, given = self._through_tucker(given)
            stages = [stage]
        else:
            stages = [
                Stage(ExactALS(data, self.family) if method == "full" else self._sampled(method))
            ]
        start = given or self._start(init, cast(ExactALS, stages[0].method).data)
        return run_als(stages, start, controls, export, start_competes=not is_fresh)
