"""Estimate the distance from a model to a large tensor from a fixed, stratified sample."""

import math

import numpy as np

from ..backends import Array
from ..backends.algebra import reciprocal
from ..tensors.data.base import TensorData

FIT_SAMPLES = 2**17


class StratifiedEstimate:
    """After Larsen and Kolda §6.4, with strata that keep the variance low on skewed data.

    Entries that hold more than a sample's share of the squared norm are all included. Other
    nonzeros of a sparse tensor are sampled in proportion to their squares, and its zeros need no
    sample, as the model's norm accounts for them exactly. The standard error of the fit is at
    most about ``FIT_SAMPLES ** -0.5``; differences between similar models are far more precise.
    """

    def __init__(self, data: TensorData, key: int) -> None:
        self._data, xp = data, data.ops.xp
        floor = math.sqrt(data.squared_norm / FIT_SAMPLES)
        large_coords, large = data.large_entries(floor)
        coords, values = data.sample_entries(FIT_SAMPLES, key, data.squared_norm)
        is_small = xp.flatnonzero(abs(values) <= floor)
        large, small = large.astype(np.float64), values[is_small].astype(np.float64)
        if data.is_sparse:
            share = (data.squared_norm - float(large @ large)) / max(len(small), 1)
            weights = share * reciprocal(data.ops, small * small)
        else:
            weights = xp.full(len(small), data.stored / FIT_SAMPLES)
        self.coords = xp.concatenate([large_coords, coords.take(is_small, axis=1)], axis=1)
        self._values = xp.concatenate([large, small])
        self._weights = xp.concatenate([xp.ones(len(large)), weights])

    def squared_residual(self, model_values: Array, model_squared_norm: Array) -> float:
        """From the model's entries at `coords`."""
        if self._data.is_sparse:
            inner = self._weights @ (self._values * model_values)
            return self._data.squared_norm + float(model_squared_norm - 2 * inner)
        return float(self._weights @ (self._values - model_values) ** 2)


def exact_fit_would_dominate(data: TensorData, samples: int, sweeps: int) -> bool:
    """Whether one pass over the tensor costs more than the sampled sweeps between two fits."""
    if data.squared_norm == 0 or data.stored < 16 * FIT_SAMPLES:
        return False
    if data.is_sparse:  # a sampled row costs as much as several nonzeros
        return data.stored > 8 * samples * sweeps * len(data.shape)
    return data.stored > 32 * samples * sweeps * sum(data.shape)  # BLAS against scattered reads
