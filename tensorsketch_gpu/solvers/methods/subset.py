"""Do most of a large sparse tensor's sweeps on a few of its nonzeros, scaled to stand for all.

Drawing them takes passes over the tensor but no sort, and the result is an ordinary sparse tensor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...backends.algebra import hadamard, replaced, suits_float32
from ...backends.keys import derive
from ...data.base import SparseKind
from ...data.sparse import SparseData
from ...sampling.rows import Factor
from ..als.fit import FIT_SAMPLES, EntrySample
from ..als.quality import Quality
from ..als.stages import STALLS, Stage, StandIn
from .factors import FactorFamily, FactorState

# A mode this many times longer than the others together has too many rows for single nonzeros.
_DOMINANCE = 4
_CALIBRATIONS = 6  # steps towards the wanted count, which chances capped at 1 fall short of
# Slices are even if the variance of their squared norms is below this, for a mean of 1.
_EVEN = 0.1
# The subset's own noise is above any finer gain.
_LEAST_TOL = 5e-4
# A subset has misled if the tensor bears out less than these shares of the fit to it, or of the
# worth of the model's weakest part.
_TRUSTED_FIT, _TRUSTED_PART = 0.8, 0.4


class Subset(NamedTuple):
    data: SparseKind
    sliced_mode: int | None  # where only some slices were kept, each whole


def _slice_shares(data: SparseKind, sample: EntrySample) -> list[Array]:
    """For each index, about its slice's squared norm over the mean."""
    shares = sample.weights * sample.values**2 / data.squared_norm
    columns = zip(sample.coords, data.shape)
    return [data.ops.sums_by_index(column, shares, size) * size + 0.25 for column, size in columns]


def _scale_for(data: SparseKind, sample: EntrySample, merits: Array, count: int) -> Array:
    """What turns merits into chances, none above 1, that draw `count` nonzeros."""
    scale = count / (sample.weights @ merits)
    for _ in range(_CALIBRATIONS):
        scale = scale * count / (sample.weights @ data.ops.xp.minimum(scale * merits, 1))
    return scale


def _of_entries(data: SparseKind, sample: EntrySample, count: int, key: int) -> SparseKind:
    """A nonzero's share in a product with factors is its value times their rows, so its chance
    follows the value and the weight of its slices.

    None is scaled up by more than in a uniform draw. That shrinks the light slices, which one
    exact sweep mends; scaled in full, the unlikely draws would be all that a search could see.
    """
    tables = [shares**0.5 for shares in _slice_shares(data, sample)]
    merits = abs(sample.values) * hadamard(t[column] for t, column in zip(tables, sample.coords))
    tables[0] = tables[0] * _scale_for(data, sample, merits, count)
    coords, values = data.thinned(tables, count / data.stored, key)
    # The draw's noise is far above float32's rounding, and the solves are then in float32 too.
    if suits_float32(data.squared_norm):
        values = values.astype(np.float32, copy=False)
    return SparseData.unordered(data.ops, coords, values, data.shape)


def _of_slices(
    data: SparseKind, sample: EntrySample, count: int, mode: int, key: int
) -> SparseKind:
    """Slices drawn by their squared norms, which leaves the other modes' problems unbiased."""
    ops, xp, shares = data.ops, data.ops.xp, _slice_shares(data, sample)[mode]
    chances = xp.minimum(shares * _scale_for(data, sample, shares[sample.coords[mode]], count), 1)
    is_kept = ops.uniform(key, 0, len(chances)) < chances
    coords, values = data.slices(mode, is_kept)
    values = (values / xp.sqrt(chances)[coords[mode]]).astype(data.dtype)
    coords[mode] = (xp.cumsum(is_kept) - 1)[coords[mode]]
    shape = (*data.shape[:mode], max(ops.count_true(is_kept), 1), *data.shape[mode + 1 :])
    return SparseData.unordered(ops, coords, values, shape)


