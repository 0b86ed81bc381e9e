"""A tensor whose entries are too dear to read whole. It gives fibres, and estimates its sums."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..backends import Array, resolve
from ..backends.algebra import gram, whitener, without
from ..backends.moving import moved
from .base import DenseKind, Form
from .evaluations import needs_every_entry
from .probes import uniform_entries, weighty_entries

_BLOCK_ENTRIES = 2**21
# So many fibres for each unknown add about 1% to the squared residual of a solve.
FIBRES_PER_UNKNOWN = 100


def _refuse(*_: object) -> NoReturn:
    raise needs_every_entry("this")


_REFUSED: Callable[..., Any] = _refuse


class SampledData(DenseKind):
    """Its samples are fixed, so that the fits of two models compare, and calls repeat."""

    is_sampled = True

    @abstractmethod
    def read_fibres(self, mode: int, indices: Array) -> Array:
        """Those at `indices` (s, order - 1), as rows. Both are on the host."""

    @abstractmethod
    def survey(self) -> tuple[Array, Array]:
        """The coordinates and values of entries that are all equally likely, on the host."""

    mttkrp = ring_product = ttm_chain = sketch_unfolding = slice_squares = _REFUSED
    unfolding_gram = projected = sample_entries = _REFUSED

    @functools.cached_property
    def _surveyed(self) -> tuple[Array, Array]:
        coords, values = self.survey()
        return moved(self.ops, (coords, values.astype(np.float64)))

    def _scaled_up(self, values: Array) -> float:
        return self.ops.squared_norm(values) * (self.stored / len(values))

    def sum_of_squares(self) -> float:
        return self._scaled_up(self._surveyed[1])

    def squared_residual(self, form: Form) -> float:
        coords, values = self._surveyed
        return self._scaled_up(values - form.values(self.ops, coords))

    def large_entries(self, floor: float) -> tuple[Array, Array]:
        coords, values = self._surveyed
        found = self.ops.xp.flatnonzero(~(abs(values) <= floor))
        return coords.take(found, axis=1), values[found]

    def _fibres(self, mode: int, indices: Array) -> Array:
        return self.ops.asarray(self.read_fibres(mode, indices).astype(self.dtype, copy=False)).T

    def random_fibres(self, mode: int, count: int, key: int) -> Array:
        """Drawn uniformly, as columns."""
        return self._fibres(mode, uniform_entries(tuple(without(self.shape, mode)), count, key).T)

    def sampled_product(self, mode: int, indices: Array, rows: Array) -> Array:
        ops, step = self.ops, max(_BLOCK_ENTRIES // self.shape[mode], 1)
        indices, total = ops.to_host(indices), ops.xp.zeros((self.shape[mode], 1), self.dtype)
        for first in range(0, len(indices), step):
            run = slice(first, first + step)
            total = total + ops.matmul(self._fibres(mode, indices[run]), rows[run])
        return total

    def normal_equations(self, form: Form, design_gram: Array, mode: int) -> tuple[Array, Array]:
        """On fibres drawn by the exact leverage of the design (Malik 2022, appendix D.4).

        With a whitener as its factor, the model's entries are an orthonormal basis of the design.
        So to draw them by their weight is to draw its rows by leverage.
        """
        host, count = resolve("numpy"), FIBRES_PER_UNKNOWN * len(design_gram)
        form, root = moved(host, (form.widened(), whitener(self.ops, design_gram)))
        coords, norm = weighty_entries(form.with_features(root, mode).train(host), count, key=0)
        picked = [form.rows(n)[index] for n, index in enumerate(coords) if n != mode]
        rows = form.design_rows(host, picked, mode)
        draws = count * host.leverage_scores(rows, root) / (norm**2 or math.inf)
        rows, scales = moved(self.ops, (rows, np.where(draws > 0, draws, np.inf)[:, None] ** -0.5))
        indices = self.ops.asarray(np.delete(coords, mode, axis=0).T.copy())
        return gram(self.ops, rows * scales), self.sampled_product(mode, indices, rows * scales**2)
