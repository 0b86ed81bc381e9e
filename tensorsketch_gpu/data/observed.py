"""A tensor of which only some entries are known."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend, DType
from ..backends.memory import fits
from ..intake.arrays import contiguous
from ..intake.labels import Labelling
from ..intake.warning import warn
from . import computed
from .base import DenseKind, Form, SparseKind, TensorData, Window
from .computed import ComputedData
from .contractions import windows
from .dense import DenseData, is_in_memory
from .sparse import SparseData
from .summed import combine


class Observed(ABC):
    """`values` has zeros for what is not known."""

    values: TensorData
    count: int

    @property
    def share(self) -> float:
        return self.count / min(math.prod(self.values.shape), 10**300)

    @abstractmethod
    def pattern_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """`TensorData.mttkrp` with a 1 for every known entry, in float64."""

    @abstractmethod
    def squared_residual(self, form: Form) -> float:
        """Over the known entries."""

    @abstractmethod
    def residuals(self, form: Form) -> Iterator[Array]:
        """Those of the known entries, and perhaps zeros, in pieces."""

    @abstractmethod
    def as_stored(self) -> "Observed":
        """The same, as the stored entries of a sparse tensor."""

    def slice_counts(self, mode: int) -> Array:
        ones = [self.values.ops.xp.ones((size, 1)) for size in self.values.shape]
        return self.pattern_mttkrp(ones, mode)[:, 0]

    @functools.cached_property
    def counts(self) -> list[Array]:
        """`slice_counts` of every mode, on the host."""
        return [
            self.values.ops.to_host(self.slice_counts(n)) for n in range(len(self.values.shape))
        ]

    def warn_of_empty_slices(self, labelling: Labelling) -> None:
        for mode, counts in enumerate(self.counts):
            if len(empty := np.flatnonzero(counts == 0)):
                warn(
                    f"{len(empty)} slices of {labelling.name_of(mode)} have no observed entry (the "
                    f"first is {labelling.label_of(mode, empty[0])}), so the data says nothing "
                    "of them"
                )


class Stored(Observed):
    values: SparseKind

    def __init__(self, data: SparseKind) -> None:
        self.values, self.count = data, data.stored

    def pattern_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self.values.pattern_mttkrp(factors, mode)

    def squared_residual(self, form: Form) -> float:
        return self.values.stored_residual(form)

    def residuals(self, form: Form) -> Iterator[Array]:
        data = self.values
        coords, values = data.slices(0, data.ops.xp.ones(data.shape[0], bool))
        yield values - form.values(data.ops, coords)

    def as_stored(self) -> "Stored":
        return self


def _part(ops: Backend, array: Any, window: Window) -> Array:
    """Of an array that broadcasts to the tensor."""
    spans = window[len(window) - array.ndim :]
    part = array[tuple(slice(None) if n == 1 else span for n, span in zip(array.shape, spans))]
    part = part.compute() if hasattr(part, "compute") else part
    return ops.asarray(np.asarray(part) if np.isscalar(part) else part)


class Masked(Observed):
    """A dense array, known where all of `masks` are true and, if `finite`, where it is finite."""

    def __init__(
        self, ops: Backend, array: Any, dtype: DType, masks: Sequence[Any], finite: bool
    ) -> None:
        self._ops, self._shape, self._dtype = ops, array.shape, dtype
        self._array, self._masks, self._finite = array, masks, finite
        self._whole = tuple(slice(0, size) for size in array.shape)
        is_at_hand = hasattr(array, "strides") and is_in_memory(array)
        self.is_held = is_at_hand and fits(ops, 28 * array.size)
        self._held = self._read(self._whole) if self.is_held else None
        self.values = self._tensor(lambda window: self._block(window)[0], dtype)
        self.count = sum(int(self._block(window)[1].sum()) for window in self._windows())

    def within(self, mask: Any) -> "Masked":
        return Masked(self._ops, self._array, self._dtype, [*self._masks, mask], self._finite)

    def _read(self, window: Window) -> tuple[Array, Array]:
        ops, xp = self._ops, self._ops.xp
        block = contiguous(ops, _part(ops, self._array, window), self._dtype)
        is_known = xp.isfinite(block) if self._finite else xp.ones(block.shape, bool)
        for mask in self._masks:
            is_known &= _part(ops, mask, window) != 0
        return xp.where(is_known, block, self._dtype.type(0)), is_known

    def _block(self, window: Window) -> tuple[Array, Array]:
        return self._held or self._read(window)

    def _windows(self) -> Iterator[Window]:
        return iter([self._whole]) if self.is_held else windows(self._shape, computed.BLOCK_ENTRIES)

    def _tensor(self, block: Callable[[Window], Array], dtype: DType) -> DenseKind:
        if self.is_held:
            return DenseData(self._ops, block(self._whole), dtype)
        return ComputedData(self._ops, self._shape, dtype, block)

    @functools.cached_property
    def _pattern(self) -> TensorData:
        wide = np.dtype(np.float64)
        return self._tensor(lambda window: self._block(window)[1].astype(wide), wide)

    def pattern_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self._pattern.mttkrp(factors, mode)

    def slice_counts(self, mode: int) -> Array:
        counts = self._ops.xp.zeros(self._shape[mode])
        others = tuple(other for other in range(len(self._shape)) if other != mode)
        for window in self._windows():
            counts[window[mode]] += self._block(window)[1].sum(axis=others)
        return counts

    def _completed(self, form: Form, window: Window) -> tuple[Array, float]:
        """A block with the model's entries where none is known, and the squared residual there."""
        ops, squares = self._ops, dict[int, float]()
        model = contiguous(ops, form.restricted(window).dense(ops), self._dtype)
        flat, known, is_known = (array.reshape(-1) for array in (model, *self._block(window)))

        def complete(run: slice) -> None:
            difference = known[run] - flat[run]
            difference *= is_known[run]
            flat[run] += difference
            squares[run.start] = ops.squared_norm(difference)

        ops.for_each(complete, len(flat), 2)
        return model, sum(squares[start] for start in sorted(squares))

    def squared_residual(self, form: Form) -> float:
        return sum(self._completed(form, window)[1] for window in self._windows())

    def residuals(self, form: Form) -> Iterator[Array]:
        for window in self._windows():
            block, is_known = self._block(window)
            yield (block - form.restricted(window).dense(self._ops)) * is_known

    def filled(self, form: Form) -> tuple[TensorData, float]:
        """The tensor with the model's entries where none is known, and `squared_residual`."""
        if self.is_held:
            array, squares = self._completed(form, self._whole)
            return DenseData(self._ops, array, self._dtype), squares
        tensor = self._tensor(lambda window: self._completed(form, window)[0], self._dtype)
        return tensor, self.squared_residual(form)

    def filled_with_mean(self) -> TensorData:
        sums = (float(self._block(window)[0].sum(dtype=np.float64)) for window in self._windows())
        mean = self._dtype.type(sum(sums) / self.count)
        return self._tensor(lambda w: self._ops.xp.where(*self._block(w)[::-1], mean), self._dtype)

    def _entries(self, choose: Callable[[Array, Array], Array]) -> SparseData:
        xp, parts = self._ops.xp, []
        for window in self._windows():
            block, is_known = self._block(window)
            found = xp.nonzero(choose(block, is_known))
            parts.append(
                (xp.stack([i + span.start for i, span in zip(found, window)]), block[found])
            )
        coords, values = combine(parts)
        return SparseData(self._ops, coords, values, self._shape)

    def as_stored(self) -> Stored:
        return Stored(self._entries(lambda _, is_known: is_known))

    def nonzeros(self) -> SparseData:
        return self._entries(lambda block, _: block != 0)
