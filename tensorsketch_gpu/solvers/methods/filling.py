"""Fit a model to the entries that are known."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...backends import Array
from ...backends.keys import derive
from ...data.base import Form, Searchable
from ...data.observed import Masked, Observed, Stored
from ..als.quality import Quality
from ..als.stages import Search, StandIn, State
from .family import ExactMethod, Family

_ROUNDING = 8  # of a residual that is found entry by entry, in units of the dtype's precision


def observed_quality(observed: Observed, squared_residual: float, penalty: float) -> Quality:
    data = observed.values
    noise = (_ROUNDING * float(np.finfo(data.dtype).eps)) ** 2 * data.squared_norm
    return Quality.of(squared_residual, data.squared_norm, penalty, noise)


class _Corrected(Searchable):
    """A model plus its residual at the stored entries, scaled up to stand for all entries."""

    is_sparse = True

    def __init__(self, observed: Stored, form: Form) -> None:
        data = self._data = observed.values
        self.ops, self.shape, self.dtype, self.stored = (
            data.ops,
            data.shape,
            data.dtype,
            data.stored,
        )
        self._observed, self._form = observed, form

    def sum_of_squares(self) -> float:
        return self._data.squared_norm / self._observed.share

    def large_entries(self, floor: float) -> tuple[Array, Array]:
        return self._data.large_entries(floor)

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        return self._data.sample_entries(count, key, self._data.squared_norm)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        misfit = self._data.misfit_mttkrp(self._form, "squared", factors, mode)
        return self._form.mttkrp(self.ops, factors, mode) + misfit / self._observed.share

    def squared_residual(self, form: Form) -> float:
        return self._observed.squared_residual(form) / self._observed.share


def masked_search(observed: Observed, family: Family[State], key: int) -> Search[State]:
    """The family's search, each time on the tensor as the model then completes it."""
    keys = (derive(key, number) for number in itertools.count())

    def search(state: State, quality: Quality) -> State | None:
        data: Searchable
        if isinstance(observed, Masked):
            data = observed.filled(family.form_of(state))[0]
            squared_norm = observed.values.squared_norm
        else:
            assert isinstance(observed, Stored)
            squared_norm = (data := _Corrected(observed, family.form_of(state))).squared_norm
        own = family.search(data, squared_norm, next(keys))
        return own(state, quality) if own else None

    return search


class Filling(StandIn[State]):
    """Expectation-maximisation: exact sweeps on the tensor as the last model completed it."""

    inner: ExactMethod[State]

    def __init__(self, observed: Masked, family: Family[State], inner: ExactMethod[State]) -> None:
        super().__init__(inner, "full")
        self._observed, self._family = observed, family
        self._filled_for: State | None = None

    def update(self, state: State, mode: int, sweep: int) -> State:
        # A fresh start is no model yet, and is swept on the tensor that `inner` came with.
        if mode == self.modes[0] and self._filled_for is not None and self._filled_for is not state:
            self.measure(state)
        return self.inner.update(state, mode, sweep)

    def measure(self, state: State) -> Quality:
        self.inner.data, residual = self._observed.filled(self._family.form_of(state))
        self._filled_for = state
        return observed_quality(self._observed, residual, self._family.penalty(state))
