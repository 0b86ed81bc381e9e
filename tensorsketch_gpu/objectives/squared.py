"""The squared loss."""

from collections.abc import Iterator

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import suits_float32
from ..data.base import Form
from ..data.misfits import MODEL, RESIDUAL, ROOT
from ..data.observed import Observed
from ..data.source import Source
from .loss import Evidence, Loss

# Eigenvalues of a row's Gram matrix below this share of the largest are rounding.
_ROUNDING = 1e-14


def _masked_rows(form: Form, observed: Observed, mode: int) -> Array:
    """Each row's own least-squares solution, of least norm. The arrays are float64.

    A product with one feature set to 1 in every row gives that column of every row's Gram matrix.
    """
    data, ops, width = observed.values, observed.values.ops, form.rows(mode).shape[1]
    ones, identity = ops.xp.ones((data.shape[mode], 1)), ops.xp.eye(width)
    probes = (form.with_features(ones * identity[feature], mode) for feature in range(width))
    columns = [probe.design_product(observed.misfit(probe, MODEL), mode) for probe in probes]
    grams = ops.to_host(ops.xp.stack(columns, axis=1))
    product = form.with_features(0 * ones * identity[0], mode).design_product(data, mode)
    inverses = np.linalg.pinv(grams, _ROUNDING, hermitian=True)
    return ops.asarray(np.einsum("irs,is->ir", inverses, ops.to_host(product)))


class Squared(Loss):
    """``sum(W * (X - M)**2)``."""

    name = "squared"
    is_quadratic = True
    derivative = RESIDUAL

    def open(self, source: Source, ops: Backend) -> Evidence:
        data, observed = source.open_observed(ops)
        if observed and observed.is_whole:
            return Evidence(source.open(ops), None)
        if observed and not suits_float32(data.squared_norm):
            return Evidence(*source.open_observed(ops, np.dtype(np.float64)))
        return Evidence(data, observed)

    def value(self, evidence: Evidence, form: Form) -> float:
        return (evidence.observed or evidence.data).squared_residual(form)

    def by_entry(self, observed: Observed, form: Form) -> Iterator[Array]:
        total = observed.squared_norm or 1
        return (roots * roots / total for roots in observed.pieces(form, ROOT))

    def best_rows(self, form: Form, source: Source, ops: Backend, mode: int) -> Array:
        if source.observe is None:
            return form.features(source.open(ops), mode)
        # A slice with few entries has badly conditioned equations, which float32 could not hold.
        observed = source.open_observed(ops, np.dtype(np.float64))[1]
        assert observed is not None
        return _masked_rows(form.widened(), observed, mode).astype(source.dtype, copy=False)
