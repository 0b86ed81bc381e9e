"""Which hash each mode of a higher-order count sketch has, and how two sketches' hashes combine."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, Hashes, ModeHashes
from ..backends.keys import derive
from ..intake import checks


class Mode(NamedTuple):
    length: int
    axis: int  # of the sketch; the hashes of modes that share one add up
    key: int | None  # None leaves the mode unsketched


def _folded(length: int, order: int) -> list[int]:
    """Nearly equal lengths whose product is just enough."""
    lengths: list[int] = []
    for left in range(order, 0, -1):
        needed = -(-length // math.prod(lengths))
        lengths.append(needed if left == 1 else math.ceil(needed ** (1 / left) - 1e-9))
    return lengths


class Hashing(NamedTuple):
    """Entries of `input_shape`, in C order, are the first entries of a tensor with `modes`."""

    input_shape: tuple[int, ...]
    sketch_shape: tuple[int, ...]
    modes: tuple[Mode, ...]
    repeats: int

    @classmethod
    def drawn(cls, input_shape: Any, sketch_shape: Any, repeats: Any, key: int) -> "Hashing":
        shape = checks.sizes(
            "input_shape", [input_shape] if np.ndim(input_shape) == 0 else input_shape
        )
        given = [sketch_shape] if np.ndim(sketch_shape) == 0 else list(sketch_shape)
        sizes = checks.sizes("sketch_shape", [1 if size is None else size for size in given])
        if len(shape) not in (1, len(sizes)):
            raise ValueError(
                f"sketch_shape needs a size or None for each of {len(shape)} modes, not {given}"
            )
        lengths = shape if len(shape) == len(sizes) else _folded(shape[0], len(sizes))
        modes = tuple(
            Mode(length, axis, None if size is None else derive(key, axis))
            for axis, (length, size) in enumerate(zip(lengths, given))
        )
        sizes = tuple(
            size if mode.key is not None else mode.length for mode, size in zip(modes, sizes)
        )
        return cls(shape, sizes, modes, checks.integer("repeats", repeats))

    def checked(self) -> "Hashing":
        """For a hashing that was read from a file, since kernels trust it."""
        shape = checks.sizes("sketch_shape", self.sketch_shape)
        checks.integer("repeats", self.repeats)
        is_whole = math.prod(checks.sizes("lengths", self.lengths)) >= math.prod(self.input_shape)
        if (
            not is_whole
            or {mode.axis for mode in self.modes} != set(range(len(shape)))
            or any(mode.key is None and mode.length != shape[mode.axis] for mode in self.modes)
        ):
            raise ValueError("its modes do not agree with its shapes")
        return self

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(mode.length for mode in self.modes)

    @property
    def is_plain(self) -> bool:
        """Whether each mode of the input has one hash, and an axis of the sketch to itself."""
        return self.lengths == self.input_shape and len(self.modes) == len(self.sketch_shape)

    def _table(self, ops: Backend, mode: Mode) -> Hashes:
        xp, shape = ops.xp, (self.repeats, mode.length)
        if mode.key is None:
            return Hashes(
                xp.zeros(shape, np.int64) + xp.arange(mode.length), xp.ones(shape, np.int8)
            )
        buckets, signs = ops.hashes(mode.key, 0, math.prod(shape), self.sketch_shape[mode.axis])
        return Hashes(buckets.reshape(shape), signs.reshape(shape))

    def plan(self, ops: Backend) -> ModeHashes:
        tables = [self._table(ops, mode) for mode in self.modes]
        return ModeHashes(tables, [mode.axis for mode in self.modes], self.sketch_shape)

    def mode_coords(self, ops: Backend, coords: Array) -> Array:
        """Coordinates in the input as indices along the hashed modes."""
        rows, lengths = [], list(self.lengths)
        for index, size in zip(coords[::-1], self.input_shape[::-1]):
            span = 1
            while lengths and (span < size or len(self.input_shape) == 1):
                rows.append(index // span % lengths[-1])
                span *= lengths.pop()
        rows += [coords[0] * 0] * len(lengths)  # leading modes of length 1
        return ops.xp.stack(rows[::-1])


def require_same(left: Hashing, right: Hashing, operation: str) -> None:
    if left != right:
        raise ValueError(
            f"{operation} needs sketches with the same hashes; make both with one "
            "HigherOrderCountSketch, or with equal arguments and rng"
        )


def _require_independent(left: Hashing, right: Hashing, operation: str) -> None:
    if left.repeats != right.repeats:
        raise ValueError(f"{operation} needs equal repeats, not {left.repeats} and {right.repeats}")
    if {mode.key for mode in left.modes} & {mode.key for mode in right.modes} - {None}:
        raise ValueError(
            f"{operation} of sketches that share a hash would be biased; make them with two "
            "HigherOrderCountSketch operators of different rng"
        )
    for side in (left, right):
        if math.prod(side.lengths) != math.prod(side.input_shape):
            raise ValueError(
                f"{operation} needs a vector that folds exactly; pad it to {side.lengths}"
            )
    checks.integer(
        "the number of modes of the result", len(left.modes + right.modes), 1, checks.MAX_ORDER
    )


def outer(left: Hashing, right: Hashing) -> Hashing:
    """Lemma 4.1: the sketches' leading axes are shared, and hashes on them add up."""
    _require_independent(left, right, "a product")
    shorter, longer = sorted((left.sketch_shape, right.sketch_shape), key=len)
    modes = left.modes + right.modes
    if longer[: len(shorter)] != shorter or any(
        m.key is None and m.axis < len(shorter) for m in modes
    ):
        raise ValueError(
            f"a product needs sketches whose common axes are sketched to the same sizes, not "
            f"{left.sketch_shape} and {right.sketch_shape}"
        )
    return Hashing(left.input_shape + right.input_shape, longer, modes, left.repeats)


