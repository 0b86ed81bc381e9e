"""The MTTKRP of a tensor's entries over a CP model's, as the Poisson loss needs it."""

from collections.abc import Sequence

from ..protocol import Array, Backend


def ratio_mttkrp(
    ops: Backend,
    coords: Array,
    values: Array,
    model: Sequence[Array],
    mode: int,
    least: float,
) -> Array:
    weights, *factors = model
    ratios = values / ops.xp.maximum(ops.cp_values(weights, factors, coords), least)
    return ops.coords_mttkrp(coords, ratios.astype(values.dtype, copy=False), factors, mode)
