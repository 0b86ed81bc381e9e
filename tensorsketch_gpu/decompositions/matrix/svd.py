"""The leading singular triplets of a matrix."""

import dataclasses
import time
from typing import Any

import numpy as np

from ...backends import Backend
from ...backends.keys import Seed, key_from
from ...backends.memory import releasing_memory
from ...data.matrix_source import MatrixSource
from ...intake import checks
from ...intake.arrays import computing
from ...intake.warning import warn
from ...solvers.linear.lanczos import Effort
from ...solvers.linear.skeleton import FIRST_GUESS
from ...tensors.solutions import SVD
from ..planner import take_cheapest
from .matrix_id import take_proper_matrix
from .options import Goal, report_of
from .products import Products
from .svd_routes import ROUTES, NeedsFloat64, SVDJob, Triplets, WholeSVD

METHODS = ("auto", "full")


def _reach(A: Products, goal: Goal, method: str, effort: Effort, key: int) -> tuple[Triplets, int]:
    """Enough triplets for the goal, and how many of them to keep."""
    is_wide = A.shape[0] < A.shape[1]
    job = SVDJob(A.transposed() if is_wide else A, goal.rank or FIRST_GUESS, effort, key)
    while True:
        job.rank = min(job.rank, goal.max_rank)
        found = take_cheapest(ROUTES if method == "auto" else [WholeSVD()], job)
        passing = np.flatnonzero(found.errors(bound=True) <= (goal.tol or 0))
        if goal.rank or len(passing) or job.rank == goal.max_rank:
            break
        job.rank *= 2
    if is_wide:
        found = found._replace(left=found.right.T, right=found.left.T)
    return found, goal.rank or (int(passing[0]) + 1 if len(passing) else goal.max_rank)


def _result(ops: Backend, source: MatrixSource, found: Triplets, count: int, started: float) -> SVD:
    error = found.outside._replace(value=float(found.errors()[count - 1]))
    report = dataclasses.replace(
        report_of(ops, error, found.method, started),
        iterations=found.steps,
        stop_reason="converged" if found.is_converged else "max_iter",
    )
    if not found.is_converged:
        warn("the last singular vectors have not converged; method='full' gives exact ones")
    left, right = (
        part.astype(source.dtype, copy=False)
        for part in (found.left[:, :count], found.right[:count])
    )
    # Libraries differ in their signs, so large entries of each right vector are made positive.
    signs = ops.xp.copysign(1, (right * right * right).sum(axis=1))
    parts = (
        left * signs,
        ops.asarray(found.values[:count].astype(source.dtype)),
        right * signs[:, None],
    )
    left, values, right = map(source.origin.restore, parts)
    return SVD(left, values, right, report)


@releasing_memory
def svd_with_effort(
    A: object,
    rank: int | None,
    effort: Effort,
    rng: Seed,
    tol: float | None = None,
    method: str = "auto",
    backend: str | None = None,
) -> SVD:
    """`truncated_svd`, for the drop-ins that may ask for more work than it would do."""
    source, started, key = take_proper_matrix(A), time.perf_counter(), key_from(rng)
    goal = Goal.checked(rank, tol, None, min(source.shape))
    checks.choice("method", method, METHODS)
    with computing(backend, source.origin) as ops:
        try:
            reached = _reach(Products(ops, A, source), goal, method, effort, key)
        except NeedsFloat64:
            reached = None  # not retried in here, as the exception holds the first try's arrays
        reached = reached or _reach(Products(ops, A, source, np.float64), goal, method, effort, key)
        return _result(ops, source, *reached, started)


def truncated_svd(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    method: str = "auto",
    rng: Seed = None,
    backend: str | None = None,
) -> SVD:
    """The best approximation of low rank, as ``U * s @ Vt``.

    Parameters
    ----------
    A : array_like or sparse matrix
    rank : int, optional
    tol : float, optional
        In place of `rank`, the relative Frobenius error to reach, as for `matrix_id`.
    method : str
        ``"full"`` is LAPACK's SVD. ``"auto"`` takes the Gram matrix of a dense matrix where that
        is quick and safe, and otherwise runs block Lanczos until the triplets' residuals are
        small. Vectors whose singular values lie within about 1% of each other may be mixed.
    rng : int or numpy.random.Generator, optional
    backend : str, optional

    Returns
    -------
    SVD

    Examples
    --------
    >>> U, s, Vt = tsg.truncated_svd(np.diag([5.0, 2.0, 0.001]), tol=0.01)
    >>> s
    array([5., 2.])
    """
    return svd_with_effort(A, rank, Effort(), rng, tol, method, backend)
