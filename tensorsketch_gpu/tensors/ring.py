"""The tensor ring model, of which the tensor train is the case with a first rank of 1."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import gram, replaced
from ..backends.chains import after, regrouped, subchain, subchain_gram
from ..data.base import Form, TensorData, Window, balanced_split
from ..data.trains import right_products, summed, times_left, times_right
from ..intake import checks
from .model import Model, part_of


def _flat(core: Array) -> Array:
    return core.reshape(len(core), -1)


def as_slices(solution: Array, a: int, z: int) -> Array:
    """Coefficients of a subchain with (a, z) slices, as the (z, a) slices that close the ring."""
    return solution.reshape(-1, a, z).transpose(0, 2, 1).copy()


class RingForm(Form):
    """The arrays are the cores, as (r, size, r')."""

    @functools.cached_property
    def slices(self) -> list[Array]:
        """The cores as operators take them: (size, r, r')."""
        return [core.transpose(1, 0, 2).copy() for core in self.arrays]

    def restricted(self, window: Window) -> "RingForm":
        return RingForm([core[:, rows] for core, rows in zip(self.arrays, window)])

    def squeezed(self, ops: Backend, mode: int) -> "RingForm":
        """A neighbour takes up its matrix, in such a way that a train stays a train."""
        cores = list(self.arrays)
        matrix = cores.pop(mode)[:, 0]
        if mode:
            cores[mode - 1] = cores[mode - 1] @ matrix
        else:
            cores[0] = (matrix @ _flat(cores[0])).reshape(len(matrix), *cores[0].shape[1:])
        return RingForm(cores)

    def transposed(self) -> "RingForm":
        return RingForm([core.T for core in self.arrays[::-1]])

    def dense(self, ops: Backend) -> Array:
        shape = [len(core) for core in self.slices]
        if len(shape) == 1:
            return _flat(self.slices[0])[:, :: self.slices[0].shape[1] + 1].sum(axis=1)
        split = balanced_split(shape)
        left, right = subchain(self.slices[:split]), subchain(self.slices[split:])
        return ops.matmul(_flat(left), _flat(right.transpose(0, 2, 1)).T).reshape(shape)

    def _gram(self, ops: Backend, cores: Sequence[Array]) -> Array:
        return subchain_gram([gram(ops, _flat(c)) for c in cores], [c.shape[1:] for c in cores])

    def squared_norm(self, ops: Backend) -> Array:
        if len(self.arrays[0]) > 1:
            return closed_gram(self._gram(ops, self.slices))
        cores = self.widened().arrays
        return right_products(ops, cores, cores)[0][0, 0]

    def plus(self, ops: Backend, other: Form) -> "RingForm":
        return RingForm(summed(ops, self.arrays, other.arrays))

    def train(self, ops: Backend) -> Sequence[Array]:
        """The bond that closes the ring is carried along beside the others."""
        if (closing := len(self.arrays[0])) == 1:
            return self.arrays
        identity = ops.xp.eye(closing, dtype=self.arrays[0].dtype)
        cores = [
            (identity[:, None, None, :, None] * core[:, :, None]).reshape(
                closing * len(core), core.shape[1], -1
            )
            for core in self.arrays
        ]
        cores[0] = times_left(ops, identity.reshape(1, -1), cores[0])
        cores[-1] = times_right(ops, cores[-1], identity.reshape(-1, 1))
        return cores

    def train_size(self) -> int:
        return len(self.arrays[0]) ** 2 * sum(core.size for core in self.arrays)

    def inner(self, data: TensorData) -> Array:
        if len(self.slices) == 1:
            return data.cp_inner(data.ops.xp.ones(1, data.dtype), [self.dense(data.ops)[:, None]])
        product = data.ring_product(self.slices, 0)
        first = _flat(self.slices[0].transpose(0, 2, 1))
        return (product.astype(np.float64, copy=False) * first).sum()

    def values(self, ops: Backend, coords: Array) -> Array:
        out, rank = ops.xp.empty(coords.shape[1]), self.slices[0].shape[1]

        def fill(piece: slice) -> None:
            indices = coords[:, piece].T.astype(np.int64, copy=False)
            if len(coords) <= checks.MAX_ORDER:
                products = ops.subchain_rows(self.slices, indices, ops.xp.ones(len(indices)))
            else:
                links = (core.take(index, axis=0) for core, index in zip(self.slices, indices.T))
                products = _flat(functools.reduce(operator.matmul, links))
            out[piece] = products[:, :: rank + 1].astype(np.float64).sum(axis=1)

        ops.for_each(fill, len(out), max(core.size // len(core) for core in self.slices))
        return out

    def mttkrp(self, ops: Backend, factors: Sequence[Array], mode: int) -> Array:
        links = [
            ops.matmul(factor.T, _flat(core)).reshape(-1, *core.shape[1:])
            for core, factor in after(list(zip(self.slices, factors)), mode)
        ]
        chains = functools.reduce(operator.matmul, links)
        return ops.matmul(_flat(self.slices[mode]), _flat(chains.transpose(0, 2, 1)).T)

    def with_features(self, features: Array, mode: int) -> "RingForm":
        core = features.reshape(-1, *self.slices[mode].shape[1:]).transpose(1, 0, 2).copy()
        return RingForm(replaced(self.arrays, mode, core))

    def rows(self, mode: int) -> Array:
        return _flat(self.slices[mode])

    def design_gram(self, ops: Backend, grams: Sequence[Array], mode: int) -> Array:
        shapes = [(core.shape[0], core.shape[2]) for core in self.arrays]
        (z, a), chain = shapes[mode], subchain_gram(after(grams, mode), after(shapes, mode))
        return chain.reshape(a, z, a, z).transpose(1, 0, 3, 2).reshape(a * z, -1)

    def design_product(self, data: TensorData, mode: int) -> Array:
        _, z, a = self.slices[mode].shape
        return _flat(as_slices(data.ring_product(self.slices, mode), a, z))

    def design_rows(self, ops: Backend, others: Sequence[Array], mode: int) -> Array:
        pairs = zip([*others[mode:], *others[:mode]], after(self.slices, mode))
        links = (rows.reshape(-1, *core.shape[1:]) for rows, core in pairs)
        return _flat(functools.reduce(operator.matmul, links).transpose(0, 2, 1))

    def ring_design(self, ops: Backend, cores: Sequence[Array], mode: int) -> Array:
        """The two rings side by side are one, whose ranks are the products of theirs."""
        links = (
            regrouped(_flat(core), *own.shape[1:], *core.shape[1:])
            for own, core in after(list(zip(self.slices, cores)), mode)
        )
        (z, a), (y, b) = self.slices[mode].shape[1:], cores[mode].shape[1:]
        chain = functools.reduce(operator.matmul, links).reshape(a, b, z, y)
        return chain.transpose(2, 0, 1, 3).reshape(z * a, b * y)


def closed_gram(whole_gram: Array) -> Array:
    """The squared norm of a ring, from the Gram matrix of its whole chain before the trace."""
    rank = math.isqrt(len(whole_gram))
    return whole_gram[:: rank + 1, :: rank + 1].sum()


class TensorRing(Model):
    """A tensor ring, laid out as TensorLy's; it iterates over its cores.

    An entry is the trace of the product of the matrices ``cores[n][:, i_n, :]``.

    Parameters
    ----------
    cores : sequence of array_like
        Core n has shape ``(r[n], size[n], r[n + 1])``, and the last rank is the first again.
    labels : sequence or mapping, optional
        As for `SparseTensor`.

    Attributes
    ----------
    report : Report or None
        How the model was computed.

    Examples
    --------
    >>> ring = tsg.TensorRing([np.ones((2, 3, 4)), np.ones((4, 5, 2))])
    >>> ring.shape, ring.rank, float(ring.to_dense()[0, 0])
    ((3, 5), (2, 4), 8.0)
    """

    _form_class = RingForm

    def __init__(self, cores: Sequence[Any], *, labels: Any = None) -> None:
        named = {f"cores[{mode}]": (core, 3) for mode, core in enumerate(cores)}
        checks.integer("the number of cores", len(named), 1, checks.MAX_MODEL_ORDER)
        self._hold(named)
        for mode, core in enumerate(self):
            following = (mode + 1) % len(self)
            if not core.shape[2] == self[following].shape[0] > 0:
                raise ValueError(
                    f"cores[{mode}] ends in rank {core.shape[2]}, but cores[{following}] starts "
                    f"with rank {self[following].shape[0]}; they must be equal and positive"
                )
        self._label(labels)

    @property
    def cores(self) -> list[Array]:
        return list(self._arrays)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self)

    @property
    def rank(self) -> tuple[int, ...]:
        """``r[0]`` to ``r[N - 1]``."""
        return tuple(core.shape[0] for core in self)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._arrays)

    def __getitem__(self, item: Any) -> Any:
        return part_of(self._arrays, item)

    def __len__(self) -> int:
        return len(self._arrays)


def as_ring(value: Any, name: str) -> TensorRing:
    """A ring or train of ours or TensorLy's, or a sequence of cores."""
    if isinstance(value, TensorRing):
        return value
    try:
        cores = list(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a TensorRing or its cores, not {type(value).__name__}"
        ) from None
    return TensorRing(cores)
