"""Arithmetic on higher-order count sketches, each result of which can be recovered."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..intake import checks
from ..intake.arrays import common_origin, computing, contiguous, on_host, unwrap
from . import hashing
from .higher_order import HigherOrderCountSketch, hashing_of, operator_with


def _convolved_repeats(ops: Backend, left: Array, right: Array) -> Array:
    common, extra = right.shape[1:], left.ndim - right.ndim
    moved = ops.xp.moveaxis(left, range(right.ndim, left.ndim), range(extra))
    wide, narrow = (ops.rfft(sketch, len(common)) for sketch in (moved, right))
    rows = wide.reshape(-1, narrow.size)
    product = ops.multiply_spectra([rows, narrow.reshape(1, -1)], kronecker=True)
    result = ops.irfft(product.reshape(wide.shape), common)
    return ops.xp.moveaxis(result, range(extra), range(right.ndim, left.ndim))


def _convolved(ops: Backend, left: Array, right: Array) -> Array:
    """Circular convolution over the leading axes that both sketches have."""
    left, right = sorted((left, right), key=lambda sketch: -sketch.ndim)
    out = ops.xp.empty(left.shape, left.dtype)

    def convolve(repeats: slice) -> None:
        out[repeats] = _convolved_repeats(ops, left[repeats], right[repeats])

    ops.for_each(convolve, len(left), left[0].size)
    return out


def _stacked_matrices(sketch: Array, axes: Sequence[int]) -> Array:
    """For each repeat, the other axes as rows and these as columns."""
    rest = [axis for axis in range(sketch.ndim - 1) if axis not in axes]
    moved = sketch.transpose(0, *(axis + 1 for axis in (*rest, *axes)))
    return moved.reshape(len(sketch), -1, math.prod(sketch.shape[axis + 1] for axis in axes))


def _contracted_modes(axes: Any, orders: tuple[int, int]) -> tuple[list[int], list[int]]:
    if isinstance(axes, numbers.Integral):
        count = checks.integer("axes", axes, 0, min(orders))
        return list(range(orders[0] - count, orders[0])), list(range(count))
    first, second = (
        [checks.mode_number("each of axes", mode, order) for mode in np.atleast_1d(modes)]
        for modes, order in zip(axes, orders, strict=True)
    )
    return first, second


class SketchedTensor:
    """A higher-order count sketch together with its hashes.

    ``a + b``, ``a - b`` and `inner` need the same hashes. `outer`, `kron` and `contract` need
    independent ones. Anything else is a ValueError. Each result is exactly the sketch, by its own
    `operator`, of the tensor that was never formed.

    Parameters
    ----------
    operator : HigherOrderCountSketch
    values : array
        What ``operator.apply`` gave, without `order`. `SketchedTensor.of` does both steps.

    Examples
    --------
    >>> A, B = np.ones((30, 4)), np.ones((4, 20))
    >>> left = tsg.HigherOrderCountSketch(A.shape, (8, None), rng=0)
    >>> right = tsg.HigherOrderCountSketch(B.shape, (None, 8), rng=1)
    >>> product = tsg.SketchedTensor.of(left, A).contract(tsg.SketchedTensor.of(right, B), 1)
    >>> product.shape, np.allclose(product.values, product.operator.apply(A @ B))
    ((30, 20), True)
    """

    __array_ufunc__ = None  # so that NumPy's scalars leave multiplication to us

    def __init__(self, operator: HigherOrderCountSketch, values: Any) -> None:
        if not isinstance(operator, HigherOrderCountSketch):
            raise TypeError(
                f"operator must be a HigherOrderCountSketch, not {type(operator).__name__}"
            )
        array, origin = operator._take_sketch(values)
        self.operator, self.values = operator, origin.restore(array)

    @classmethod
    def of(
        cls, operator: HigherOrderCountSketch, X: Any, *, backend: str | None = None
    ) -> "SketchedTensor":
        """Sketch a dense or sparse tensor, or a model."""
        return cls(operator, operator.apply(X, backend=backend))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the tensor which was sketched."""
        return self.operator.input_shape

    def recover(self, coords: Any = None, *, backend: str | None = None) -> Array:
        """The estimate of the whole tensor, or of the entries at `coords`."""
        return self.operator.recover(self.values, coords, backend=backend)

    def _hashings(self, other: "SketchedTensor") -> tuple[hashing.Hashing, hashing.Hashing]:
        if not isinstance(other, SketchedTensor):
            raise TypeError(
                f"the other operand must be a SketchedTensor, not {type(other).__name__}"
            )
        return hashing_of(self.operator), hashing_of(other.operator)

    def _computed(
        self,
        other: "SketchedTensor",
        function: Callable[[Backend, Array, Array], Array],
        backend: str | None,
    ) -> Array:
        (left, first), (right, second) = (unwrap(x.values, "values") for x in (self, other))
        origin, dtype = common_origin([first, second]), np.result_type(left.dtype, right.dtype)
        with computing(backend, origin) as ops:
            result = function(ops, contiguous(ops, left, dtype), contiguous(ops, right, dtype))
            return origin.restore(ops.xp.ascontiguousarray(result))

    def __add__(self, other: "SketchedTensor") -> "SketchedTensor":
        hashing.require_same(*self._hashings(other), "a sum")
        return SketchedTensor(self.operator, self._computed(other, lambda _, a, b: a + b, None))

    def __mul__(self, scale: float) -> "SketchedTensor":
        if not isinstance(scale, numbers.Real):
            raise TypeError(
                "* scales a sketch by a number; for products see outer, kron and contract"
            )
        return SketchedTensor(
            self.operator, self._computed(self, lambda _, a, b: a * float(scale), None)
        )

    __rmul__ = __mul__

    def __neg__(self) -> "SketchedTensor":
        return self * -1

    def __sub__(self, other: "SketchedTensor") -> "SketchedTensor":
        return self + -other

    def inner(self, other: "SketchedTensor", *, backend: str | None = None) -> float:
        """An estimate of the two tensors' inner product: the median over the repeats."""
        hashing.require_same(*self._hashings(other), "an inner product")
        sums = self._computed(
            other, lambda _, a, b: (a * b).reshape(len(a), -1).sum(axis=1), backend
        )
        return float(np.median(on_host(sums)))

    def outer(self, other: "SketchedTensor", *, backend: str | None = None) -> "SketchedTensor":
        """The sketch of ``numpy.multiply.outer``, by FFT; the sketch shapes must start alike."""
        operator = operator_with(hashing.outer(*self._hashings(other)))
        return SketchedTensor(operator, self._computed(other, _convolved, backend))

    def kron(self, other: "SketchedTensor", *, backend: str | None = None) -> "SketchedTensor":
        """The sketch of ``numpy.kron``, by FFT; the sketch shapes must be equal."""
        operator = operator_with(hashing.kronecker(*self._hashings(other)))
        return SketchedTensor(operator, self._computed(other, _convolved, backend))

    def contract(
        self, other: "SketchedTensor", axes: Any = 1, *, backend: str | None = None
    ) -> "SketchedTensor":
        """The sketch of ``numpy.tensordot`` over `axes`, which both must have left unsketched."""
        left, right = self._hashings(other)
        summed = _contracted_modes(axes, (len(self.shape), len(other.shape)))
        result, left_axes, right_axes = hashing.contraction(left, right, summed)
        operator = operator_with(result)

        def multiply(ops: Backend, a: Array, b: Array) -> Array:
            operator._require_room(ops)
            product = _stacked_matrices(a, left_axes) @ _stacked_matrices(b, right_axes).transpose(
                0, 2, 1
            )
            return product.reshape(len(a), *result.sketch_shape)

        return SketchedTensor(operator, self._computed(other, multiply, backend))

    def __repr__(self) -> str:
        return f"SketchedTensor(shape={self.shape}, values of shape {tuple(self.values.shape)})"
