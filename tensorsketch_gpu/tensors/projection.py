"""Fit the rows of one mode to new data, by the objective that fitted the model."""

import numpy as np

from ..backends import Array, Backend
from ..backends.algebra import gram
from ..data.base import Form
from ..data.source import Source
from ..objectives.objective import Objective


def _ridge_matrix(ops: Backend, form: Form, objective: Objective, mode: int) -> Array | None:
    """A ridge on a CP model's weights, or on its share of them, as one on the rows of a mode."""
    penalty, modes = objective.penalties[mode], range(len(objective.penalties))
    if not penalty.ridge:
        return None
    grams = [gram(ops, form.rows(n)) for n in modes]
    if not hasattr(form, "weights"):
        return penalty.ridge * ops.xp.eye(len(grams[mode]))
    squares = ops.xp.diag(form.design_gram(ops, grams, mode))
    share = 1 / len(modes) if penalty.depends_on_scale else 1
    return penalty.ridge * ops.xp.diag(squares**share)


def projected(form: Form, objective: Objective, source: Source, ops: Backend, mode: int) -> Array:
    ridge = _ridge_matrix(ops, form, objective, mode)
    rows = objective.loss.best_rows(form, source, ops, mode, objective.on_rows(mode, ridge))
    return rows.astype(np.dtype(source.dtype), copy=False)
