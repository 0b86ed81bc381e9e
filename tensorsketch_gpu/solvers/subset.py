"""Do most of a large sparse tensor's sweeps on a few of its nonzeros, scaled to stand for all.

Drawing them takes passes over the tensor but no sort, and the result is an ordinary sparse tensor.
"""

import math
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
# With half this share, the noise in one heavy fibre can outweigh a weak component.
_SHARE, _LEAST_SAVING = 1 / 16, 4
# Launches that a sweep takes however small the tensor.
_SWEEP_LAUNCHES = 24
# A mode this many times longer than the others together has too many rows for single nonzeros.
_DOMINANCE = 4
_CALIBRATIONS = 6
# Slices are even if the variance of their squared norms is below this, for a mean of 1.
_EVEN = 0.1
# The subset's own noise is above any finer gain.
_LEAST_TOL = 5e-4
# A subset has misled if the tensor bears out less than these shares of the fit to it, or of the
# worth of the model's weakest part.
_TRUSTED_FIT, _TRUSTED_PART = 0.8, 0.4


class Subset(NamedTuple):
    data: TensorData
    whole: float  # the squared norm of the tensor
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
    """A nonzero's share in a product with factors is its value times their rows, so its chance
    follows the value and the weight of its slices.

    None is scaled up by more than in a uniform draw. That shrinks the light slices, which one
    exact sweep mends; scaled in full, the unlikely draws would be all that a search could see.
    """
    tables = [shares**0.5 for shares in _slice_shares(data, sample)]
    merits = abs(sample.values) * hadamard(t[column] for t, column in zip(tables, sample.coords))
    tables[0] = tables[0] * _scale_for(data, sample, merits, count)
    drawn = data.thinned(tables, count / data.stored, key)
    return SparseData.unordered(data.ops, *drawn, data.shape)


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


def _is_even(data: TensorData, sample: EntrySample) -> bool:
    """Whether, in all modes but one, the slices hold about equal shares of the squared norm.

    Nothing then marks the nonzeros that matter, such as small dense blocks among scattered ones.
    The draw would be uniform, and would thin those until they were lost in its own noise.
    """
    shares = sample.weights * sample.values**2 / data.squared_norm
    by_chance = (shares * shares) @ (sample.weights > 1)
    totals = (
        data.ops.xp.bincount(row, shares, size) for row, size in zip(sample.coords, data.shape)
    )
    variances = sorted(float(len(t) * (t @ t - by_chance)) - 1 for t in totals)
    return variances[-2] < _EVEN


def subset_that_pays(data: TensorData, widest: int, key: int) -> Subset | None:
    """`widest` is the most columns of any factor."""
    costs, order = data.ops.costs(), len(data.shape)
    idle = _SWEEP_LAUNCHES * costs.launch / (order * costs.scattered)
    count = int(max(LEAST_NONZEROS, _SHARE * data.stored, idle))
    if not data.is_sparse or data.stored < _LEAST_SAVING * count or data.squared_norm == 0:
        return None
    longest = max(data.shape)
    is_dominant = longest >= _DOMINANCE * (sum(data.shape) - longest)
    sample = EntrySample.of(data, FIT_SAMPLES, derive(key, "survey"))
    if _is_even(data, sample):
        return None
    if not is_dominant:
        return Subset(_of_entries(data, sample, count, key), data.squared_norm, None)
    mode = data.shape.index(longest)
    sliced = _of_slices(data, sample, count, mode, key)
    return Subset(sliced, data.squared_norm, mode) if sliced.shape[mode] >= 4 * widest else None


class OnSubset(Method[Any]):
    """`inner` works on the subset, and `exact` is the same method on the tensor."""

    name, is_estimating = "subset", True

    def __init__(self, subset: Subset, inner: Method[Any], exact: Method[Any]) -> None:
        self.data, self.modes, self._sliced_mode = subset.data, inner.modes, subset.sliced_mode
        self._inner, self._exact, self._squared_norm = inner, exact, subset.whole
        self._best: tuple[float, Any] = -math.inf, None

    def update(self, state: Any, mode: int, sweep: int) -> Any:
        return self._inner.update(state, mode, sweep)

    def _on_whole(self, fit: float) -> float:
        """What a model explains of the subset, it is taken to explain of the tensor."""
        explained = (1 - (1 - fit) ** 2) * self.data.squared_norm / self._squared_norm
        return 1 - max(1 - explained, 0) ** 0.5

    def measure(self, state: Any) -> Quality:
        own = self._inner.measure(state)
        fit = self._on_whole(own.fit)
        if fit >= self._best[0]:
            self._best = fit, state
        return Quality(fit, self._on_whole(own.score), is_estimate=True)

    def learn(self, quality: Quality) -> bool:
        return self._inner.learn(quality)

    def forget(self) -> None:
        self._inner.forget()

    def expand(self, state: Any) -> Any:
        if self._sliced_mode is None:
            return self._inner.detached(state)
        return self._exact.completed(state, self._sliced_mode)

    def stages(
        self,
        search_on: Callable[[TensorData], Search | None],
        data: TensorData,
        weakest: Callable[[Any], float],
        fresh_start: Callable[[], Any],
    ) -> list[Stage]:
        """The subset is searched. If it has misled, the tensor gets its own start and search.

        `weakest` is the least sum of squares that a model would lose with one of its parts. A part
        that was fitted to the noise of the draw has little worth on the tensor.
        """
        own, starts = search_on(data), [fresh_start]

        def if_misled(state: Any, quality: Quality) -> Any:
            fit, expected = self._best
            if starts and (expected is None or quality.fit < _TRUSTED_FIT * fit):
                return starts.pop()()
            is_borne_out = bool(starts) and weakest(state) > _TRUSTED_PART * weakest(expected)
            return own(state, quality) if own and not is_borne_out else None

        first = Stage(self, reserve=2, search=search_on(self.data), least_tol=_LEAST_TOL)
        return [first, Stage(self._exact, search=if_misled, retries=0)]
