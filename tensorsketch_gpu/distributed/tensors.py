"""Partitioned sparse tensors and dense Dask arrays, as tensors that answer requests."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend, DType
from ..backends.algebra import replaced
from ..backends.moving import map_arrays
from ..data.base import DenseKind, TensorData
from ..data.contractions import chunks_of
from ..data.source import Source, dense_data
from ..data.summed import SummedData, SummedDense, SummedSparse
from ..intake.arrays import Origin, is_instance, on_host, with_known_chunks, working_dtype
from ..intake.labels import Labelling, labelling_of
from .blocks import DenseBlock, Request, projected_chunk
from .cluster import Blocks, import_dask, worker_backend
from .partitioned import PartitionedTensor, blocks_of

_SMALL_CHUNK_BYTES = 2**22


class ClusterData(SummedData):
    def __init__(
        self, ops: Backend, blocks: Blocks, shape: Sequence[int], dtype: DType, stored: int
    ) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, tuple(shape), dtype, stored
        self._blocks = blocks
        self._backend = worker_backend()

    def _ask(self, request: str, *arguments: Any) -> Any:
        sent = Request(request, map_arrays(self.ops.to_host, arguments), self.dtype, self._backend)
        return map_arrays(self.ops.asarray, self._blocks.ask(sent))


class PartitionedData(ClusterData, SummedSparse):
    pass


def _placed(chunk: Array, bounds: Sequence[Sequence[int]], shape: Sequence[int]) -> DenseBlock:
    return DenseBlock(chunk, tuple(slice(*pair) for pair in bounds), shape)


class DaskArrayData(ClusterData, SummedDense):
    def __init__(self, ops: Backend, array: Any, dtype: DType) -> None:
        place = import_dask().delayed(_placed)
        recipes = [
            place(chunk, [(span.start, span.stop) for span in window], array.shape)
            for chunk, window in chunks_of(array)
        ]
        super().__init__(
            ops, Blocks(recipes, keep=False), array.shape, dtype, math.prod(array.shape)
        )
        self._array = array

    def _on_host(self) -> Any:
        """Dask is left to join and add only NumPy's arrays."""
        return self._array.map_blocks(
            on_host, meta=np.empty((0,) * len(self.shape), self._array.dtype)
        )

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        """Chunks add up to it only if each holds whole fibres."""
        if len(self._array.chunks[mode]) == 1:
            return self._ask("unfolding_gram", mode, right, dtype)
        chunks = {n: -1 if n == mode else "auto" for n in range(len(self.shape))}
        limit = max(math.prod(self._array.chunksize) * self._array.itemsize, _SMALL_CHUNK_BYTES)
        regrouped = self._on_host().rechunk(chunks, block_size_limit=limit)
        return DaskArrayData(self.ops, regrouped, self.dtype).unfolding_gram(mode, right, dtype)

    def projected(self, basis: Array, mode: int) -> DenseKind:
        """The result stays on the workers, as it may still be large."""
        import dask.array

        array, index = self._array, tuple(map(str, range(len(self.shape))))
        rows = dask.array.from_array(self.ops.to_host(basis), (array.chunks[mode], -1), name=False)
        parts = dask.array.blockwise(
            functools.partial(projected_chunk, mode=mode, dtype=self.dtype, backend=self._backend),
            (*index[:mode], "part", "new", *index[mode + 1 :]),
            *(array, replaced(index, mode, "part"), rows, ("part", "new")),
            adjust_chunks={"part": 1},
            meta=np.empty((0,) * (len(index) + 1), self.dtype),
        )
        return DaskArrayData(self.ops, parts.sum(axis=mode), self.dtype)

    def can_hold(self, entries: int) -> bool:
        return True  # on the workers, or on their disks

    def gathered(self) -> DenseKind:
        return dense_data(self.ops, self._on_host().compute(), self.dtype)


def tensor_source_of(value: Any, name: str) -> Source | None:
    if isinstance(value, PartitionedTensor):

        def load(ops: Backend, dtype: DType) -> TensorData:
            return PartitionedData(ops, blocks_of(value), value.shape, dtype, value.nnz)

        return Source(value.shape, value.dtype, Origin(), labelling_of(value), load)
    if is_instance(value, "dask.dataframe", "DataFrame"):
        raise TypeError(f"{name} is a table; make it a tensor with PartitionedTensor.from_frame")
    if not is_instance(value, "dask.array", "Array"):
        return None
    if not isinstance(value._meta, np.ndarray) and hasattr(value._meta, "nnz"):
        raise TypeError(f"{name} has sparse chunks; for a decomposition, build a PartitionedTensor")
    array, dtype = with_known_chunks(value), working_dtype(value.dtype, name)
    return Source(
        array.shape, dtype, Origin(), Labelling(), lambda o, t: DaskArrayData(o, array, t), array
    )
