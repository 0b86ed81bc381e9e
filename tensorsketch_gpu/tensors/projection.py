"""Fit one part of a model with the rest held, under a mask or the Poisson loss."""

from collections.abc import Callable, Sequence

import numpy as np

from ..backends import Array, Backend, DType, home_of
from ..backends.algebra import column_sums, hadamard, reciprocal, without
from ..data.base import Form, SparseKind
from ..data.observed import Observed

_MOST_STEPS = 500  # of the Poisson update, which converges linearly
# Eigenvalues of a row's Gram matrix below this share of the largest are rounding.
_ROUNDING = 1e-14

Map = Callable[[Array], Array]


def row_products(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=1)[:, None]


def conjugate_gradients(
    ops: Backend, times: Map, precondition: Map, residual: Array, steps: int, dtype: DType
) -> Array:
    """So many steps from zero on the systems of all rows at once, each with its own matrix.

    A row stops when its residual is down to the rounding of `dtype`, in which `times` works. Its
    matrix may be nearly singular, and a further step would then be huge.
    """
    found, direction, size = 0 * residual, 0 * residual, ops.xp.zeros((len(residual), 1))
    for step in range(steps):
        scaled = precondition(residual)
        size, before = row_products(residual, scaled), size
        if step == 0:
            rounding = float(np.finfo(dtype).eps) ** 1.5 * size
        size = size * (size > rounding)
        direction = scaled + size * reciprocal(ops, before) * direction
        image = times(direction)
        length = size * reciprocal(ops, row_products(direction, image))
        found, residual = found + length * direction, residual - length * image
    return found


def masked_features(form: Form, observed: Observed, mode: int) -> Array:
    """Each row's own least-squares solution, of least norm. The arrays are float64.

    A product with one feature set to 1 in every row gives that column of every row's Gram matrix.
    """
    data, ops, width = observed.values, observed.values.ops, form.rows(mode).shape[1]
    ones, identity = ops.xp.ones((data.shape[mode], 1)), ops.xp.eye(width)
    probes = (form.with_features(ones * identity[feature], mode) for feature in range(width))
    columns = [probe.design_product(observed.misfit(probe, "model"), mode) for probe in probes]
    grams = ops.to_host(ops.xp.stack(columns, axis=1))
    product = form.with_features(0 * ones * identity[0], mode).design_product(data, mode)
    inverses = np.linalg.pinv(grams, _ROUNDING, hermitian=True)
    return ops.asarray(np.einsum("irs,is->ir", inverses, ops.to_host(product)))


def exposure(factors: Sequence[Array], observed: Observed | None, mode: int) -> Array:
    """The sum of the other factors' products, over each slice's observed entries."""
    wide = [factor.astype(np.float64, copy=False) for factor in factors]
    if observed:
        return observed.pattern_mttkrp(wide, mode)
    return hadamard(column_sums(home_of(factor), factor) for factor in without(wide, mode))


def poisson_features(form: Form, data: SparseKind, observed: Observed | None, mode: int) -> Array:
    """Of a CP model, by the multiplicative update."""
    ops, weights, precision = data.ops, form.arrays[0], float(np.finfo(data.dtype).eps) ** 0.6
    features = ops.xp.ones((data.shape[mode], len(weights)), data.dtype)
    factors = form.with_features(features, mode).arrays[1:]
    scale = reciprocal(ops, exposure(factors, observed, mode)).astype(data.dtype) * (weights > 0)
    for _ in range(_MOST_STEPS):
        ratios = data.misfit(form.with_features(features, mode), "ratio").mttkrp(factors, mode)
        features, before = features * ratios * scale, features
        if bool(abs(features - before).max() <= precision * abs(features).max()):
            break
    return features
