"""A function as a tensor."""

import math

import numpy as np

from ..backends import Array, Backend, resolve
from ..backends.algebra import without
from ..backends.moving import moved
from .base import Form
from .evaluations import Evaluations, Part
from .probes import Probe, uniform_entries
from .sampled import SampledData

_SURVEY_ENTRIES = 2**13


class FunctionData(SampledData):
    def __init__(self, ops: Backend, evaluations: Evaluations) -> None:
        self.ops, self.shape, self.dtype = ops, evaluations.function.shape, np.dtype(np.float64)
        self.stored = math.prod(self.shape)
        self._evaluations = evaluations

    def check(self, name: str = "X") -> None:
        """Each entry is checked as it comes."""

    def read_fibres(self, mode: int, indices: Array) -> Array:
        others = Part(without(range(len(self.shape)), mode), indices)
        return self._evaluations.grid(others, Part([mode], np.arange(self.shape[mode])[:, None]))

    def _affordable(self, share: float) -> int:
        return max(int(min(_SURVEY_ENTRIES, share * self._evaluations.left)), 2)

    def survey(self) -> tuple[Array, Array]:
        coords = uniform_entries(self.shape, self._affordable(1 / 8), key=1)
        return coords, self._evaluations.at(coords)

    def relative_error(self, form: Form) -> float:
        cores = moved(host := resolve("numpy"), form).train(host)
        return Probe.drawn(self._evaluations.at, [cores], self._affordable(1), key=2).error(cores)
