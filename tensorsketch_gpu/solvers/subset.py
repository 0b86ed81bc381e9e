"""A few of a sparse tensor's nonzeros, scaled up to stand for all of them."""

from ..backends import Array
from ..backends.algebra import hadamard
from ..backends.keys import derive
from ..data.base import TensorData
from ..data.sparse import SparseData
from .fit import EntrySample

_CALIBRATIONS = 4


def _emphasis(data: TensorData, sample: EntrySample) -> list[Array]:
    """For each index, about how long its row of a factor will be, under a square root."""
    xp, shares = data.ops.xp, sample.weights * sample.values**2 / data.squared_norm
    return [
        (xp.bincount(column, shares, size) * size + 0.25) ** 0.25
        for column, size in zip(sample.coords, data.shape)
    ]


def importance_subset(data: TensorData, sample: EntrySample, count: int, key: int) -> TensorData:
    """About `count` nonzeros, whose mean over keys is the tensor.

    A nonzero's share in a product with factors is its value times their rows, so its chance
    follows the value and the weight of its slices, which `sample` shows.
    """
    xp, tables = data.ops.xp, _emphasis(data, sample)
    merits = abs(sample.values) * hadamard(t[column] for t, column in zip(tables, sample.coords))
    scale = count / (sample.weights @ merits)
    for _ in range(_CALIBRATIONS):  # no chance is above 1
        scale = scale * count / (sample.weights @ xp.minimum(scale * merits, 1))
    coords, values = data.thinned([tables[0] * scale, *tables[1:]], derive(key, "lots"))
    return SparseData.unordered(data.ops, coords, values, data.shape)
