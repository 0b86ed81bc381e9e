"""A memory map or a chunked store, of which only the fibres that are drawn are read."""

import math
import mmap
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend, DType, resolve
from ..backends.algebra import replaced, without
from ..intake.arrays import LazyArray, first_false, not_finite
from .probes import uniform_entries
from .sampled import SampledData

_SURVEY_ENTRIES, _SURVEY_RUN = 2**17, 64  # in all, and side by side, where one read gives them all
_SURVEY_CHUNKS = 64  # the most that a store reads for it


def file_map_of(array: object) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def _pages_as_chunks(shape: Sequence[int], strides: Sequence[int]) -> tuple[int, ...]:
    steps = (mmap.PAGESIZE // max(abs(stride), 1) for stride in strides)
    return tuple(min(max(step, 1), size) for step, size in zip(steps, shape))


def chunks_of(array: Array | LazyArray) -> tuple[int, ...]:
    """The shape of the least that can be read. A store that does not say is read whole."""
    if isinstance(array, LazyArray):
        return array.chunks or array.shape
    return _pages_as_chunks(array.shape, array.strides)


def share_touched(array: Array | LazyArray, fibres: int) -> float:
    """Of the chunks, by so many random fibres, along the mode where that is most."""
    counts = [-(-size // chunk) for size, chunk in zip(array.shape, chunks_of(array))]
    return -math.expm1(-fibres * max(counts) / math.prod(counts))


class _OnDisk(SampledData):
    def __init__(self, ops: Backend, shape: tuple[int, ...], dtype: DType) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, shape, dtype, math.prod(shape)

    def _finite(self, fibres: Array, mode: int, indices: Array) -> Array:
        if (place := first_false(np.isfinite(fibres).reshape(-1))) is not None:
            row, index = divmod(place, fibres.shape[1])
            raise not_finite("X", float(fibres[row, index]), np.insert(indices[row], mode, index))
        return fibres


class MappedData(_OnDisk):
    def __init__(self, ops: Backend, array: Array, dtype: DType) -> None:
        super().__init__(ops, array.shape, dtype)
        self._array = array

    def _at(self, coords: Array) -> Array:
        """The pages are asked for all together. Left to itself, the system would wait for each in
        turn, and read many more after it."""
        file_map, array = file_map_of(self._array), self._array
        if file_map is not None and hasattr(mmap, "MADV_WILLNEED"):
            first = array.ctypes.data - np.frombuffer(file_map, np.uint8).ctypes.data
            for page in np.unique((first + np.array(array.strides) @ coords) // mmap.PAGESIZE):
                file_map.madvise(mmap.MADV_WILLNEED, page * mmap.PAGESIZE, mmap.PAGESIZE)
        return np.asarray(array[tuple(coords)])

    def read_fibres(self, mode: int, indices: Array) -> Array:
        length = self.shape[mode]
        along = np.tile(np.arange(length), len(indices))
        coords = np.insert(indices.T.repeat(length, axis=1), mode, along, axis=0)
        return self._finite(self._at(coords).reshape(-1, length), mode, indices)

    def survey(self) -> tuple[Array, Array]:
        mode = int(np.argmax(chunks_of(self._array)))
        run = min(_SURVEY_RUN, self.shape[mode])
        coords = uniform_entries(self.shape, _SURVEY_ENTRIES // run, key=1).repeat(run, axis=1)
        coords[mode] = (coords[mode] + np.arange(coords.shape[1]) % run) % self.shape[mode]
        return coords, self._at(coords)


class ChunkedData(_OnDisk):
    """Chunks are kept for as long as they take under a quarter of the free memory."""

    def __init__(self, ops: Backend, array: LazyArray, dtype: DType) -> None:
        super().__init__(ops, array.shape, dtype)
        self._array, self._chunk_shape = array, np.array(chunks_of(array))
        self._held: dict[tuple[int, ...], Array] = {}
        self._room = resolve("numpy").free_bytes() / 4

    def _chunk(self, number: tuple[int, ...]) -> Array:
        if (chunk := self._held.get(number)) is None:
            sizes = self._chunk_shape.tolist()
            chunk = self._array[tuple(slice(n * s, (n + 1) * s) for n, s in zip(number, sizes))]
            if chunk.nbytes < self._room:
                self._held[number], self._room = chunk, self._room - chunk.nbytes
        return chunk

    def read_fibres(self, mode: int, indices: Array) -> Array:
        numbers, inside = np.divmod(indices, without(self._chunk_shape, mode))
        lines, line_of = np.unique(numbers, axis=0, return_inverse=True)
        fibres, step = np.empty((len(indices), self.shape[mode])), self._chunk_shape[mode]
        for line, others in enumerate(np.insert(lines, mode, 0, axis=1).tolist()):
            rows = np.flatnonzero(line_of.reshape(-1) == line)
            for first in range(0, self.shape[mode], step):
                chunk = np.moveaxis(self._chunk(replaced(others, mode, first // step)), mode, -1)
                fibres[rows, first : first + step] = chunk[tuple(inside[rows].T)]
        return self._finite(fibres, mode, indices)

    def survey(self) -> tuple[Array, Array]:
        """A chunk is drawn by its size, and then its entries are drawn alike."""
        count = max(_SURVEY_CHUNKS, _SURVEY_ENTRIES // math.prod(self._chunk_shape.tolist()))
        numbers = uniform_entries(self.shape, count, key=1).T // self._chunk_shape
        coords, values = [], []
        for key, number in enumerate(numbers):
            chunk = self._chunk(tuple(number.tolist()))
            inside = uniform_entries(chunk.shape, _SURVEY_ENTRIES // count, key)
            coords.append(inside + (number * self._chunk_shape)[:, None])
            values.append(chunk[tuple(inside)])
        return np.hstack(coords), np.hstack(values)
