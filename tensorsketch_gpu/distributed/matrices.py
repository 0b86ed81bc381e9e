"""A Dask array with dense or sparse chunks, as a matrix that can be sketched."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, Backend, DType, Hashes, resolve
from ..data.contractions import chunks_of
from ..data.matrix import LocalMatrix, MatrixData
from ..data.matrix_source import MatrixSource, require_matrix, take_matrix
from ..intake.arrays import Origin, is_instance, with_known_chunks, working_dtype
from .cluster import import_dask, worker_backend

# Partial sketches are added in a tree, this many at a time.
_FAN_IN = 8


def _on_chunk(
    chunk: Any, function: Callable[..., Any], start: int, dtype: DType, backend: str
) -> Any:
    ops = resolve(backend)
    with ops.running():
        result = function(take_matrix(chunk, "a chunk").open_here(ops, dtype), start)
        return ops.to_host(result) if hasattr(result, "ndim") else result


def _added(*parts: Array) -> Array:
    with np.errstate(all="ignore"):  # the caller reports entries that are not finite
        return functools.reduce(np.add, parts)


def _in_place(rows: int, block: LocalMatrix, start: int) -> Array:
    """The block among `rows` rows of zeros."""
    xp, count = block.ops.xp, block.shape[0]
    return block.countsketch(
        Hashes(xp.arange(start, start + count)[None], xp.ones((1, count), np.int8)), rows
    )


class DaskMatrix(MatrixData):
    def __init__(self, ops: Backend, array: Any, dtype: DType) -> None:
        self.ops, self.shape, self.dtype = ops, (array.shape[0], (*array.shape, 1)[1]), dtype
        self._chunks = [(chunk, (*window, slice(0, 1))) for chunk, window in chunks_of(array)]
        self._backend = worker_backend()

    def _tasks(self, function: Callable[[LocalMatrix, int], Any]) -> list[Any]:
        run = import_dask().delayed(_on_chunk)
        return [
            run(c, function, window[0].start, self.dtype, self._backend)
            for c, window in self._chunks
        ]

    def sketched(self, apply: Callable[[LocalMatrix, int], Array]) -> Array:
        dask, strips = import_dask(), dict[int, list[Any]]()
        for task, (_, window) in zip(self._tasks(apply), self._chunks):
            strips.setdefault(window[1].start, []).append(task)
        for tasks in strips.values():
            while len(tasks) > 1:
                tasks[:] = [
                    dask.delayed(_added)(*tasks[n : n + _FAN_IN])
                    for n in range(0, len(tasks), _FAN_IN)
                ]
        return self.ops.asarray(np.hstack(dask.compute(*(tasks[0] for tasks in strips.values()))))

    def find_not_finite(self) -> tuple[float, tuple[int, int]] | None:
        results = import_dask().compute(*self._tasks(lambda block, _: block.find_not_finite()))
        for found, (_, window) in zip(results, self._chunks):
            if found:
                value, (row, column) = found
                return value, (window[0].start + row, window[1].start + column)
        return None

    def _densified(self) -> Array:
        return self.sketched(functools.partial(_in_place, self.shape[0]))


def matrix_source_of(value: Any, name: str) -> MatrixSource | None:
    if not is_instance(value, "dask.array", "Array"):
        return None
    array, dtype = with_known_chunks(value), working_dtype(value.dtype, name)
    require_matrix(array.shape, name)
    shape = array.shape[0], (*array.shape, 1)[1]
    return MatrixSource(
        shape, dtype, Origin(), lambda o, t: DaskMatrix(o, array, t), array.ndim == 1
    )
