"""Do most of a large sparse tensor's sweeps on a few of its nonzeros, scaled to stand for all.

Drawing them takes passes over the tensor but no sort, and the result is an ordinary sparse tensor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..backends import Array
from ..backends.algebra import hadamard
from ..backends.keys import derive
from ..data.base import TensorData
from ..data.sparse import SparseData
from .fit import FIT_SAMPLES, EntrySample
from .method import Method, Search, Stage
from .quality import Quality

LEAST_NONZEROS = 2**20
_SHARE, _LEAST_SAVING = 1 / 32, 4
# Launches that a sweep takes however small the tensor.
_SWEEP_LAUNCHES = 24
# A mode this many times longer than the others together has too many rows for single nonzeros.
_DOMINANCE = 4
_CALIBRATIONS = 4
# The subset's own noise is above any finer gain.
_LEAST_TOL = 5e-4
# A subset has been overfitted if the tensor bears out less than this share of the fit to it.
_TRUSTED = 0.8


class Subset(NamedTuple):
    data: TensorData
    sliced_mode: int | None  # where only some slices were kept, each whole


def _slice_shares(data: TensorData, sample: EntrySample) -> list[Array]:
    """For each index, about its slice's squared norm over the mean."""
    xp, shares = data.ops.xp, sample.weights * sample.values**2 / data.squared_norm
    columns = zip(sample.coords, data.shape)
    return [xp.bincount(column, shares, size) * size + 0.25 for column, size in columns]


def _scale_for(data: TensorData, sample: EntrySample, merits: Array, count: int) -> Array:
    """What turns merits into chances, none above 1, that draw `count` nonzeros."""
    scale = count / (sample.weights @ merits)
    for _ in range(_CALIBRATIONS):
        scale = scale * count / (sample.weights @ data.ops.xp.minimum(scale * merits, 1))
    return scale


def _of_entries(data: TensorData, sample: EntrySample, count: int, key: int) -> TensorData:
    """Its mean over keys is the tensor. A nonzero's share in a product with factors is its value
    times their rows, so its chance follows the value and the weight of its slices."""
    tables = [shares**0.25 for shares in _slice_shares(data, sample)]
    merits = abs(sample.values) * hadamard(t[column] for t, column in zip(tables, sample.coords))
    tables[0] = tables[0] * _scale_for(data, sample, merits, count)
    subset = SparseData.unordered(data.ops, *data.thinned(tables, key), data.shape)
    subset.squared_norm = data.squared_norm  # its own includes the noise of the draw
    return subset


def _of_slices(
    data: TensorData, sample: EntrySample, count: int, mode: int, key: int
) -> TensorData:
    """Slices drawn by their squared norms, which leaves the other modes' problems unbiased."""
    ops, xp, shares = data.ops, data.ops.xp, _slice_shares(data, sample)[mode]
    chances = xp.minimum(shares * _scale_for(data, sample, shares[sample.coords[mode]], count), 1)
    is_kept = ops.uniform(key, 0, len(chances)) < chances
    coords, values = data.slices(mode, is_kept)
    values = (values / xp.sqrt(chances)[coords[mode]]).astype(data.dtype)
    coords[mode] = (xp.cumsum(is_kept) - 1)[coords[mode]]
    shape = (*data.shape[:mode], max(int(is_kept.sum()), 1), *data.shape[mode + 1 :])
    return SparseData.unordered(ops, coords, values, shape)


def subset_that_pays(
    data: TensorData, widest: int, key: int, slices_only: bool = False
) -> Subset | None:
    """`widest` is the most columns of any factor."""
    costs, order = data.ops.costs(), len(data.shape)
    idle = _SWEEP_LAUNCHES * costs.launch / (order * costs.scattered)
    count = int(max(LEAST_NONZEROS, _SHARE * data.stored, idle))
    if not data.is_sparse or data.stored < _LEAST_SAVING * count or data.squared_norm == 0:
        return None
    longest = max(data.shape)
    is_dominant = longest >= _DOMINANCE * (sum(data.shape) - longest)
    if slices_only and not is_dominant:
        return None
    sample = EntrySample.of(data, FIT_SAMPLES, derive(key, "survey"))
    if not is_dominant:
        return Subset(_of_entries(data, sample, count, key), None)
    mode = data.shape.index(longest)
    sliced = _of_slices(data, sample, count, mode, key)
    return Subset(sliced, mode) if sliced.shape[mode] >= 4 * widest else None


class OnSubset(Method[Any]):
    """`inner` works on the subset, and `exact` is the same method on the tensor."""

    name, is_estimating = "subset", True

    def __init__(self, subset: Subset, inner: Method[Any], exact: Method[Any]) -> None:
        self.data, self.modes, self._sliced_mode = subset.data, inner.modes, subset.sliced_mode
        self._inner, self._exact, self._best_fit = inner, exact, 0.0

    def update(self, state: Any, mode: int, sweep: int) -> Any:
        return self._inner.update(state, mode, sweep)

    def measure(self, state: Any) -> Quality:
        quality = self._inner.measure(state)
        self._best_fit = max(self._best_fit, quality.fit)
        return quality._replace(blur=0.0, is_estimate=True)

    def learn(self, quality: Quality) -> bool:
        return self._inner.learn(quality)

    def forget(self) -> None:
        self._inner.forget()

    def expand(self, state: Any) -> Any:
        if self._sliced_mode is None:
            return self._inner.detached(state)
        return self._exact.completed(state, self._sliced_mode)

    def stages(
        self, search_on: Callable[[TensorData], Search | None], data: TensorData
    ) -> list[Stage]:
        """Among single nonzeros a search would find the unlikely draws, which are scaled up most.
        Slices can be searched, and then the tensor is only if they turn out to have misled."""
        own = search_on(data)
        if self._sliced_mode is None:
            last = Stage(self._exact, search=own, retries=0)
            return [Stage(self, reserve=2, least_tol=_LEAST_TOL), last]

        def if_misled(state: Any, quality: Quality) -> Any:
            return own(state, quality) if own and quality.fit < _TRUSTED * self._best_fit else None

        first = Stage(self, reserve=2, search=search_on(self.data), least_tol=_LEAST_TOL)
        return [first, Stage(self._exact, search=if_misled, retries=0)]
