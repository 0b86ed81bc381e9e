"""Check the options that all alternating decompositions share."""

import math
import time
from collections.abc import Callable
from typing import Any

from ..backends import Backend
from ..backends.algebra import without
from ..solvers.als import Controls
from ..tensors import checks
from ..tensors.data.base import TensorData
from ..tensors.model import Model

INITS = ("auto", "random", "range-finder")


def controls_for(
    ops: Backend, title: str, max_iter: Any, tol: Any, callback: Any, progress: Any
) -> Controls:
    """The checked options; the run's clock starts here."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the model so far, not {callback!r}")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    max_iter, tol = checks.integer("max_iter", max_iter, 0), checks.non_negative("tol", tol)
    return Controls(title, ops.name, max_iter, tol, callback, progress, time.perf_counter())


def checked_init(
    init: Any, convert: Callable[[Any, str], Model], shape: tuple[int, ...], rank: Any
) -> Any:
    """One of `INITS`, or a model of the right shape and rank."""
    if isinstance(init, str):
        return checks.choice("init, if not a model,", init, INITS)
    model = convert(init, "init")
    if model.shape != shape or model.rank != rank:
        raise ValueError(
            f"init has shape {model.shape} and rank {model.rank}, but shape {shape} and "
            f"rank {rank} are needed"
        )
    return model


def checked_rows(name: str, value: Any, unknowns: int) -> int | None:
    """A number of samples or sketch rows that is enough to determine `unknowns`."""
    rows = checks.optional_integer(name, value)
    if rows is not None and rows < unknowns:
        raise ValueError(
            f"{name}={rows} is fewer than the {unknowns} unknowns of each least-squares problem; "
            f"use at least {unknowns}, or leave {name} out"
        )
    return rows


def default_samples(data: TensorData, unknowns: int) -> int:
    """Rows for each solve.

    s rows add about unknowns / s to the squared residual. A sparse tensor needs many more, as
    most of its fibres are empty.
    """
    wanted = max(2**16, 1024 * unknowns) if data.is_sparse else max(2**11, 100 * unknowns)
    rows = max(math.prod(without(data.shape, mode)) for mode in range(len(data.shape)))
    return min(wanted, max(16 * rows, 100 * unknowns))
