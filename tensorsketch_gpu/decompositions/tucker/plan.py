"""Turn the name of a Tucker method into stages."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, cast

from ...backends import Array, Backend
from ...backends.algebra import without
from ...backends.keys import derive
from ...backends.memory import require_memory
from ...data.base import TensorData
from ...data.observed import Masked
from ...data.source import dense_data
from ...sampling.product import ProductSampler, TopSampler
from ...solvers.compression import Compression, compress, compressed_shape
from ...solvers.linear.subspace import leading_subspace
from ...solvers.method import Attempt, Search, Stage
from ...solvers.missing import Imputing, masked_search
from ...solvers.residual import ResidualProbe
from ...solvers.starts import Starts
from ..options import Options, default_samples
from .methods import HOOI, CompressedHOOI, SampledTucker, TensorSketchTucker, TuckerState
from .nonnegative import NonnegativeTucker, feasible
from .search import enriched

# The sweeps of Ma and Solomonik's Algorithm 6.
_COMPRESSION_SWEEPS = 5


def unknowns(ranks: Sequence[int]) -> int:
    """The columns of the widest Kronecker product that a sweep meets."""
    return math.prod(ranks) // min(ranks)


def require_room(ops: Backend, shape: Sequence[int], ranks: Sequence[int], advice: str) -> None:
    widths = [math.prod(without(ranks, mode)) for mode in range(len(ranks))]
    needed = 8 * max(
        3 * size * width + 4 * min(size, width) ** 2 for size, width in zip(shape, widths)
    )
    require_memory(ops, needed, f"Tucker rank {tuple(ranks)} on shape {tuple(shape)}", advice)


def sketched_method(
    data: TensorData, ranks: Sequence[int], name: str, rows: int | None, key: int
) -> HOOI:
    ops, width = data.ops, unknowns(ranks)
    if name == "tensorsketch":
        rows = rows or max(16 * width, 1024)
        needed = 8 * rows * (sum(data.shape) + 4 * width)
    else:
        rows = rows or max(32 * width, default_samples(data, 1))
        needed = 8 * rows * (2 * width + 32)
    advice = "lower the rank, or use fewer samples"
    require_memory(
        ops, needed + 32 * width**2, f"{name} with {rows} rows of length {width}", advice
    )
    if name == "tensorsketch":
        return TensorSketchTucker(data, rows, key)
    sampler = TopSampler(ops, rows) if name == "top-leverage" else ProductSampler(ops, rows)
    return SampledTucker(data, name, sampler, key)


class TuckerPlanner:
    """Whatever does not depend on the start is built once, and shared between restarts."""

    def __init__(
        self,
        data: TensorData,
        ranks: Sequence[int],
        options: Options,
        init: Any,
        key: int,
        observed: Masked | None = None,
    ) -> None:
        """`init` is a state, or the name of a start. With `observed`, `data` is a first filling."""
        self._observed = observed
        self._data, self._ranks, self._options, self._key = data, ranks, options, key
        self._given = init if isinstance(init, TuckerState) else None
        self._starts = Starts(derive(key, "start"), init)

    @functools.cached_property
    def _compression(self) -> Compression | None:
        shape = compressed_shape(self._data, [rank + max(rank // 2, 10) for rank in self._ranks])
        return compress(self._data, shape, derive(self._key, "compress")) if shape else None

    @functools.cached_property
    def _tensorsketch(self) -> HOOI:
        rows, key = self._options.sketch_size or self._options.samples, derive(self._key, "rows")
        return sketched_method(self._data, self._ranks, "tensorsketch", rows, key)

    def _search(self, key: int, data: TensorData) -> Search:
        probe = ResidualProbe(data, self._data.squared_norm, derive(key, "search"))
        return functools.partial(enriched, probe)

    def _automatic(self, is_fresh: bool, key: int) -> list[Stage]:
        data, search_on = self._data, functools.partial(self._search, key)
        may_shrink = is_fresh and self._options.max_iter > 2
        if may_shrink and self._compression:
            small = CompressedHOOI(data, self._compression)
            return [Stage(small, reserve=1, search=search_on(small.data)), Stage(HOOI(data))]
        return [Stage(HOOI(data), search=search_on(data))]

    def _imputing(self, observed: Masked, key: int) -> Stage:
        def search_on(data: TensorData, squared_norm: float, number: int) -> Search:
            return functools.partial(
                enriched, ResidualProbe(data, squared_norm, derive(key, number))
            )

        form_of = operator.attrgetter("form")
        search = (
            masked_search(observed, form_of, search_on) if self._options.method == "auto" else None
        )
        return Stage(Imputing(observed, HOOI(self._data), form_of), search=search)

    def _stages(self, is_fresh: bool, key: int) -> list[Stage]:
        name, rows = self._options.method, self._options.samples or self._options.sketch_size
        if self._observed:
            return [self._imputing(self._observed, key)]
        if name == "auto":
            return self._automatic(is_fresh, key)
        if name in ("full", "tensorsketch"):
            return [Stage(HOOI(self._data) if name == "full" else self._tensorsketch)]
        return [Stage(sketched_method(self._data, self._ranks, name, rows, derive(key, "rows")))]

    def attempt(self, restart: int) -> Attempt:
        given = self._given if restart == 0 else None
        stages = self._stages(given is None, derive(self._key, restart))
        if given is not None:
            return Attempt(stages, given, start_competes=True)
        data = cast(HOOI, stages[0].method).data
        return Attempt(stages, TuckerState.start(data, self._ranks, self._starts, restart))


def tucker_compression(
    data: TensorData, rank: int, samples: int | None, key: int, keep: Sequence[Array] | None
) -> Compression:
    """The first step of Algorithm 6; the bases are widened to contain the matrices `keep`.

    The core is the exact projection where the paper takes the sketched one. That costs one pass,
    and makes every fit of a model of the core exact.
    """
    ops, ranks = data.ops, [min(rank, size) for size in data.shape]
    wide = [min(2 * rank, size) for size in data.shape] if keep else ranks
    require_room(ops, data.shape, wide, "lower the rank, or choose another method")
    method = sketched_method(data, ranks, "exact-leverage", samples, derive(key, "rows"))
    state = TuckerState.start(data, ranks, Starts(derive(key, "start"), "auto"))
    for sweep in range(_COMPRESSION_SWEEPS):
        for mode in method.modes:
            state = method.update(state, mode, sweep)
    bases: Sequence[Array] = state.factors
    if keep:
        joined = (ops.xp.concatenate(pair, axis=1) for pair in zip(bases, keep))
        bases = [leading_subspace(ops, matrix, count) for matrix, count in zip(joined, wide)]
    core = ops.matmul(bases[0].T, data.ttm_chain(bases, 0)).reshape(wide)
    return Compression(dense_data(ops, core, data.dtype), bases)


class NonnegativePlanner(TuckerPlanner):
    def attempt(self, restart: int) -> Attempt:
        data, method = self._data, NonnegativeTucker(self._data)
        masked = self._observed and Imputing(self._observed, method, operator.attrgetter("form"))
        stages = [Stage(masked or method)]
        if self._given and restart == 0:
            return Attempt(stages, feasible(data, self._given.factors, self._given.core), True)
        starts, counts = self._starts, list(enumerate(self._ranks))
        if starts.is_random:
            return Attempt(
                stages, feasible(data, [starts.noise(data, *n, restart) for n in counts])
            )
        return Attempt(
            stages, feasible(data, [starts.directions(data, *n, restart)[0] for n in counts])
        )
