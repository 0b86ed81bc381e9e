"""Reuse a partial product from one mode's solve in the next."""

from collections.abc import Callable, Sequence
from typing import Any

from ..backends import Array, is_on_device


def _is_same(left: Array, right: Array) -> bool:
    """Whether two arrays, neither of them ever changed, are the same view of the same memory."""
    return left is right or _view(left) == _view(right)


def _view(array: Any) -> tuple[object, ...]:
    address = array.data.ptr if is_on_device(array) else array.__array_interface__["data"][0]
    return address, array.shape, array.strides, array.dtype


class LastResult:
    """One partial product, kept for as long as the matrices that made it are in use."""

    def __init__(self) -> None:
        self._label: object = None
        self._inputs: Sequence[Array] = ()
        self._result: Array | None = None

    def get(self, label: object, inputs: Sequence[Array], compute: Callable[[], Array]) -> Array:
        if (
            self._result is None
            or label != self._label
            or not all(map(_is_same, inputs, self._inputs))
        ):
            self._label = self._result = None  # free it before its successor is allocated
            self._result = compute()
            self._label, self._inputs = label, inputs
        return self._result
