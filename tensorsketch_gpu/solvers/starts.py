"""The directions that runs start from: found once for each mode, and varied for each restart."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.algebra import normal_matrix
from ..backends.keys import derive
from ..data.base import TensorData
from .linear.range_finder import leading_directions
from .linear.subspace import Directions, leading_subspace

Finder = Callable[[TensorData, int, int, int], Directions]


class Starts:
    """For one tensor. `init` is the user's argument."""

    def __init__(self, key: int, init: Any, find: Finder = leading_directions) -> None:
        self._find = find
        self._key, self.is_random = key, isinstance(init, str) and init == "random"
        self._found: dict[tuple[int, int], Directions] = {}

    def _leading(self, data: TensorData, mode: int, count: int) -> Directions:
        if (mode, count) not in self._found:
            self._found[mode, count] = self._find(data, mode, count, derive(self._key, mode))
        return self._found[mode, count]

    def noise(self, data: TensorData, mode: int, count: int, restart: int) -> Array:
        key = derive(self._key, "noise", restart, mode)
        return normal_matrix(data.ops, key, (data.shape[mode], count), data.dtype)

    def directions(self, data: TensorData, mode: int, count: int, restart: int) -> Directions:
        """The leading ones at first; for a restart, random combinations of a few more."""
        if restart == 0:
            return self._leading(data, mode, count)
        ops, (vectors, energies) = data.ops, self._leading(data, mode, count + (count + 1) // 2)
        count, key = min(count, len(energies)), derive(self._key, "restart", restart, mode)
        noise = normal_matrix(ops, key, (len(energies), count), np.float64)
        turn = leading_subspace(ops, noise * ops.xp.sqrt(energies)[:, None], count)
        # Rotated as well, or each direction would be nearly a singular vector again.
        turn = turn @ leading_subspace(ops, noise[:count], count)
        return Directions(ops.matmul(vectors, turn.astype(vectors.dtype)), energies @ (turn * turn))
