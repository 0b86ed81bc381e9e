"""CP decomposition by alternating least squares."""

from collections.abc import Callable, Sequence
from typing import Any

from ...backends import Backend
from ...backends.keys import Seed
from ...backends.memory import require_memory
from ...data.masks import open_counts, open_observed, take_masked
from ...data.source import Source
from ...intake import checks
from ...intake.arrays import computing
from ...sampling import samplers
from ...solvers.family import FactorState
from ...solvers.missing import least_slice_count
from ...tensors.cp import CPTensor, as_cp
from ...tensors.model import form_of
from ...tensors.report import Report
from ..options import Options, checked_init
from ..plan import Planner
from ..tucker.plan import unknowns
from .completion import completion_planner
from .constraints import Constraints
from .degeneracy import warn_if_degenerate
from .family import CPFamily
from .poisson import PoissonPlanner

METHODS = ("auto", "full", *samplers.METHODS, "tucker")
LOSSES = ("squared", "poisson")


def _planner(
    source: Source, ops: Backend, family: CPFamily, options: Options, init: Any
) -> Planner:
    if observed := open_observed(source, ops):
        return completion_planner(observed, source.labelling, family, options, init)
    return Planner(source.open(ops), family, options, init)


def cp_als(
    X: Any,
    rank: int,
    *,
    method: str = "auto",
    samples: int | None = None,
    sketch_size: int | None = None,
    init: Any = "auto",
    restarts: int = 1,
    max_iter: int = 100,
    tol: float = 1e-4,
    mask: Any = None,
    loss: str = "squared",
    nonnegative: bool | Sequence[int | str] = False,
    ridge: float = 0.0,
    fixed_modes: Sequence[int | str] | None = None,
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
        ``"auto"`` takes the quickest way that we know, and before it stops looks in the residual
        for components that it has missed. ``"full"`` is plain ALS.
        ``"product-leverage"`` and ``"hybrid-leverage"`` solve on fibres sampled by each
        factor's own leverage [1]_. ``"exact-leverage"`` and ``"sketched-leverage"`` sample by that
        of the whole design matrix, which holds up at high rank and order. ``"tucker"`` is ALS on
        the core of a sampled Tucker decomposition of the same rank.
    samples : int, optional
        Fibres drawn for each sampled solve; the default grows with the rank.
    sketch_size : int, optional
        Rows of the sketch of ``"sketched-leverage"``.
    init : {"auto", "random", "range-finder"} or a CP model
        A model is continued from, and left unchanged. Its rows are matched to `X` by label, and
        new labels get new rows.
    restarts : int
        Run from this many starts, which share their set-up, and keep the best model and its
        report. A model given as `init` is the first of them.
    max_iter : int
        The most sweeps over all modes, from each start.
    tol : float
        Stop when a sweep gains less fit than this; for sampled methods, when three epochs of
        five sweeps each do. Where the error or the fit is below 0.1, `tol` shrinks in proportion
        to it. 0 runs all `max_iter` sweeps.
    mask : array_like or {"finite", "stored"}, optional
        Fit only the observed entries: where an array that broadcasts to `X` is true, where `X` is
        finite, or those that a sparse `X` stores. A NumPy masked array brings its own. The fit is
        then over those, and `model.at` predicts the others.
    loss : {"squared", "poisson"}
        ``"poisson"`` finds the non-negative model under which counts are likeliest [2]_, and
        reports its deviance. `tol` then applies to that, as a share of the total count.
    nonnegative : bool or sequence of int or str
        Keep every factor, or those of these modes, non-negative.
    ridge : float
        Adds this times the sum of the squared weights to the squared residual, which stops
        components from growing large and cancelling each other.
    fixed_modes : sequence of int or str, optional
        Modes whose factors in `init` are kept. They come back unchanged, so the components keep
        their order.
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

    Warns
    -----
    UserWarning
        If components cancel each other, so that they mean nothing one by one.

    Raises
    ------
    Interrupted
        On Ctrl-C; see `interrupted_model`.

    References
    ----------
    .. [1] Larsen and Kolda, "Practical leverage-based sampling for low-rank tensor
       decomposition", 2022.
    .. [2] Chi and Kolda, "On tensors, sparsity, and nonnegative factorizations", 2012.

    Examples
    --------
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2.0], [3.0, 4.0], [1.0, 0.0, 2.0])
    >>> weights, factors = tsg.cp_als(X, 1, rng=0)
    >>> weights.round(6), factors[1].round(6).T
    (array([25.]), array([[0.6, 0.8]]))
    """
    source, is_poisson = take_masked(X, mask), checks.choice("loss", loss, LOSSES) == "poisson"
    rank = checks.integer("rank", rank)
    options = Options(
        method, samples, sketch_size, max_iter, tol, callback, progress, rng, backend, restarts
    )
    options, init = options.checked(METHODS, rank), checked_init(init, as_cp, source, rank)
    options.warn_of_unused()
    if is_poisson or source.observe:
        options.require_exact("loss='poisson'" if is_poisson else "a mask")
    constraints = Constraints.checked(
        is_poisson or nonnegative, ridge, fixed_modes, source, method, init
    )
    if is_poisson and constraints.ridge:
        raise ValueError("ridge is a penalty on the squared loss; leave it out for loss='poisson'")
    if method == "tucker":
        options.checked(METHODS, unknowns([min(rank, size) for size in source.shape]))
    with computing(backend, source.origin) as ops, ops.own_threads():
        controls = options.controls(ops, "cp_als")
        needed = 8 * rank * (5 * sum(source.shape) + (len(source.shape) + 6) * rank)
        require_memory(ops, needed, f"rank {rank} on shape {source.shape}", "lower the rank")
        # The mode that is solved for first needs no start, and a long mode's is the dearest.
        first_mode = source.shape.index(max(source.shape)) if method == "auto" else 0
        family = CPFamily(ops, len(source.shape), rank, constraints, first_mode)
        given = form_of(init, ops, source.dtype) if constraints.fixed else None

        def export(state: FactorState, report: Report) -> CPTensor:
            form = family.result_of(state, given)
            if report.stop_reason in ("converged", "max_iter"):
                warn_if_degenerate(ops, form)
            return CPTensor._from_form(form, source.origin, source.labelling, report)

        if is_poisson:
            data, observed = open_counts(source, ops)
            if observed:
                least_slice_count(observed, source.labelling)
            return PoissonPlanner(data, observed, family, options, init).run(controls, export)
        return _planner(source, ops, family, options, init).run(controls, export)
