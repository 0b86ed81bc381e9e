"""A sparse tensor's entries, checked and in canonical form."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..backends import Array, is_on_device, threaded_home_of
from .arrays import Origin, common_origin, unwrap, where_it_lies, working_dtype
from .coordinates import own_entries
from .labels import Labelled, take_labels


class Nonzeros(Labelled):
    """As much of a `SparseTensor` as the layers below it need."""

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

    def _set(self, coords: Array, values: Array, shape: Any, labels: Any, must_copy: bool) -> None:
        dtype = working_dtype(values.dtype, "values")
        if values.ndim != 1:
            raise ValueError(f"values must have shape (nnz,), not {values.shape}")
        ops = threaded_home_of(values if is_on_device(values) else coords)
        with ops.running(self._origin.device):
            given = ops.asarray(coords), ops.asarray(values)
            self._shape, self._coords, self._values = own_entries(
                ops, *given, shape, dtype, must_copy
            )
        if self._origin.device is None:
            self._coords.flags.writeable = self._values.flags.writeable = False
        self._labelling = take_labels(labels, self._shape)

    def _move_to(self, origin: Origin) -> None:
        self._coords, self._values = map(
            Origin(origin.device).restore, (self._coords, self._values)
        )
        vars(self).pop("_wide_coords", None)
        self._origin = origin

    @functools.cached_property
    def _wide_coords(self) -> Array:
        """Kept once a user has asked, who may do so again for every entry."""
        wide = stored_arrays(self)[0]
        if self._origin.device is None:
            wide.flags.writeable = False
        return wide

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


def narrow_arrays(tensor: Nonzeros) -> tuple[Array, Array, Origin]:
    """The coordinates and values as they are held, and what kind of array they came as."""
    return tensor._coords, tensor._values, tensor._origin


def stored_arrays(tensor: Nonzeros) -> tuple[Array, Array, Origin]:
    """The same with int64 coordinates, on which arithmetic is safe."""
    with where_it_lies(tensor._coords):
        return tensor._coords.astype(np.int64, copy=False), tensor._values, tensor._origin