def _is_even(data: SparseKind, sample: EntrySample) -> bool:
    """Whether, in all modes but one, the slices hold about equal shares of the squared norm.

    Nothing then marks the nonzeros that matter, such as small dense blocks among scattered ones.
    The draw would be uniform, and would thin those until they were lost in its own noise.
    """
    shares = sample.weights * sample.values**2 / data.squared_norm
    by_chance = (shares * shares) @ (sample.weights > 1)
    totals = (
        data.ops.sums_by_index(row, shares, size) for row, size in zip(sample.coords, data.shape)
    )
    variances = sorted(float(len(t) * (t @ t - by_chance)) - 1 for t in totals)
    return variances[-2] < _EVEN


def draw_subset(data: SparseKind, count: int, widest: int, key: int) -> Subset | None:
    """About `count` nonzeros, or None if so few would mislead. No factor is wider than `widest`."""
    sample, longest = EntrySample.of(data, FIT_SAMPLES, derive(key, "survey")), max(data.shape)
    if _is_even(data, sample):
        return None
    if longest < _DOMINANCE * (sum(data.shape) - longest):
        return Subset(_of_entries(data, sample, count, key), None)
    mode = data.shape.index(longest)
    sliced = _of_slices(data, sample, count, mode, key)
    return Subset(sliced, mode) if sliced.shape[mode] >= 4 * widest else None


class OnSubset(StandIn[FactorState]):
    """Exact sweeps on a subset of `whole`."""

    is_estimating = True
    _best_state: FactorState | None

    def __init__(self, family: FactorFamily, subset: Subset, whole: SparseKind) -> None:
        super().__init__(family.exact(subset.data, True), "subset")
        self._family, self._subset, self._whole = family, subset, whole
        self._best_fit, self._best_state = -math.inf, None

    def _on_whole(self, fit: float) -> float:
        """What a model explains of the subset, it is taken to explain of the tensor."""
        explained = (1 - (1 - fit) ** 2) * self._subset.data.squared_norm / self._whole.squared_norm
        return 1 - max(1 - explained, 0) ** 0.5

    def measure(self, state: FactorState) -> Quality:
        own = self.inner.measure(state)
        if (fit := self._on_whole(own.fit)) >= self._best_fit:
            self._best_fit, self._best_state = fit, state
        return Quality(fit, self._on_whole(own.score), is_estimate=True)

    def expand(self, state: FactorState) -> FactorState:
        """A mode that was sliced is solved for on the tensor, which gives it all its rows."""
        family, whole, mode = self._family, self._whole, self._subset.sliced_mode
        if mode is None:
            return state.in_dtype_of(whole)
        blank = whole.ops.xp.zeros((whole.shape[mode], family.widths[mode]), whole.dtype)
        factors = replaced(state.factors, mode, Factor.of(whole.ops, blank))
        return family.exact(whole, False).update(state._replace(factors=factors), mode)

    def stages(self, key: int, fresh_start: Callable[[], FactorState]) -> list[Stage[FactorState]]:
        """The subset is searched, and then exact sweeps on the tensor check what was found.

        If they fall well short of the subset's fit, the tensor gets a start of its own. If only
        the weakest part does, it was fitted to the noise of the draw, and the tensor is searched.
        """
        family, whole = self._family, self._whole
        on_subset = family.search(self._subset.data, whole.squared_norm, key)
        exact = Stage(family.exact(whole, True), retries=0)
        searching = exact._replace(search=family.search(whole, whole.squared_norm, key))

        def verify(state: FactorState, quality: Quality) -> Stage[FactorState]:
            if self._best_state is None or quality.fit < _TRUSTED_FIT * self._best_fit:
                return searching._replace(start=fresh_start())
            is_borne_out = family.weakest(state) > _TRUSTED_PART * family.weakest(self._best_state)
            return exact if is_borne_out else searching

        return [
            Stage(self, reserve=family.final_sweeps, search=on_subset, least_tol=_LEAST_TOL),
            exact._replace(least_tol=STALLS[0], verify=verify),
        ]
