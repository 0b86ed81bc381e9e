"""One sweep of cross approximation (Oseledets and Tyrtyshnikov 2010), by least squares.

It is TT-SVD on the chosen fibres. Each core is the leading directions of its block, and each
projection is a least-squares fit at the prefixes, which are chosen by leverage to make it stable
(Bharadwaj et al. 2024).
"""

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array, resolve
from ...backends.keys import derive
from .fibres import Fibres, Side

_HOST = resolve("numpy")
# A row is added if its leverage on the chosen ones is above this, times the rank.
_MOST_LEVERAGE = 2
_GROWTH = 6  # a rank that may be too low rises by 1 in a sweep, and by 1 more for each so many


class Effort(NamedTuple):
    cutoff: float  # the share of a block's norm that may be dropped
    oversampling: int  # fibres on each side, for each direction that is kept
    most_rank: int
    may_grow: bool = True


def _directions(matrix: Array, effort: Effort, can_widen: bool) -> tuple[Array, bool]:
    """A basis of a block's columns, and whether more columns might show more directions."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    tails = np.hypot.accumulate(values[::-1])[::-1]
    rank = max(int(np.count_nonzero(tails > effort.cutoff * tails[0])), 1)
    supported = math.ceil(matrix.shape[1] / effort.oversampling) if can_widen else math.inf
    return vectors[:, : min(rank, supported, effort.most_rank)], rank >= supported


def _more_rows(candidates: Array, chosen: list[int], wanted: int, key: int) -> list[int]:
    """Rows to add, until there are `wanted` and none of the rest has much leverage on them."""
    basis, rank = np.linalg.qr(candidates)[0], candidates.shape[1]
    values, vectors = np.linalg.eigh(basis[chosen].T @ basis[chosen])
    whitened = basis @ (vectors / np.sqrt(np.maximum(values, 1e-14)))
    whitened[chosen] = 0
    missing = wanted - len(chosen)
    if missing <= 0 and (whitened * whitened).sum(axis=1).max() <= _MOST_LEVERAGE * rank:
        return []
    pivots, triangle = _HOST.pivoted_qr(whitened.T, rank)
    leverages = triangle[np.arange(rank), pivots] ** 2
    count = max(np.count_nonzero(leverages > _MOST_LEVERAGE * rank), missing)
    added = [p for p, x in zip(pivots.tolist()[:count], leverages) if x > 0 and p not in chosen]
    if (missing := missing - len(added)) <= 0:
        return added
    # The rest are drawn by leverage, as the first to finish an exponential race.
    races = -np.log1p(-_HOST.uniform(key, 0, len(basis))) / ((basis * basis).sum(axis=1) + 1e-12)
    races[chosen + added] = np.inf
    return added + [row for row in races.argsort()[:missing].tolist() if races[row] < np.inf]


def _fitted(design: Array, block: Array) -> Array:
    """The block's coefficients in the basis whose rows at its prefixes are `design`."""
    solved = np.linalg.pinv(design, 1e-14) @ block.reshape(len(block), -1)
    return solved.reshape(-1, block.shape[2])


def swept(fibres: Fibres, side: Side, effort: Effort, key: int) -> list[Array]:
    """The cores of a train, in the tensor's order. The side gains the prefixes that it needs."""
    cores, design = [], np.ones((1, 1))
    sizes = [fibres.shape[mode] for mode in side.modes]
    for step, chosen in enumerate(side.places):
        matrix = _fitted(design, fibres.block(side, step))
        can_widen = matrix.shape[1] < math.prod(sizes[step + 1 :])
        basis, is_saturated = _directions(matrix, effort, can_widen)
        rank = basis.shape[1]
        cores.append(basis.reshape(-1, sizes[step], rank))
        candidates = (design @ basis.reshape(design.shape[1], -1)).reshape(-1, rank)
        # These rows are the columns of the sweep back, which can find no more directions than that.
        spare = 1 + is_saturated * (rank // _GROWTH)
        wanted = (rank + spare) * effort.oversampling
        if effort.may_grow:
            side.extend(step, _more_rows(candidates, chosen, wanted, derive(key, step)))
        design = candidates[chosen]
    cores.append(_fitted(design, fibres.block(side, len(cores))).reshape(-1, sizes[-1], 1))
    return cores if side is fibres.forth else [core.T.copy() for core in cores[::-1]]
