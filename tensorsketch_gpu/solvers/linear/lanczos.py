"""Block Lanczos on a Gram matrix, run until the residuals of the leading vectors are small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import gram, reciprocal
from ...backends.memory import fits
from .subspace import Directions

# The basis holds at most this many blocks, and is then started again from its best vectors.
_DEPTH, _MOST_CYCLES = 16, 8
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
    rows = rows * reciprocal(ops, xp.sqrt(xp.einsum("ri,ri->r", rows, rows)))[:, None]
    # A Gram matrix sees only half the digits, so nearly parallel rows are parted in rounds.
    for _ in range(3):
        values, vectors = xp.linalg.eigh(gram(ops, rows.T))
        scales = xp.sqrt(reciprocal(ops, abs(values) + 1e-15 * values[-1]))
        rows = _without(ops, ops.matmul((vectors * scales).T, rows), basis)
        if bool(values[0] > 1e-8 * values[-1]):
            break
    # What was only rounding error has been scaled up. It shows by shrinking again, and becomes 0.
    values, vectors = xp.linalg.eigh(gram(ops, rows.T))
    return ops.matmul((vectors * xp.sqrt(reciprocal(ops, values, 0.25))).T, rows)


def _excess(energies: Array, residuals: Array, noise: float, loosest: float) -> float:
    """The largest ratio of a residual to what it may be. The arrays are on the host."""
    wanted = np.maximum(energies[: len(residuals)], 1e-300)
    beyond = max(energies[min(len(residuals) + _SPARE, len(energies) - 1)], 0)
    shares = np.minimum(_MARGIN * np.minimum(beyond / wanted, 1) ** _POWER_STEPS, loosest)
    return float((residuals / np.maximum(shares * wanted, noise + 1e-300)).max())


class Lanczos:
    """For the Gram matrix that `times_gram` applies, whose norm must not be far from 1.

    `precision` is the relative rounding error of the products with the matrix behind it.
    """

    def __init__(
        self, ops: Backend, times_gram: Callable[[Array], Array], precision: float, effort: Effort
    ) -> None:
        self._ops, self._times_gram = ops, times_gram
        self._precision, self._least_steps = precision, effort.steps
        self._loosest = effort.loosest

    def _depth(self, length: int, width: int) -> int:
        depth = min(_DEPTH, math.ceil(length / width) + 1)
        while depth > 3 and not fits(self._ops, 16 * length * width * depth):
            depth -= 1
        return depth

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

    def _cycle(self, start: Array, locked: Array, count: int, steps_done: int) -> Ritz:
        """The vectors are rows in here, so that the basis grows without being copied."""
        ops, (length, width), first = self._ops, start.shape, locked.shape[1]
        depth, look_at = (
            self._depth(length - first, width),
            max(self._least_steps - steps_done, _LONGEST_WAIT),
        )
        basis, projected = (
            ops.xp.empty((first + depth * width, length)),
            ops.xp.zeros((depth * width,) * 2),
        )
        basis[:first] = locked.T
        rest = _without(ops, start.T.astype(np.float64), basis[:first])
        for step in range(1, depth + 1):
            size, end = step * width, first + step * width
            basis[end - width : end] = block = _next_block(ops, rest, basis[: end - width])
            image = self._times_gram(block.T).T.astype(np.float64, copy=False)
            # But for rounding, the image lies in the last two blocks and the next.
            near = basis[max(end - 2 * width, first) : end]
            overlaps = ops.matmul(image, near.T)
            projected[size - width : size, size - len(near) : size] = overlaps  # the lower triangle
            rest = _without(ops, image - ops.matmul(overlaps, near), basis[:first])
            if step >= min(look_at, depth):
                values, turn, excess = self._ritz(projected[:size, :size], rest, count)
                if excess <= 1:
                    break
                look_at = step + min(math.ceil(math.log2(excess)), _LONGEST_WAIT)
        vectors = ops.matmul(ops.xp.ascontiguousarray(turn[:, :width].T), basis[first:end]).T
        found = Directions(vectors, ops.xp.maximum(values[:width], 0))
        return Ritz(found, steps_done + step, excess <= 1)

    def leading(self, start: Array, locked: Array, count: int) -> Ritz:
        """As many directions as `start` has, orthogonal to `locked`; the first `count` converge.

        A direction along which the matrix is zero may come back as a column of zeros.
        """
        found = self._cycle(start, locked, count, 0)
        most_steps = max(_MOST_CYCLES * _DEPTH, self._least_steps)
        while found.steps < (self._least_steps if found.is_converged else most_steps):
            found = self._cycle(found.directions.vectors, locked, count, found.steps)
        return found
