"""The sparse tensor in coordinate form."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..backends import Array, home_of, is_on_device, resolve
from ..backends.memory import require_memory
from . import html
from .coordinates import canonical, checked_shape
from .frames import entries_of
from .intake import (
    Origin,
    common_origin,
    first_false,
    not_finite,
    require_log_domain,
    unwrap,
    working_dtype,
)
from .labels import Labelled, take_labels


class SparseTensor(Labelled):
    """A tensor stored as the coordinates and values of its nonzeros.

    The tensor keeps a copy of its own, sorted in C order, with duplicates summed. Given CuPy
    arrays or CUDA torch tensors, it stays on their GPU.

    Parameters
    ----------
    coords : array_like of int, shape (ndim, nnz)
        Indices, from 0.
    values : array_like, shape (nnz,)
        Finite real numbers. Integers become float64.
    shape : sequence of int, optional
        By default, one more than the largest index of each mode.
    labels : sequence or mapping, optional
        For each mode, one label per index, or None. A mapping also names the modes. Models of
        this tensor carry its labels.

    Examples
    --------
    >>> X = tsg.SparseTensor([[0, 0, 1], [0, 0, 1]], [1.0, 2.0, 4.0])
    >>> X.shape, X.nnz, X.norm()
    ((2, 2), 2, 5.0)
    """

    def __init__(
        self, coords: Any, values: Any, shape: Sequence[int] | None = None, *, labels: Any = None
    ) -> None:
        coords, coords_origin = unwrap(coords, "coords")
        values, values_origin = unwrap(values, "values")
        self._origin = common_origin([coords_origin, values_origin])
        self._set(coords, values, shape, labels, must_copy=True)

    @classmethod
    def _adopt(cls, coords: Array, values: Array, shape: Any = None, labels: Any = None) -> Self:
        """Build from host arrays that nobody else holds, and so need no copy."""
        tensor = cls.__new__(cls)
        tensor._origin = Origin()
        tensor._set(coords, values, shape, labels, must_copy=False)
        return tensor

    @classmethod
    def from_frame(cls, frame: Any, modes: Sequence[Any], values: Any = None) -> Self:
        """Count or add up the rows of an event table, labelled by the values in its columns.

        Parameters
        ----------
        frame : pandas, Polars or Arrow table, or a dict of columns
        modes : sequence of column names
            Each distinct value of a column, in sorted order, is an index of its mode.
        values : column name, optional
            The numbers to add up. By default each row counts 1.

        Examples
        --------
        >>> trips = {"day": [1, 1, 2], "to": ["LAX", "LAX", "BOS"]}
        >>> X = tsg.SparseTensor.from_frame(trips, ["day", "to"])
        >>> X.labels[1].tolist(), X.to_dense().tolist()
        (['BOS', 'LAX'], [[0.0, 2.0], [1.0, 0.0]])
        """
        coords, amounts, labels = entries_of(frame, modes, values)
        return cls._adopt(coords, amounts, None, labels)

    def _set(self, coords: Array, values: Array, shape: Any, labels: Any, must_copy: bool) -> None:
        dtype = working_dtype(values.dtype, "values")
        if values.ndim != 1:
            raise ValueError(f"values must have shape (nnz,), not {values.shape}")
        ops = home_of(coords if is_on_device(coords) else values)
        with ops.running(self._origin.device):
            given = ops.asarray(coords), ops.asarray(values)
            self._shape = checked_shape(ops, given[0], len(values), shape)
            coords = ops.xp.ascontiguousarray(given[0], dtype=np.int64)
            values = ops.xp.ascontiguousarray(given[1], dtype=dtype)
            coords, values = canonical(ops, coords, values, self._shape)
            entry = first_false(ops.xp.isfinite(values))
            if entry is not None:
                raise not_finite("the tensor", float(values[entry]), ops.to_host(coords[:, entry]))
            # Compiled loops trust these indices, so the caller must not be able to change them.
            self._coords = coords.copy() if must_copy and coords is given[0] else coords
            self._values = values.copy() if must_copy and values is given[1] else values
        if self._origin.device is None:
            self._coords.flags.writeable = self._values.flags.writeable = False
        self._labelling = take_labels(labels, self._shape)

    def _shown(self, array: Array) -> Array:
        # torch has no read-only tensors.
        return self._origin.restore(array.copy()) if self._origin.is_torch else array

    @property
    def coords(self) -> Array:
        """The int64 indices, of shape (ndim, nnz); not to be written to."""
        return self._shown(self._coords)

    @property
    def values(self) -> Array:
        """The values, of shape (nnz,); not to be written to."""
        return self._shown(self._values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self._values)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    def norm(self) -> float:
        """The Frobenius norm."""
        ops = home_of(self._values)
        with ops.running(self._origin.device):
            norm = math.sqrt(ops.squared_norm(self._values))
            if 1e-140 < norm < 1e140 or self.nnz == 0:
                return norm
            scale = float(abs(self._values).max())  # the squares overflowed or vanished
            return scale and scale * math.sqrt(ops.squared_norm(self._values / scale))

    def to_dense(self) -> Array:
        """All entries as an array; a MemoryError states the size if that cannot fit."""
        ops = resolve("numpy" if self._origin.device is None else "cuda")
        with ops.running(self._origin.device):
            needed = math.prod(self._shape) * self.dtype.itemsize
            require_memory(ops, needed, f"a dense {self._shape} array", "keep the tensor sparse")
            dense = ops.xp.zeros(self._shape, self.dtype)
            dense[tuple(self._coords)] = self._values
            return self._origin.restore(dense)

    def log1p(self) -> Self:
        """The tensor of ``log(1 + x)``, which keeps large counts from dominating a fit."""
        ops, damped = home_of(self._values), copy.copy(self)
        with ops.running(self._origin.device):
            require_log_domain(self._values)
            damped._values = ops.xp.log1p(self._values)
        return damped

    def _repr_html_(self) -> str:
        return html.table(
            repr(self), ["mode", "size", "labels"], self._labelling.overview(self._shape)
        )

    def __repr__(self) -> str:
        modes = f", modes={self.mode_names}" if self.mode_names else ""
        return f"SparseTensor(shape={self._shape}, nnz={self.nnz}, dtype={self.dtype}{modes})"


def stored_arrays(tensor: SparseTensor) -> tuple[Array, Array, Origin]:
    """The coordinates and values as they are held, and what kind of array they came as."""
    return tensor._coords, tensor._values, tensor._origin
