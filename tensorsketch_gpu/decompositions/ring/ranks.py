"""Choose a train's ranks to meet an error: double them until it is met, then round the train."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...backends import Array, resolve
from ...data.base import TensorData
from ...data.observed import Observed
from ...solvers.als.fit import least_measurable_error
from ...tensors.model import form_of
from ...tensors.ring import TensorRing
from ..max_error import squared_scale
from .gauge import right_orthogonal

_FIRST_RANK = 4  # which is doubled; a lower one would cost about as much to try


def _rounded(cores: Sequence[Array], allowance: float) -> list[Array]:
    """Oseledets's rounding, which drops at most `allowance` of the sum of squares."""
    cores = right_orthogonal(resolve("numpy"), cores)
    for mode in range(len(cores) - 1):
        left, values, right = np.linalg.svd(cores[mode].reshape(-1, cores[mode].shape[2]), False)
        tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0)
        rank = max(int(np.argmax(tails <= allowance / (len(cores) - 1 - mode))), 1)
        allowance -= tails[rank]
        cores[mode] = left[:, :rank].reshape(*cores[mode].shape[:2], rank)
        cores[mode + 1] = (values[:rank, None] * right[:rank]) @ cores[mode + 1]
    return cores


def train_within(
    data: TensorData,
    observed: Observed | None,
    max_error: float,
    fit: Callable[[tuple[int, ...]], TensorRing],
) -> TensorRing:
    """A start of small ranks whose error is at most `max_error`, or is rounding."""
    shape, floor, rank = data.shape, least_measurable_error(data), _FIRST_RANK
    limits = [min(math.prod(shape[:n]), math.prod(shape[n:])) for n in range(len(shape))]
    while True:
        model = fit(tuple(min(rank, limit) for limit in limits))
        error = model.report.error if model.report else math.inf
        if error <= max(max_error, 8 * floor) or rank >= max(limits):
            break
        rank *= 2
        if data.is_sparse and rank**2 * sum(shape) > max(8 * data.stored, 2**20):
            raise ValueError(
                f"rank {rank // 2} leaves an error of {error:.3f}, and a higher one would be far "
                "larger than the tensor; allow a larger max_error"
            )
    # What rounding drops is nearly orthogonal to the residual, so their squares add.
    allowance = (
        0.9 * max(max_error**2 - error**2 - floor**2, floor**2) * squared_scale(data, observed)
    )
    cores = _rounded(form_of(model, resolve("numpy"), np.float64).slices, allowance)
    return TensorRing([core.transpose(1, 0, 2) for core in cores])
