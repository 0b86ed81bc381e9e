"""The Poisson loss of a CP model, in time that follows the nonzeros."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..backends import Array, Backend, home_of
from ..backends.algebra import column_sums, hadamard, reciprocal, without
from ..data.base import Form, SparseKind
from ..data.masked import Masked
from ..data.misfits import Misfit, model_alone
from ..data.observed import Observed
from ..data.source import Source
from .loss import Evidence, Loss

_LEAST_RATE = 1e-30  # of a model, where a count was seen
_MOST_STEPS = 500  # of the multiplicative update, which converges linearly


def _ratio(counts: Array, rates: Array) -> Array:
    return counts / home_of(rates).xp.maximum(rates, _LEAST_RATE)


def _loss_per_count(counts: Array, rates: Array) -> Array:
    """Half of it, and without the rates themselves, whose sum needs no pass over the data."""
    return home_of(rates).xp.log(_ratio(counts, rates) + (counts == 0)) - 1


def exposure(factors: Sequence[Array], observed: Observed | None, mode: int) -> Array:
    """The sum of the other factors' products, over each slice's observed entries."""
    wide = [factor.astype(np.float64, copy=False) for factor in factors]
    if observed:
        return observed.pattern_mttkrp(wide, mode)
    return hadamard(column_sums(home_of(factor), factor) for factor in without(wide, mode))


class Poisson(Loss):
    """The deviance, ``2 * sum(W * (X * log(X / M) - X + M))``."""

    name = "poisson"
    lower_bound = 0.0
    derivative = Misfit(_ratio)

    def open(self, source: Source, ops: Backend) -> Evidence:
        """The data is always sparse, as a zero only adds its rate."""
        source.require_entries("loss='poisson'")
        data, observed = source.to_revalue().open_observed(ops)
        if not isinstance(data, SparseKind):
            dense = cast(Masked, observed or Masked(ops, source.array, source.dtype))
            data = dense.as_stored(with_zeros=False).values
        coords, values = data.negative_entries()
        if len(values):
            raise ValueError(
                f"loss='poisson' is for counts, but X holds {float(values[0]):g} at position "
                f"{tuple(ops.to_host(coords[:, 0]).tolist())}; use loss='squared'"
            )
        return Evidence(data, None if observed and observed.is_whole else observed)

    def value_and_inner(self, evidence: Evidence, form: Form) -> tuple[float, Array]:
        """With the inner product of the data and the model, which the same pass gives."""
        data = cast(SparseKind, evidence.data)
        weights, *factors = form.arrays
        of_counts, inner = data.inner_products(form, [_loss_per_count, model_alone])
        masses = column_sums(data.ops, exposure(factors, evidence.observed, 0) * factors[0])
        return max(2 * float(of_counts + masses @ weights), 0.0), inner

    def value(self, evidence: Evidence, form: Form) -> float:
        return self.value_and_inner(evidence, form)[0]

    def best_rows(self, form: Form, source: Source, ops: Backend, mode: int) -> Array:
        data, observed = self.open(source, ops)
        assert isinstance(data, SparseKind)
        weights, precision = form.arrays[0], float(np.finfo(data.dtype).eps) ** 0.6
        rows = ops.xp.ones((data.shape[mode], len(weights)), data.dtype)
        factors = form.with_features(rows, mode).arrays[1:]
        scale = reciprocal(ops, exposure(factors, observed, mode)).astype(data.dtype) * (
            weights > 0
        )
        for _ in range(_MOST_STEPS):
            ratios = data.misfit(form.with_features(rows, mode), self.derivative)
            rows, before = rows * ratios.mttkrp(factors, mode) * scale, rows
            if bool(abs(rows - before).max() <= precision * abs(rows).max()):
                break
        return rows
