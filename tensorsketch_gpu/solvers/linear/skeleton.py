"""Interpolative decomposition of anything whose columns can be sketched, by rank or tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend
from .column_exchange import exchanged
from .column_selection import Pivots, Selection, interpolate, pivot

FIRST_GUESS = 32  # at the rank that a tolerance needs; a smaller one would save no time
# Columns are exchanged if the last pivot explains more than this share of what is then left.
_FAST_DECAY = 0.1


class Views(NamedTuple):
    """Stand-ins for a matrix, with as many columns as it has."""

    for_pivots: Array
    for_coefficients: Array
    is_exact: bool = False  # they serve for every rank
    is_gram: bool = False


class ErrorEstimate(NamedTuple):
    """A relative error; `bound` adds three standard errors to an estimate."""

    value: float
    bound: float
    is_estimate: bool


def residual_error(
    ops: Backend, residual: Array, reference: Array, is_sketch: bool
) -> ErrorEstimate:
    """The ratio of two norms, from the matrices themselves or from one sketch of both."""
    energies = [
        ops.to_host((abs(m.astype(np.result_type(m.dtype, np.float64))) ** 2).sum(axis=1))
        for m in (residual, reference)
    ]
    if energies[0].sum() == 0 or energies[1].sum() == 0:
        return ErrorEstimate(0.0, 0.0, is_sketch)
    ratio = float(energies[0].sum() / energies[1].sum())
    shares = [energy / energy.sum() for energy in energies]
    spread = float(np.linalg.norm(shares[0] - shares[1])) if is_sketch else 0
    return ErrorEstimate(math.sqrt(ratio), math.sqrt(ratio * (1 + 3 * spread)), is_sketch)


class Skeleton:
    """`views(rank)` gives stand-ins that are large enough for that rank, up to `max_rank`."""

    def __init__(self, ops: Backend, views: Callable[[int], Views], max_rank: int) -> None:
        self._ops, self._views_for, self._max_rank = ops, views, max_rank
        self._views: Views
        self.pivots: Pivots

    def prepare(self, rank: int, *, may_grow: bool = False) -> int:
        """Sketch and pivot for `rank`, and return the rank that `select` can now reach."""
        self._views = self._views_for(rank)
        is_complete = (
            self._views.is_exact and self._views.for_pivots is self._views.for_coefficients
        )
        rank = self._max_rank if may_grow and is_complete else rank
        self.pivots = pivot(self._ops, self._views.for_pivots, rank)
        return rank

    def select(self, rank: int) -> Selection:
        for_pivots, target, _, is_gram = self._views
        is_pivoted = target is for_pivots
        return interpolate(
            self._ops, self.pivots, rank, target, is_pivoted=is_pivoted, is_gram=is_gram
        )

    def of_rank(self, rank: int) -> Selection:
        self.prepare(rank)
        if self._is_worth_exchanging(rank):
            for_pivots, target, *_ = self._views
            order = exchanged(self._ops, target, for_pivots, self.pivots.order)
            self.pivots = self.pivots._replace(order=order)
        return self.select(rank)

    def _is_worth_exchanging(self, rank: int) -> bool:
        """Whether the pivots are a sketch's, and the last explains a fair share of the error."""
        for_pivots, target, _, is_gram = self._views
        if is_gram or target is for_pivots or target.dtype.kind == "c":
            return False
        if self.pivots.independent < rank or rank == target.shape[1]:
            return False
        scale, rows = self.pivots.magnitudes[0], self.pivots.rows
        basis = self._ops.xp.linalg.qr(for_pivots.take(self.pivots.order, axis=1))[0]
        residual = (for_pivots - basis @ (basis.T @ for_pivots)) / scale
        return bool(((rows[rank - 1] / scale) ** 2).sum() > _FAST_DECAY * (residual**2).sum())

    def grow_until(self, is_enough: Callable[[int], bool]) -> int:
        """Double the prepared rank until it is enough, or can grow no more."""
        rank = self.prepare(min(FIRST_GUESS, self._max_rank), may_grow=True)
        while rank < self._max_rank and not is_enough(rank):
            rank = self.prepare(min(2 * rank, self._max_rank), may_grow=True)
        return rank

    def within(self, tol: float, error: Callable[[Selection], ErrorEstimate]) -> Selection:
        """The selection of lowest rank whose error is within `tol`, by doubling and bisection."""

        def passes(rank: int) -> bool:
            return error(self.select(rank)).bound <= tol

        low, high = 0, self.grow_until(passes)
        if self._views.is_exact:  # columns beyond the numerical rank cannot help
            high = max(self.pivots.independent, 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if passes(middle) else (middle, high)
        return self.select(high)
