"""CP decomposition by alternating least squares."""

from collections.abc import Callable
from typing import Any, cast

from ..backends.keys import Seed, key_from
from ..backends.memory import require_memory
from ..sampling import khatri_rao
from ..solvers.als import run_als
from ..tensors import checks
from ..tensors.cp import CPTensor, as_cp
from ..tensors.intake import computing
from ..tensors.model import form_of
from ..tensors.report import Report
from ..tensors.source import take_tensor
from .cp_methods import CPState, ExactCP
from .cp_plan import CPPlanner
from .options import checked_init, checked_rows, controls_for

METHODS = ("auto", "full", *khatri_rao.METHODS)


def cp_als(
    X: Any,
    rank: int,
    *,
    method: str = "auto",
    samples: int | None = None,
    sketch_size: int | None = None,
    init: Any = "auto",
    max_iter: int = 100,
    tol: float = 1e-4,
    callback: Callable[[CPTensor], object] | None = None,
    progress: bool | None = None,
    rng: Seed = None,
    backend: str | None = None,
) -> CPTensor:
    """Approximate a tensor by a sum of `rank` outer products.

    Parameters
    ----------
    X : array_like or SparseTensor
        Of order 2 or more.
    rank : int
    method : str
        ``"auto"`` takes the quickest way to the accuracy of ``"full"``, which is exact ALS.
        ``"product-leverage"`` and ``"hybrid-leverage"`` solve on sampled fibres [1]_.
    samples : int, optional
        Fibres drawn for each sampled solve; the default grows with the rank.
    init : {"auto", "random", "range-finder"} or a CP model
        A model is continued from, and left unchanged.
    max_iter : int
        The most sweeps over all modes.
    tol : float
        Stop when a sweep gains less fit than this; for sampled methods, when three epochs of
        five sweeps each do. 0 runs all `max_iter` sweeps.
    callback : callable, optional
        Called with the best model so far whenever the fit is measured. Returning a true value,
        or raising StopIteration, ends the run.
    progress : bool, optional
        By default, a long run shows a bar in a terminal or notebook.
    rng : int or numpy.random.Generator, optional
    backend : {"auto", "cuda", "numba", "numpy"}, optional
        By default, where `X` lies.

    Returns
    -------
    CPTensor
        The best model seen, with unit columns, descending weights and a `report`.

    Raises
    ------
    Interrupted
        On Ctrl-C; see `interrupted_model`.

    References
    ----------
    .. [1] Larsen and Kolda, "Practical leverage-based sampling for low-rank tensor
       decomposition", 2022.

    Examples
    --------
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2.0], [3.0, 4.0], [1.0, 0.0, 2.0])
    >>> weights, factors = tsg.cp_als(X, 1, rng=0)
    >>> weights.round(6), factors[1].round(6).T
    (array([25.]), array([[0.6, 0.8]]))
    """
    source = take_tensor(X)
    rank = checks.integer("rank", rank)
    checks.choice("method", method, METHODS)
    samples = checked_rows("samples", samples, rank)
    sketch_size = checked_rows("sketch_size", sketch_size, rank)
    init = checked_init(init, as_cp, source.shape, rank)
    key = key_from(rng)
    with computing(backend, source.origin) as ops, ops.own_threads():
        controls = controls_for(ops, "cp_als", max_iter, tol, callback, progress)
        needed = 8 * rank * (5 * sum(source.shape) + (len(source.shape) + 6) * rank)
        require_memory(ops, needed, f"rank {rank} on shape {source.shape}", "lower the rank")
        planner = CPPlanner(source.open(ops), rank, samples, sketch_size, key)
        is_fresh = isinstance(init, str)
        stages = planner.stages(method, controls.max_iter, is_fresh)
        if is_fresh:
            start = planner.start(init, cast(ExactCP, stages[0].method))
        else:
            start = CPState.of(ops, form_of(init, ops, source.dtype))

        def export(state: CPState, report: Report) -> CPTensor:
            form = state.form.normalised(ops)
            return CPTensor._from_form(form, source.origin, source.labelling, report)

        return run_als(stages, start, controls, export, start_competes=not is_fresh)
