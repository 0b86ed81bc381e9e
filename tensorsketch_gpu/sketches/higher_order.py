"""The higher-order count sketch (Shi and Anandkumar 2019)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..backends.keys import Seed, key_from
from ..backends.memory import require_memory
from ..data.source import take_tensor
from ..intake.arrays import Origin, computing, contiguous, take_array, unwrap
from ..intake.coordinates import checked_shape
from ..tensors.model import Model, form_of, origin_of
from .hashed_inputs import diagonal_order, sketch_model, sketch_tensor
from .hashing import Hashing


class HigherOrderCountSketch:
    """Hash each mode of a tensor on its own, so that the sketch is a tensor too.

    It stores one short hash per mode, and contractions and products can be done on its results:
    see `SketchedTensor`.

    Parameters
    ----------
    input_shape : sequence of int, or int
        A single length is a vector, which is folded into as many modes as `sketch_shape` has.
    sketch_shape : sequence of int or None
        None leaves a mode unsketched, so that it can be contracted.
    repeats : int
        Independent sketches; recovery takes their median.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> X = np.zeros((100, 100))
    >>> X[3, 7] = 5
    >>> S = tsg.HigherOrderCountSketch(X.shape, (10, 10), repeats=5, rng=0)
    >>> Y = S.apply(X)
    >>> Y.shape, S.recover(Y, [[3, 50], [7, 50]]).tolist() == [5, 0]
    ((5, 10, 10), True)
    """

    def __init__(
        self,
        input_shape: int | Sequence[int],
        sketch_shape: Sequence[int | None],
        *,
        repeats: int = 1,
        rng: Seed = None,
    ) -> None:
        self._hashing = Hashing.drawn(input_shape, sketch_shape, repeats, key_from(rng))

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self._hashing.input_shape

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        return self._hashing.sketch_shape

    @property
    def repeats(self) -> int:
        return self._hashing.repeats

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.input_shape:
            raise ValueError(f"the sketch takes shape {self.input_shape}, but X has shape {shape}")

    def _require_room(self, ops: Backend) -> None:
        needed = self.repeats * (
            16 * math.prod(self.sketch_shape) + 18 * sum(self._hashing.lengths)
        )
        require_memory(ops, needed, f"{self!r}", "use a smaller sketch or fewer repeats")

    def _permutation(self, ops: Backend, order: Any) -> Array:
        count, (order, _) = math.prod(self.input_shape), unwrap(order, "order")
        if order.shape == (count,) and order.dtype.kind in "iu":
            order = contiguous(ops, order, np.int64)
            if int(order.min()) >= 0 and int(order.max()) < count:
                is_taken = ops.xp.zeros(count, bool)
                is_taken[order] = True
                if ops.count_true(is_taken) == is_taken.size:
                    return order
        raise ValueError(f"order must be a permutation of range({count}), as reshuffle gives")

    def reshuffle(self, X: Any, *, backend: str | None = None) -> Array:
        """An `order` for `apply` and `recover` that spreads the large entries of a dense tensor.

        Entries that share an index collide far more often than others, so a heavy fibre spoils
        recovery. The order has an int64 per entry, and serves all tensors with the same pattern.
        """
        array, origin = take_array(X, "X")
        self._require_shape(array.shape)
        with computing(backend, origin) as ops:
            return origin.restore(
                diagonal_order(ops, self._hashing, ops.asarray(array).reshape(-1))
            )

    def apply(self, X: Any, *, order: Any = None, backend: str | None = None) -> Array:
        """The sketch, of shape ``(repeats, *sketch_shape)``.

        Parameters
        ----------
        X : array_like, SparseTensor or model
            A CP, Tucker or ring model is sketched from its factors.
        order : array, optional
            From `reshuffle`; `X` must then be dense.
        backend : str, optional
        """
        if order is not None:
            X, origin = take_array(X, "X")
            self._require_shape(X.shape)
            with computing(backend, origin) as ops:
                moved = ops.asarray(X).reshape(-1)[self._permutation(ops, order)].reshape(X.shape)
                return origin.restore(self.apply(moved, backend=ops.name))
        source = X if isinstance(X, Model) else take_tensor(X, min_order=1, any_size=True)
        self._require_shape(source.shape)
        origin = origin_of(source) if isinstance(source, Model) else source.origin
        with computing(backend, origin) as ops:
            self._require_room(ops)
            if isinstance(source, Model):
                return origin.restore(sketch_model(ops, self._hashing, form_of(source, ops)))
            source.require_no_function("a sketch")
            return origin.restore(sketch_tensor(self._hashing, source.load(ops, source.dtype)))

    def _take_sketch(self, Y: Any) -> tuple[Array, Origin]:
        values, origin = take_array(Y, "Y")
        if values.shape != (expected := (self.repeats, *self.sketch_shape)):
            raise ValueError(f"Y must have shape {expected}, as apply gives, not {values.shape}")
        return values, origin

    def _recover_all(self, ops: Backend, sketch: Array, order: Any) -> Array:
        count = math.prod(self.input_shape)
        what = f"recovering a dense {self.input_shape} array"
        require_memory(ops, count * sketch.itemsize, what, "pass the coords of the entries wanted")
        entries = ops.higher_order_recover(self._hashing.plan(ops), sketch, 0, count)
        if order is not None:
            entries[self._permutation(ops, order)] = entries.copy()
        return entries.reshape(self.input_shape)

    def _moved_coords(self, ops: Backend, coords: Array, order: Any) -> Array:
        """Where `order` has put the entries at `coords`."""
        strides = [math.prod(self.input_shape[n + 1 :]) for n in range(len(coords))]
        places = ops.xp.argsort(self._permutation(ops, order), kind="stable")
        flat = places[sum(row * stride for row, stride in zip(coords, strides))]
        return ops.xp.stack([flat // stride % n for stride, n in zip(strides, self.input_shape)])

    def recover(
        self, Y: Any, coords: Any = None, *, order: Any = None, backend: str | None = None
    ) -> Array:
        """Estimate the input from its sketch: unbiased for one repeat, the median for several.

        Parameters
        ----------
        Y : array of shape ``(repeats, *sketch_shape)``
        coords : array_like of shape (ndim, count), optional
            Estimate only these entries, as a vector.
        order : array, optional
            The one that `apply` was given.
        backend : str, optional
        """
        values, origin = self._take_sketch(Y)
        with computing(backend, origin) as ops:
            self._require_room(ops)
            sketch = contiguous(ops, values)
            if coords is None:
                return origin.restore(self._recover_all(ops, sketch, order))
            coords = ops.asarray(unwrap(coords, "coords")[0])
            coords = coords[None] if coords.ndim == len(self.input_shape) == 1 else coords
            checked_shape(ops, coords, None, self.input_shape)
            coords = contiguous(ops, coords, np.int64)
            coords = coords if order is None else self._moved_coords(ops, coords, order)
            where = self._hashing.mode_coords(ops, coords)
            return origin.restore(
                ops.higher_order_recover(self._hashing.plan(ops), sketch, where, coords.shape[1])
            )

    def __repr__(self) -> str:
        return (
            f"HigherOrderCountSketch(input_shape={self.input_shape}, "
            f"sketch_shape={self.sketch_shape}, repeats={self.repeats})"
        )


def hashing_of(operator: HigherOrderCountSketch) -> Hashing:
    return operator._hashing


def operator_with(hashing: Hashing) -> HigherOrderCountSketch:
    operator = HigherOrderCountSketch.__new__(HigherOrderCountSketch)
    operator._hashing = hashing
    return operator
