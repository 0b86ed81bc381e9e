"""Block Lanczos on a Gram matrix, run until the residuals of the leading vectors are small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend, DType
from ...backends.algebra import gram, reciprocal
from ...backends.memory import fits
from .subspace import GRAM_RESOLUTION, Directions

# A basis holds at most so many blocks, and is then cut back to its best vectors. It gets at most
# _MOST_CYCLES times as many products as that.
_DEPTH, _MOST_CYCLES = 16, 8
# Up to this width a block has a column for each direction. Narrower blocks need fewer products and
# less room, but can find no more equal values than they have columns.
_WIDEST_BLOCK = 48
# Each residual must fall as far as _POWER_STEPS steps of the power method would take it, on a
# block with _SPARE more columns than are wanted, and then by _MARGIN. That is scikit-learn's
# default effort. Where the spectrum is flat, the power method gets nowhere, and `loosest` holds.
_POWER_STEPS, _SPARE, _MARGIN = 8, 10, 0.05
# Residuals cost an eigenproblem, so they are looked at again after as many steps as would meet the
# bound if each halved them, or after this many.
_LONGEST_WAIT = 3


class Effort(NamedTuple):
    """The least work to do, whatever the residuals say."""

    steps: int = 0
    spare: int = 2  # columns beyond those wanted
    loosest: float = 2e-2  # the largest residual, over its eigenvalue


class Ritz(NamedTuple):
    directions: Directions
    steps: int
    is_converged: bool


def _without(ops: Backend, rows: Array, basis: Array) -> Array:
    return rows - ops.matmul(ops.matmul(rows, basis.T), basis) if len(basis) else rows


def _next_block(ops: Backend, rows: Array, basis: Array) -> Array:
    """From rows that were made orthogonal to `basis` once, which leaves rounding errors."""
    xp = ops.xp
    lengths = xp.sqrt(xp.einsum("ri,ri->r", rows, rows))
    rows = rows * reciprocal(ops, lengths).astype(rows.dtype)[:, None]
    # A Gram matrix sees only half the digits, so nearly parallel rows are parted in rounds.
    for _ in range(3):
        values, vectors = xp.linalg.eigh(gram(ops, rows.T))
        scales = xp.sqrt(reciprocal(ops, abs(values) + 1e-15 * values[-1]))
        rows = _without(ops, ops.matmul((vectors * scales).T.astype(rows.dtype), rows), basis)
        if bool(values[0] > GRAM_RESOLUTION[rows.itemsize] * values[-1]):
            break
    # What was only rounding error has been scaled up. It shows by shrinking again, and becomes 0.
    values, vectors = xp.linalg.eigh(gram(ops, rows.T))
    whitener = vectors * xp.sqrt(reciprocal(ops, values, 0.25))
    return ops.matmul(whitener.T.astype(rows.dtype), rows)


def _excess(energies: Array, residuals: Array, noise: float, loosest: float) -> float:
    """The largest ratio of a residual to what it may be. The arrays are on the host."""
    wanted = np.maximum(energies[: len(residuals)], 1e-300)
    beyond = max(energies[min(len(residuals) + _SPARE, len(energies) - 1)], 0)
    shares = np.minimum(_MARGIN * np.minimum(beyond / wanted, 1) ** _POWER_STEPS, loosest)
    return float((residuals / np.maximum(shares * wanted, noise + 1e-300)).max())


def _may_lack_equals(energies: Array, block: int) -> bool:
    """Whether as many values as a block has columns are about equal, and above the last."""
    highest, lowest = energies[: 1 - block], energies[block - 1 :]
    return bool(((lowest > 0.999 * highest) & (lowest > 1.001 * energies[-1])).any())


class Lanczos:
    """For the Gram matrix that `times_gram` applies, whose norm must not be far from 1.

    `precision` is the relative rounding error of the products with the matrix behind it, and
    `dtype` is theirs and that of the basis.
    """

    def __init__(
        self,
        ops: Backend,
        times_gram: Callable[[Array], Array],
        precision: float,
        effort: Effort,
        dtype: DType,
    ) -> None:
        self._dtype = dtype
        self._ops, self._times_gram = ops, times_gram
        self._precision, self._least_steps = precision, effort.steps
        self._loosest = effort.loosest

    def _depth(self, length: int, width: int, block: int) -> int:
        """In blocks. Narrow ones fill about two and a half times the width."""
        least = math.ceil(width / block) + 2
        depth = _DEPTH if block == width else math.ceil(2.5 * width / block)
        depth = min(depth, math.ceil(length / block) + 1)
        while depth > least and not fits(self._ops, 16 * length * block * depth):
            depth -= 1
        return max(depth, least)

    def _ritz(self, projected: Array, rest: Array, count: int) -> tuple[Array, Array, float]:
        """The energies, the vectors in terms of the basis, and `_excess`.

        `rest` is what the last block's image has outside the basis, which makes every residual.
        """
        ops = self._ops
        values, vectors = ops.xp.linalg.eigh(projected)
        values, vectors = values[::-1], vectors[:, ::-1]
        ends = vectors[-len(rest) :, :count]
        squares = ops.to_host(((gram(ops, rest.T) @ ends) * ends).sum(axis=0))
        energies = ops.to_host(values)
        noise = self._precision * max(energies[0], 16 * self._precision)
        return (
            values,
            vectors,
            _excess(energies, np.sqrt(np.maximum(squares, 0)), noise, self._loosest),
        )

    def _iterated(self, start: Array, locked: Array, count: int, width: int) -> Ritz:
        """With thick restarts (Wu and Simon 2000). The vectors are rows in here, so that the basis
        grows without being copied. Steps are counted in products of the whole `width`."""
        ops, xp, (length, block), first = self._ops, self._ops.xp, start.shape, locked.shape[1]
        room = block * self._depth(length - first, width, block)
        basis, projected = xp.empty((first + room, length), self._dtype), xp.zeros((room, room))
        basis[:first] = locked.T
        rest = _without(ops, start.T.astype(self._dtype), basis[:first])
        least, most = (width * n for n in (self._least_steps, _MOST_CYCLES * _DEPTH))
        size, coupled, products, look_at = 0, 0, 0, max(least, min(_LONGEST_WAIT * width, room))
        while True:
            added = slice(first + size, first + size + block)
            basis[added] = _next_block(ops, rest, basis[: added.start])
            image = self._times_gram(basis[added].T).T.astype(self._dtype, copy=False)
            # But for rounding, the image lies in the rows from `coupled` on, and in the next block.
            near = basis[first + coupled : added.stop]
            overlaps = ops.matmul(image, near.T)
            projected[size : size + block, coupled : size + block] = overlaps  # the lower triangle
            rest = _without(ops, image - ops.matmul(overlaps, near), basis[:first])
            coupled, size, products = size, size + block, products + block
            if products < look_at and size < room:
                continue
            values, turn, excess = self._ritz(projected[:size, :size], rest, count)
            is_done = products >= least and (excess <= 1 or products >= most)
            if is_done or size == room:
                kept = width if is_done else width + (room - width) // (3 * block) * block
                kept = kept if is_done else room - (room - kept) // block * block
                mixer = xp.ascontiguousarray(turn[:, :kept].T, dtype=self._dtype)
                best = ops.matmul(mixer, basis[first : first + size])
                if is_done:
                    found = Directions(best.T, xp.maximum(values[:width], 0))
                    return Ritz(found, math.ceil(products / width), excess <= 1)
                basis[first : first + kept], size, coupled = best, kept, 0
                projected = xp.diag(xp.concatenate([values[:kept], xp.zeros(room - kept)]))
                del best
            wait = min(math.ceil(math.log2(max(excess, 2))), _LONGEST_WAIT)
            look_at = max(products + wait * block, least)

    def leading(
        self, start_of: Callable[[int], Array], locked: Array, count: int, width: int
    ) -> Ritz:
        """`width` directions that are orthogonal to `locked`, of which the first `count` converge.

        `start_of` gives so many random columns. A direction along which the matrix is zero may
        come back as a column of zeros.
        """
        block = width if width <= _WIDEST_BLOCK else max(width // 8, _WIDEST_BLOCK // 2)
        found = self._iterated(start_of(block), locked, count, width)
        if block < width and _may_lack_equals(self._ops.to_host(found.directions.energies), block):
            return self._iterated(start_of(width), locked, count, width)
        return found
