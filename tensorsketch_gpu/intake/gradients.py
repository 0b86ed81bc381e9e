"""Carry torch's gradients through a linear map that is computed outside torch."""

import sys
from collections.abc import Callable
from typing import Any

from .arrays import needs_gradient

Map = Callable[[Any], Any]


def linear(value: Any, forward: Map, transpose: Map) -> Any:
    """``forward(value)``. The gradient of a linear map is its `transpose`."""
    if not needs_gradient(value):
        return forward(value)

    class Linear(sys.modules["torch"].autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(context: Any, given: Any) -> Any:
            return forward(given.detach())

        @staticmethod
        def backward(context: Any, gradient: Any) -> Any:
            return linear(gradient, transpose, forward)

    return Linear.apply(value)
