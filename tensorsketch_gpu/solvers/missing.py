"""Fit a model to the entries that are known."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backends import Array
from ..data.base import Form, TensorData
from ..data.observed import Masked, Observed
from ..intake.labels import Labelling
from ..intake.warning import warn
from .method import Method, Search
from .quality import Quality

_ROUNDING = 8  # of a residual that is found entry by entry, in units of the dtype's precision


def least_slice_count(observed: Observed, labelling: Labelling) -> int:
    """The fewest observations in any slice that has some. Those with none are warned of."""
    ops, least = observed.values.ops, observed.count
    for mode in range(len(observed.values.shape)):
        counts = ops.to_host(observed.slice_counts(mode))
        least = min(least, int(counts[counts > 0].min()))
        if len(empty := np.flatnonzero(counts == 0)):
            warn(
                f"{len(empty)} slices of {labelling.name_of(mode)} have no observed entry (the "
                f"first is {labelling.label_of(mode, empty[0])}), so the model says nothing of them"
            )
    return least


def observed_quality(observed: Observed, squared_residual: float, penalty: float) -> Quality:
    data = observed.values
    noise = (_ROUNDING * float(np.finfo(data.dtype).eps)) ** 2 * data.squared_norm
    return Quality.of(squared_residual, data.squared_norm, penalty, noise)


class _Corrected:
    """A model plus its residual at the stored entries, scaled up to stand for all entries."""

    def __init__(self, observed: Observed, form: Form) -> None:
        self._observed, self._data, self._form = observed, observed.values, form
        self.squared_norm = self._data.squared_norm / observed.share

    def __getattr__(self, name: str) -> Any:
        return getattr(self._data, name)

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        return self._data.sample_entries(count, key, self._data.squared_norm)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        misfit = self._data.misfit_mttkrp(self._form, "squared", factors, mode)
        return self._form.mttkrp(self._data.ops, factors, mode) + misfit / self._observed.share

    def squared_residual(self, form: Form) -> float:
        return self._observed.squared_residual(form) / self._observed.share


def masked_search(
    observed: Observed,
    form_of: Callable[[Any], Form],
    search_on: Callable[[TensorData, float, int], Search | None],
) -> Search:
    """Each search is of the tensor as the model completes it. `search_on` takes that, its
    squared norm, and the search's number."""
    numbers = itertools.count()

    def search(state: Any, quality: Quality) -> Any:
        data: Any
        if isinstance(observed, Masked):
            data, squared_norm = observed.filled(form_of(state))[0], observed.values.squared_norm
        else:
            squared_norm = (data := _Corrected(observed, form_of(state))).squared_norm
        own = search_on(data, squared_norm, next(numbers))
        return own(state, quality) if own else None

    return search


class Imputing(Method[Any]):
    """Expectation-maximisation: `inner` sweeps the tensor as the last model completed it."""

    name = "full"

    def __init__(
        self,
        observed: Masked,
        inner: Any,
        form_of: Callable[[Any], Form],
        penalty: Callable[[Any], float] = lambda _: 0.0,
    ) -> None:
        self._observed, self._inner, self._form_of, self._penalty = (
            observed,
            inner,
            form_of,
            penalty,
        )
        self.modes, self._filled_for = inner.modes, None

    @property
    def data(self) -> TensorData:
        return self._inner.data

    def update(self, state: Any, mode: int, sweep: int) -> Any:
        # A fresh start is no model yet, and is swept on the tensor that `inner` came with.
        if mode == self.modes[0] and self._filled_for is not None and self._filled_for is not state:
            self.measure(state)
        return self._inner.update(state, mode, sweep)

    def measure(self, state: Any) -> Quality:
        self._inner.data, residual = self._observed.filled(self._form_of(state))
        self._filled_for = state
        return observed_quality(self._observed, residual, self._penalty(state))

    def learn(self, quality: Quality) -> bool:
        return self._inner.learn(quality)

    def forget(self) -> None:
        self._inner.forget()
