"""Whether a model can be trusted, and where it fails."""

from typing import Any

import numpy as np

from ..backends import Array
from ..backends.algebra import gram, solve_normal
from ..backends.memory import require_memory
from ..data.masks import take_aligned
from ..data.source import Source
from ..intake import checks
from ..intake.arrays import common_origin, computing
from ..intake.labels import labelling_of
from .cp import as_cp
from .model import Model, form_of, origin_of
from .models import as_model


def _source_for(model: Model, X: Any) -> Source:
    source = take_aligned(X, None, labelling_of(model), model.shape)
    if source.observe:
        raise ValueError("X has masked entries; fill them in from the model first")
    if source.shape != model.shape:
        raise ValueError(f"the model has shape {model.shape}, but X has shape {source.shape}")
    return source


def core_consistency(model: Any, X: Any, *, backend: str | None = None) -> float:
    """Bro and Kiers's diagnostic, in percent: how diagonal the factors' best core is.

    Near 100, the components do not interact and the rank is not too high. Below about 50, or
    negative, they fit noise or something that is not a sum of outer products.

    Parameters
    ----------
    model : CPTensor
    X : array_like or SparseTensor
    backend : str, optional

    Examples
    --------
    >>> model = tsg.CPTensor([3.0, 4.0], [np.eye(5, 2)] * 3)
    >>> round(tsg.core_consistency(model, model.to_dense()), 6)
    100.0
    """
    model = as_cp(model, "model")
    source, rank, order = _source_for(model, X), model.rank, len(model.shape)
    with computing(backend, common_origin([source.origin, origin_of(model)])) as ops:
        needed = 16 * rank ** (order - 1) * (model.shape[0] + rank)
        require_memory(ops, needed, f"a core of rank {rank} and order {order}", "lower the rank")
        form = form_of(model, ops, np.float64).normalised(ops)
        # The weights are shared evenly, so that the result does not depend on the modes' order.
        scaled = [factor * form.weights ** (1 / order) for factor in form.factors]
        duals = [solve_normal(ops, gram(ops, factor), factor) for factor in scaled]
        core = duals[0].T @ source.open(ops, np.dtype(np.float64)).ttm_chain(duals, 0)
        core = ops.to_host(core).reshape((rank,) * order).copy()
    core[(np.arange(rank),) * order] -= 1
    return float(100 * (1 - (core**2).sum() / rank))


def slice_errors(model: Any, X: Any, mode: int | str, *, backend: str | None = None) -> Array:
    """The squared residual of each slice along a mode, without forming the model.

    Parameters
    ----------
    model : CPTensor, TuckerTensor or TensorRing
    X : array_like or SparseTensor
    mode : int or str
    backend : str, optional

    Returns
    -------
    float64 array, in the order of the model's labels

    Examples
    --------
    >>> tsg.slice_errors(tsg.CPTensor([1.0], [np.ones((2, 1))] * 2), [[1, 1], [1, 4]], 0)
    array([0., 9.])
    """
    model = as_model(model, "model")
    mode = checks.mode_number("mode", mode, len(model.shape), model.mode_names)
    source = _source_for(model, X)
    with computing(backend, origin := common_origin([source.origin, origin_of(model)])) as ops:
        form, data = form_of(model, ops, np.float64), source.open(ops, np.dtype(np.float64))
        (design, product), rows = form.normal_equations(data, mode), form.rows(mode)
        errors = data.slice_squares(mode) + ((rows @ design - 2 * product) * rows).sum(axis=1)
        return origin.restore(ops.xp.maximum(errors, 0))
