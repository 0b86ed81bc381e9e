"""How far the components of a CP model have moved."""

import numpy as np

from ...backends import Backend
from ...backends.algebra import hadamard
from ...backends.moving import moved
from ...solvers.als.stages import Movement
from ...solvers.methods.factors import FactorState
from .degeneracy import cancelling

_FADED = 1e-6  # a component with less than this share of the largest weight means nothing


def movement(ops: Backend, before: FactorState, after: FactorState) -> Movement:
    """The mean change of a component, as a share of its norm. It bounds the loss of match."""
    before, after = moved(ops, (before, after))
    xp, turns = ops.xp, 0 * after.weights
    for (old, _), (new, _) in zip(before.factors, after.factors):
        change = new - xp.copysign(1, xp.einsum("ir,ir->r", old, new)) * old
        turns += xp.einsum("ir,ir->r", change, change)
    cosines = hadamard(factor.gram for factor in after.factors)
    turns, cosines, old, new = ops.all_to_host([turns, cosines, before.weights, after.weights])
    larger = np.maximum(np.maximum(old, new), 1e-300)
    distances = np.sqrt(turns + ((new - old) / larger) ** 2)[larger > _FADED * larger.max()]
    group = cancelling(cosines * new[:, None] * new) if len(after.factors) > 2 else []
    is_diverging = bool(group) and new[group].sum() > old[group].sum()
    return Movement(float(distances.mean()), is_diverging)
