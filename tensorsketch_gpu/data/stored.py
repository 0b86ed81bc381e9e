"""Requests that look at a model only where a sparse tensor has stored entries."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backends import Array, FibreIndex
from .base import Form, SparseKind

# A Poisson model's rate is taken to be at least this.
_LEAST_RATE = 1e-30


class StoredEntries(SparseKind):
    coords: Array
    values: Array

    @abstractmethod
    def index(self, mode: int) -> FibreIndex: ...

    def _model(self, form: Form, loss: str) -> Array:
        model = form.values(self.ops, self.coords)
        return self.ops.xp.maximum(model, _LEAST_RATE) if loss == "poisson" else model

    def misfit_mttkrp(self, form: Form, loss: str, factors: Sequence[Array], mode: int) -> Array:
        model = self._model(form, loss)
        misfits = self.values / model if loss == "poisson" else self.values - model
        # The last mode's index has the entries in their own order.
        index = self.index(len(self.shape) - 1)
        index = index._replace(values=misfits.astype(self.dtype, copy=False), derived=None)
        return self.ops.sparse_mttkrp(index, factors, mode)

    def stored_residual(self, form: Form) -> float:
        return self.ops.squared_norm(self.values - self._model(form, "squared"))

    def poisson_sums(self, form: Form) -> Array:
        xp, model = self.ops.xp, self._model(form, "poisson")
        values = self.values.astype(np.float64, copy=False)
        return xp.stack([values @ (xp.log(values / model + (values == 0)) - 1), values @ model])

    def negative_entries(self) -> tuple[Array, Array]:
        first = self.ops.xp.flatnonzero(self.values < 0)[:1]
        return self.coords.take(first, axis=1), self.values[first]
