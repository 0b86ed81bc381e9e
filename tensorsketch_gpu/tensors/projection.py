"""The features of new slices, where some entries are missing or the loss is Poisson's."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.algebra import hadamard, packed_squares, reciprocal, replaced, without
from ..backends.protocol import Step
from ..data.base import Form, SparseKind, TensorData
from ..data.observed import Masked, Observed

_MOST_STEPS = 500


def _fixed_point(step: Callable[[Array], Array], features: Array) -> Array:
    precision = float(np.finfo(features.dtype).eps) ** 0.6
    for _ in range(_MOST_STEPS):
        features, before = step(features), features
        if bool(abs(features - before).max() <= precision * abs(features).max()):
            break
    return features


def _others(form: Any, data: TensorData, mode: int) -> list[Array]:
    """A CP model's factors, with the weights in one and a blank for `mode`."""
    blank = data.ops.xp.zeros((data.shape[mode], len(form.weights)), data.dtype)
    factors = list(replaced(form.factors, mode, blank))
    factors[mode - 1] = factors[mode - 1] * form.weights
    return factors


def masked_features(form: Form, observed: Observed, mode: int) -> Array:
    data, ops = observed.values, observed.values.ops
    if hasattr(form, "weights"):
        factors = _others(form, data, mode)
        grams = observed.pattern_mttkrp([packed_squares(ops, f) for f in factors], mode)
        return ops.solve_rows(grams, data.mttkrp(factors, mode), factors[mode], Step())
    if not isinstance(observed, Masked):
        raise ValueError("only a CP model takes mask='stored'; pass a dense X_new with a mask")

    def refill(features: Array) -> Array:
        return form.features(observed.filled(form.with_features(features, mode))[0], mode)

    return _fixed_point(refill, form.features(data, mode))


def exposure(factors: Sequence[Array], observed: Observed | None, mode: int) -> Array:
    """The sum of the other factors' products, over each slice's observed entries."""
    wide = [factor.astype(np.float64, copy=False) for factor in factors]
    if observed:
        return observed.pattern_mttkrp(wide, mode)
    return hadamard(factor.sum(axis=0) for factor in without(wide, mode))


def poisson_features(form: Form, data: SparseKind, observed: Observed | None, mode: int) -> Array:
    factors = _others(form, data, mode)
    scale = reciprocal(data.ops, exposure(factors, observed, mode)).astype(data.dtype)

    def improve(features: Array) -> Array:
        model = form.with_features(features, mode)
        return features * data.misfit_mttkrp(model, "poisson", factors, mode) * scale

    return _fixed_point(improve, factors[mode] + 1)
