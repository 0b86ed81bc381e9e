"""Reuse a partial product from one mode's solve in the next."""

import operator
from collections.abc import Callable, Sequence

from ...backends import Array


class LastResult:
    """One partial product, kept for as long as the matrices that made it are in use."""

    def __init__(self) -> None:
        self._label: object = None
        self._inputs: Sequence[Array] = ()
        self._result: Array = None

    def get(self, label: object, inputs: Sequence[Array], compute: Callable[[], Array]) -> Array:
        if label != self._label or not all(map(operator.is_, inputs, self._inputs)):
            self._label = self._result = None  # free it before its successor is allocated
            self._result = compute()
            self._label, self._inputs = label, inputs
        return self._result