def _grouped(hashing: Hashing) -> list[list[Mode]]:
    """The hashed modes that make up each mode of the input."""
    groups, modes = [], list(hashing.modes)
    for size in hashing.input_shape:
        group: list[Mode] = []
        while modes and (not group or math.prod(mode.length for mode in group) < size):
            group.append(modes.pop(0))
        groups.append(group)
    groups[-1] += modes
    return groups


def kronecker(left: Hashing, right: Hashing) -> Hashing:
    """The outer product, with the modes interleaved and merged in pairs."""
    if len(left.input_shape) != len(right.input_shape):
        raise ValueError(
            f"kron needs equal orders, not shapes {left.input_shape} and {right.input_shape}"
        )
    modes = tuple(mode for a, b in zip(_grouped(left), _grouped(right)) for mode in a + b)
    shape = tuple(a * b for a, b in zip(left.input_shape, right.input_shape))
    return outer(left, right)._replace(input_shape=shape, modes=modes)


def _remainder(side: Hashing, summed: Sequence[int], first_axis: int) -> tuple[Hashing, list[int]]:
    """A hashing without some unsketched modes, and the axes of the sketch that those had."""
    groups = _grouped(side)
    for number in summed:
        if [mode.key for mode in groups[number]] != [None]:
            raise ValueError(
                f"mode {number} is contracted, so it must be left unsketched: give it None in "
                "sketch_shape"
            )
    gone = [groups[number][0].axis for number in summed]
    axes = [axis for axis in range(len(side.sketch_shape)) if axis not in gone]
    kept = [number for number in range(len(groups)) if number not in summed]
    modes = tuple(m._replace(axis=first_axis + axes.index(m.axis)) for n in kept for m in groups[n])
    shapes = tuple(side.input_shape[n] for n in kept), tuple(side.sketch_shape[a] for a in axes)
    return Hashing(*shapes, modes, side.repeats), gone


def contraction(
    left: Hashing, right: Hashing, summed: tuple[Sequence[int], Sequence[int]]
) -> tuple[Hashing, list[int], list[int]]:
    """Lemma 4.2: the result's hashing, and the axes of each sketch to sum over."""
    _require_independent(left, right, "a contraction")
    sizes = [[side.input_shape[n] for n in modes] for side, modes in zip((left, right), summed)]
    if sizes[0] != sizes[1] or any(len(set(modes)) < len(modes) for modes in summed):
        raise ValueError(f"the contracted modes must be distinct and of equal sizes, not {sizes}")
    a, left_axes = _remainder(left, summed[0], 0)
    b, right_axes = _remainder(right, summed[1], len(a.sketch_shape))
    if not a.modes + b.modes:
        raise ValueError("contracting every mode leaves nothing sketched; use inner")
    shapes = a.input_shape + b.input_shape, a.sketch_shape + b.sketch_shape
    return Hashing(*shapes, a.modes + b.modes, a.repeats), left_axes, right_axes
