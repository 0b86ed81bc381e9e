"""Measure the distance from a model to a tensor: despite rounding, or from a fixed sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...backends.algebra import EPS64, column_sums, reciprocal
from ...data.base import Form, Searchable, TensorData
from ...tensors.cp import CPForm
from .quality import Quality

# Above this fit, what is still to be found may be too small for float32 to show.
MOST_ROUGH_FIT = 0.95
FIT_SAMPLES = 2**17  # for a standard error of 0.3%
# Rounding errors, in units of the dtype's precision: of the terms of a squared residual that is
# found by subtraction, and of a model's own entries.
_CANCELLATION, _STORAGE = 16, 2


def least_measurable_error(data: Searchable) -> float:
    """The zeros of a sparse tensor are accounted for by subtraction in float64, and the distance to
    a model by a QR for each mode."""
    storage = _STORAGE * float(np.finfo(data.dtype).eps)
    if data.is_model:
        return max(storage, _CANCELLATION * EPS64 * math.sqrt(len(data.shape)))
    return max(storage, math.sqrt(_CANCELLATION * EPS64)) if data.is_sparse else storage


def sharp_squared_residual(data: Searchable, form: Form) -> float:
    """True down to `least_measurable_error`."""
    residual = data.squared_residual(form)
    is_rounding = residual < (32 * least_measurable_error(data)) ** 2 * data.squared_norm
    if is_rounding and data.dtype == np.float32 and not data.is_sparse:
        return data.squared_residual(form.widened())
    return residual


def is_nearer_than(data: Searchable, form: CPForm, squared_residual: float) -> bool:
    """A model that is far off shows by subtraction, which is quicker than a sharp residual."""
    inner = column_sums(data.ops, data.mttkrp(form.factors, 0) * form.factors[0])
    own = float(form.squared_norm(data.ops))
    margin = squared_residual - (data.squared_norm - 2 * float(inner @ form.weights) + own)
    noise = 4 * _CANCELLATION * float(np.finfo(data.dtype).eps) * (data.squared_norm + own)
    return margin > -noise and sharp_squared_residual(data, form) < squared_residual


class Meter:
    """``‖X‖² − 2⟨X, model⟩ + ‖model‖²`` comes free with a sweep, but loses half the digits.

    Once sharpened, the meter makes a pass of its own. `data` may be an orthogonal projection of
    the tensor, whose squared norm is then `whole`.
    """

    def __init__(
        self, data: TensorData, whole: float | None = None, is_rough: bool = False
    ) -> None:
        """`is_rough` if the sweeps' products were rounded to float32."""
        self._data, self._whole = data, data.squared_norm if whole is None else whole
        self._is_projection = whole is not None
        self._is_sharp = data.is_sampled  # whose estimated norm would not bear a subtraction
        self._noise = (
            _CANCELLATION
            * float(np.finfo(np.float32 if is_rough else data.dtype).eps)
            * self._whole
        )

    def sharpen(self) -> bool:
        was_sharp, self._is_sharp = self._is_sharp, True
        return not was_sharp

    def _sharp(self, form: Form, penalty: float) -> Quality:
        data, whole = self._data, self._whole
        residual = sharp_squared_residual(data, form)
        noise = least_measurable_error(data) ** 2 * whole
        if not self._is_projection:
            quality = Quality.of(residual, whole, penalty, noise)
            return quality._replace(is_estimate=True) if data.is_sampled else quality
        # What the projection left out is known only by subtraction, but it never changes.
        outside = whole - data.squared_norm
        residual += outside if outside > self._noise else 0
        quality = Quality.of(residual, whole, penalty, noise)
        return quality._replace(is_estimate=residual < 50 * self._noise)

    def quality(
        self, explained: Callable[[], Array], form: Callable[[], Form], penalty: float = 0.0
    ) -> Quality:
        """`explained` gives ``2⟨X, model⟩ − ‖model‖²``."""
        if self._is_sharp:
            return self._sharp(form(), penalty)
        return Quality.of(self._whole - float(explained()), self._whole, penalty, self._noise)


class EntrySample(NamedTuple):
    """Entries, weighted so that their sums stand for sums over all that is stored.

    After Larsen and Kolda §6.4, with strata that keep the variance low on skewed data. Entries
    that hold more than a sample's share of the squared norm are all included. Other nonzeros of
    a sparse tensor are sampled in proportion to their squares.
    """

    coords: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, data: Searchable, count: int, key: int) -> "EntrySample":
        xp, is_whole = data.ops.xp, data.stored <= count
        floor = 0.0 if is_whole else math.sqrt(data.squared_norm / count)
        large_coords, large = data.large_entries(floor)
        large = large.astype(np.float64)
        if is_whole:
            return cls(large_coords, large, xp.ones(len(large)))
        coords, values = data.sample_entries(count, key, data.squared_norm)
        is_small = xp.flatnonzero(abs(values) <= floor)
        small = values[is_small].astype(np.float64)
        if data.is_sparse:
            share = (data.squared_norm - float(large @ large)) / max(len(small), 1)
            weights = share * reciprocal(data.ops, small * small)
        else:
            weights = xp.full(len(small), data.stored / count)
        return cls(
            xp.concatenate([large_coords, coords.take(is_small, axis=1)], axis=1),
            xp.concatenate([large, small]),
            xp.concatenate([xp.ones(len(large)), weights]),
        )


class StratifiedEstimate:
    """The fit, from one `EntrySample`. The model's norm accounts for a sparse tensor's zeros.

    The standard error is at most about ``FIT_SAMPLES ** -0.5``; differences between similar
    models are far more precise.
    """

    def __init__(self, data: TensorData, key: int) -> None:
        self._data = data
        self.coords, self._values, self._weights = EntrySample.of(data, FIT_SAMPLES, key)

    def squared_residual(self, model_values: Array, model_squared_norm: Array) -> float:
        """From the model's entries at `coords`."""
        if self._data.is_sparse:
            inner = self._weights @ (self._values * model_values)
            return self._data.squared_norm + float(model_squared_norm - 2 * inner)
        return float(self._weights @ (self._values - model_values) ** 2)
