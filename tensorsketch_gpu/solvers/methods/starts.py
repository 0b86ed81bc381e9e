"""The directions that runs start from: found once for each mode, and varied for each restart."""

import copy
import functools

import numpy as np

from ...backends import Array
from ...backends.algebra import normal_matrix
from ...backends.keys import derive
from ...backends.moving import moved
from ...data.base import SparseKind, TensorData
from ...data.from_host import from_host
from ..linear.range_finder import hollow_directions, leading_directions
from ..linear.subspace import Directions, leading_subspace


class Starts:
    def __init__(
        self, data: TensorData, key: int, is_random: bool = False, mixing_key: int = 0
    ) -> None:
        """`mixing_key` is for a family that makes its factors of random mixtures of directions."""
        self.data, self.key, self.is_random, self.mixing_key = data, key, is_random, mixing_key
        self._found: dict[tuple[int, int], Directions] = {}
        self._searched = data

    @functools.cached_property
    def on_host(self) -> "Starts":
        """The same starts, as NumPy arrays. The tensor's own backend still finds its directions."""
        twin = copy.copy(self)
        twin.data, twin._found = from_host(self.data), {}
        return twin

    def _find(self, mode: int, count: int, key: int) -> Directions:
        return leading_directions(self._searched, mode, count, key, self.data.ops)

    def _leading(self, mode: int, count: int) -> Directions:
        if (mode, count) not in self._found:
            self._found[mode, count] = self._find(mode, count, derive(self.key, mode))
        return self._found[mode, count]

    def noise(self, mode: int, count: int, restart: int) -> Array:
        data, key = self.data, derive(self.key, "noise", restart, mode)
        return normal_matrix(data.ops, key, (data.shape[mode], count), data.dtype)

    def directions(self, mode: int, count: int, restart: int) -> Directions:
        """The leading ones at first; for a restart, random combinations of a few more."""
        if restart == 0:
            return self._leading(mode, count)
        ops, (vectors, energies) = self.data.ops, self._leading(mode, count + (count + 1) // 2)
        count, key = min(count, len(energies)), derive(self.key, "restart", restart, mode)
        noise = normal_matrix(ops, key, (len(energies), count), np.float64)
        turn = leading_subspace(ops, noise * ops.xp.sqrt(energies)[:, None], count)
        # Rotated as well, or each direction would be nearly a singular vector again.
        turn = turn @ leading_subspace(ops, noise[:count], count)
        return Directions(ops.matmul(vectors, turn.astype(vectors.dtype)), energies @ (turn * turn))


class CompletionStarts(Starts):
    """For a sparse tensor whose other entries are unknown, and not zero."""

    _searched: SparseKind

    def _find(self, mode: int, count: int, key: int) -> Directions:
        return moved(self.data.ops, hollow_directions(self._searched, mode, count, key))
