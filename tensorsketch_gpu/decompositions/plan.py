"""Turn the name of a CP or ring method into stages, and run them."""

import functools
from collections.abc import Callable
from typing import Any, cast

from ..backends.keys import derive
from ..data.base import TensorData
from ..data.observed import Masked, Observed
from ..sampling.samplers import make_sampler
from ..solvers.als import Controls, run_als
from ..solvers.compression import Compression, compress, compressed_shape
from ..solvers.factor_methods import CompressedALS, ExactALS, SampledALS
from ..solvers.family import FactorState, Family
from ..solvers.fit import StratifiedEstimate, exact_fit_would_dominate
from ..solvers.method import Attempt, Search, Stage
from ..solvers.missing import Imputing, masked_search
from ..solvers.starts import Starts
from ..solvers.subset import OnSubset, Subset, subset_that_pays
from ..tensors.model import form_of
from ..tensors.report import Report
from .options import Options, default_samples
from .tucker.plan import tucker_compression

_FINAL_SWEEPS = 2


class Planner:
    """Whatever does not depend on the start is built once, and shared between restarts."""

    def __init__(self, data: TensorData, family: Family, options: Options, init: Any) -> None:
        self._data, self._family, self._options, self._key = data, family, options, options.key()
        self._samples = options.samples or default_samples(data, max(family.widths))
        self._starts = Starts(derive(self._key, "start"), init)
        self._given: FactorState | None = None
        if not isinstance(init, str):
            self._given = family.state_of(form_of(init, data.ops, data.dtype))

    @functools.cached_property
    def _estimate(self) -> StratifiedEstimate | None:
        if not exact_fit_would_dominate(self._data, self._samples, SampledALS.sweeps_per_epoch):
            return None
        return StratifiedEstimate(self._data, derive(self._key, "fit"))

    @functools.cached_property
    def _compression(self) -> Compression | None:
        wanted = [width + max(width // 4, 6) for width in self._family.widths]
        shape = None if self._family.is_constrained else compressed_shape(self._data, wanted)
        return compress(self._data, shape, derive(self._key, "compress")) if shape else None

    @functools.cached_property
    def _sampled_compression(self) -> Compression:
        """Algorithm 6 of Ma and Solomonik, with room for the user's start."""
        keep = [factor.matrix for factor in self._given.factors] if self._given else None
        rank, key = max(self._family.widths), derive(self._key, "tucker")
        return tucker_compression(self._data, rank, self._options.samples, key, keep)

    def _sampled(self, name: str, key: int) -> SampledALS:
        family, sketch_size = self._family, self._options.sketch_size
        sampler = make_sampler(
            family.design, name, self._samples, max(family.widths), sketch_size=sketch_size
        )
        return SampledALS(self._data, family, name, sampler, self._estimate, derive(key, "rows"))

    @functools.cached_property
    def _subset(self) -> Subset | None:
        return subset_that_pays(self._data, max(self._family.widths), derive(self._key, "subset"))

    def _search(self, key: int, data: TensorData) -> Search | None:
        return self._family.search(data, self._data.squared_norm, derive(key, "search"))

    def _searching(self, method: ExactALS, key: int, reserve: int = 0) -> Stage:
        return Stage(method, reserve=reserve, search=self._search(key, method.data))

    def _automatic(self, is_fresh: bool, key: int) -> list[Stage]:
        """Cheap sweeps do most of the work, and exact ones have the last word."""
        data, family = self._data, self._family
        exact = ExactALS(data, family, extrapolate=True)
        if self._options.max_iter <= 2 * _FINAL_SWEEPS:
            return [self._searching(exact, key)]
        if is_fresh and self._compression:
            small = CompressedALS(data, family, self._compression, extrapolate=True)
            return [self._searching(small, key, _FINAL_SWEEPS), Stage(exact)]
        if is_fresh and self._subset:
            inner = ExactALS(self._subset.data, family, extrapolate=True)
            search_on = functools.partial(self._search, key)
            starts = Starts(derive(self._key, "start"), "auto")
            again = functools.partial(self._fresh_start, data, 0, starts)
            method = OnSubset(self._subset, inner, exact)
            return method.stages(search_on, data, family.weakest, again)
        return [self._searching(exact, key)]

    def _stages(self, is_fresh: bool, key: int) -> list[Stage]:
        name, data, family = self._options.method, self._data, self._family
        if name == "auto":
            return self._automatic(is_fresh, key)
        if name == "tucker":
            return [Stage(CompressedALS(data, family, self._sampled_compression))]
        return [Stage(ExactALS(data, family) if name == "full" else self._sampled(name, key))]

    def _fresh_start(
        self, data: TensorData, restart: int, starts: Starts | None = None
    ) -> FactorState:
        family, matrices, starts = self._family, [], starts or self._starts
        for mode, width in enumerate(family.widths):
            if self._given and mode not in family.modes:
                matrices.append(self._given.factors[mode].matrix)
            elif starts.is_random or mode == family.modes[0]:  # solved for before it is read
                matrices.append(starts.noise(data, mode, width, restart))
            else:
                directions = starts.directions(data, mode, width, restart)
                key = derive(self._key, "factor", restart, mode)
                matrices.append(family.start_from(directions, mode, key))
        return family.state_from(matrices)

    def _attempt(self, restart: int) -> Attempt:
        given = self._given if restart == 0 else None
        stages = self._stages(given is None, derive(self._key, restart))
        first = cast(ExactALS, stages[0].method)
        if given is None:
            return Attempt(stages, self._fresh_start(first.data, restart))
        start = first.reduce(given) if isinstance(first, CompressedALS) else given
        return Attempt(stages, start, start_competes=True)

    def run(self, controls: Controls, export: Callable[[FactorState, Report], Any]) -> Any:
        return run_als(map(self._attempt, range(self._options.attempts)), controls, export)


class ImputingPlanner(Planner):
    """For a dense tensor with a mask."""

    def __init__(self, observed: Masked, family: Family, options: Options, init: Any) -> None:
        super().__init__(observed.filled_with_mean(), family, options, init)
        self._observed = observed

    def _stages(self, is_fresh: bool, key: int) -> list[Stage]:
        family, is_auto = self._family, self._options.method == "auto"
        inner = ExactALS(self._data, family, extrapolate=is_auto)
        method = Imputing(self._observed, inner, family.form_of, family.penalty)
        return [
            Stage(method, search=search_observed(self._observed, family, key) if is_auto else None)
        ]


def search_observed(observed: Observed, family: Family, key: int) -> Search:
    return masked_search(
        observed, family.form_of, lambda data, norm, n: family.search(data, norm, derive(key, n))
    )
