"""The largest of a model's entries along a mode."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import children
from ..data.base import Form
from ..data.sparse import SparseData

_BLOCK_ENTRIES = 2**19  # of the scores that are held at once by a thread


@dataclass(frozen=True, eq=False)
class Ranking:
    """What a model's `top` gives. Both arrays are on the host, with the best first.

    Attributes
    ----------
    labels : array of shape (queries, k)
        Indices, if the mode has no labels.
    values : array of shape (queries, k)
        NaN where there is nothing to rank, and the label then means nothing.
    """

    labels: Any
    values: Any


def _stored_places(
    ops: Backend, data: SparseData, mode: int, queries: Array
) -> tuple[Array, Array]:
    """The query and the index along `mode` of each stored entry in the queries' fibres."""
    index = data.index(mode)
    fibres = ops.find_fibres(index, queries)
    starts = index.starts[ops.xp.maximum(fibres, 0)]
    owners, places = children(ops, (index.starts[fibres + 1] - starts) * (fibres >= 0))
    return owners, index.leaves[starts[owners] + places].astype(np.int64)


def largest(
    ops: Backend, form: Form, mode: int, k: int, queries: Array, exclude: SparseData | None
) -> tuple[Array, Array]:
    """The indices and values, on the host. A query is a row of the other modes' indices."""
    xp, rows = ops.xp, form.rows(mode)
    others = [form.rows(n) for n in range(queries.shape[1] + 1) if n != mode]
    indices, values = np.empty((len(queries), k), np.int64), np.empty((len(queries), k), rows.dtype)
    step = max(_BLOCK_ENTRIES // len(rows), 16)
    if exclude is not None:
        exclude.index(mode)  # once, and not by each thread

    def rank(block: slice) -> None:
        wanted = ops.asarray(np.ascontiguousarray(queries[block]))
        picked = [factor.take(wanted[:, n], axis=0) for n, factor in enumerate(others)]
        losses = -form.design_rows(ops, picked, mode) @ rows.T
        if exclude is not None:
            losses[_stored_places(ops, exclude, mode, wanted)] = np.inf
        best = ops.to_host(xp.argpartition(losses, k - 1, axis=1)[:, :k])
        least = ops.to_host(losses[xp.arange(len(best))[:, None], ops.asarray(best)])
        order = np.lexsort((best, least))
        indices[block] = np.take_along_axis(best, order, axis=1)
        values[block] = -np.take_along_axis(least, order, axis=1)

    def rank_blocks(run: slice) -> None:
        for number in range(run.start, run.stop):
            rank(slice(number * step, (number + 1) * step))

    with ops.own_threads():
        ops.for_each(rank_blocks, -(-len(queries) // step), step * len(rows))
    values[values == -np.inf] = np.nan
    return indices, values
