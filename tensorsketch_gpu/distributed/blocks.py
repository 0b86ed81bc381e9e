"""What runs on a worker: a block of the tensor, and its answers to requests."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, DType, resolve
from ..backends.moving import map_arrays
from ..data.base import Window
from ..data.contractions import mode_product
from ..data.source import dense_data
from ..data.sparse import SparseData
from ..data.summed import DensePiece
from ..intake.arrays import contiguous, unwrap


class Request(NamedTuple):
    """Its arrays are on the host."""

    name: str
    arguments: Sequence[Any]
    dtype: DType
    backend: str


class SparseBlock:
    """Canonical nonzeros that no other block has. Their fibre indexes stay with them."""

    def __init__(self, coords: Array, values: Array, shape: Sequence[int]) -> None:
        self.coords, self.values, self.shape = coords, values, shape
        self._lock = threading.Lock()
        self._opened: tuple[object, Any] = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        """A block that is moved or spilled leaves its indexes behind, and rebuilds them."""
        return SparseBlock, (self.coords, self.values, self.shape)

    def __sizeof__(self) -> int:
        """What Dask budgets for it: as much again for the indexes."""
        return 2 * (self.coords.nbytes + self.values.nbytes)

    def answer(self, ops: Backend, request: Request, arguments: Sequence[Any]) -> Any:
        with self._lock:
            if self._opened[0] != (ops.name, request.dtype):
                arrays = contiguous(ops, self.coords), contiguous(ops, self.values, request.dtype)
                self._opened = (ops.name, request.dtype), SparseData(ops, *arrays, self.shape)
            return getattr(self._opened[1], request.name)(*arguments)


class DenseBlock(NamedTuple):
    """A chunk of a Dask array, and where it lies."""

    chunk: Array
    window: Window
    shape: Sequence[int]

    def answer(self, ops: Backend, request: Request, arguments: Sequence[Any]) -> Any:
        block = dense_data(ops, unwrap(self.chunk, "a chunk")[0], request.dtype)
        return getattr(DensePiece(block, self.window, self.shape), request.name)(*arguments)


def answer(block: SparseBlock | DenseBlock, request: Request) -> Any:
    """Computed on this process's own backend, and given back on the host."""
    ops = resolve(request.backend)
    with ops.running(), ops.own_threads():
        result = block.answer(ops, request, map_arrays(ops.asarray, list(request.arguments)))
        return map_arrays(ops.to_host, result)


def projected_chunk(chunk: Array, basis: Array, mode: int, dtype: DType, backend: str) -> Array:
    """A chunk's share of `TensorData.projected`, on the host, with an axis to be summed over."""
    ops = resolve(backend)
    with ops.running(), ops.own_threads():
        block = contiguous(ops, unwrap(chunk, "a chunk")[0], dtype)
        product = mode_product(ops, block, contiguous(ops, basis), mode)
        return np.expand_dims(ops.to_host(product), mode)
