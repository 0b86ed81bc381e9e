"""Tucker decomposition by alternating least squares."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ...backends.keys import Seed, derive
from ...data.masks import take_masked
from ...intake import checks
from ...intake.arrays import computing
from ...solvers.als import run_als
from ...tensors.model import form_of
from ...tensors.report import Report
from ...tensors.tucker import TuckerTensor, as_tucker
from ..max_error import checked_max_error, warn_if_missed
from ..options import Options, checked_init, open_masked
from .methods import TuckerState
from .plan import NonnegativePlanner, TuckerPlanner, require_room, unknowns
from .ranks import model_within

METHODS = ("auto", "full", "exact-leverage", "top-leverage", "tensorsketch")


def _ranks(rank: Any, shape: Sequence[int]) -> tuple[int, ...]:
    is_one = not isinstance(rank, Iterable) or getattr(rank, "ndim", 1) == 0
    ranks = [rank] * len(shape) if is_one else list(rank)
    if len(ranks) != len(shape):
        raise ValueError(
            f"rank must be one integer, or one for each of {len(shape)} modes, not {rank}"
        )
    return tuple(
        checks.integer(f"the rank of mode {n}", r, 1, shape[n]) for n, r in enumerate(ranks)
    )


def tucker_als(
    X: Any,
    rank: int | Sequence[int] | None = None,
    *,
    max_error: float | None = None,
    method: str = "auto",
    samples: int | None = None,
    sketch_size: int | None = None,
    init: Any = "auto",
    restarts: int = 1,
    max_iter: int = 100,
    tol: float = 1e-4,
    mask: Any = None,
    nonnegative: bool = False,
    callback: Callable[[TuckerTensor], object] | None = None,
    progress: bool | None = None,
    rng: Seed = None,
    backend: str | None = None,
) -> TuckerTensor:
    """Approximate a tensor by a small core times an orthonormal factor along each mode.

    Parameters
    ----------
    X : array_like or SparseTensor
    rank : int or sequence of int, optional
        The shape of the core; each at most the size of its mode.
    max_error : float, optional
        In place of `rank`: choose small ranks whose relative error is at most this. If
        rounding stands in the way, a warning says so.
    method : str
        ``"auto"`` takes the quickest way that we know, and looks in the residual for what it has
        missed. ``"full"`` is HOOI.
        ``"exact-leverage"``, ``"top-leverage"`` and ``"tensorsketch"`` solve on fibres drawn by
        leverage, on those of highest leverage, and on a TensorSketch [1]_.
    samples, sketch_size : int, optional
        The rows of each sketched solve, of a leverage method and of ``"tensorsketch"``; either
        stands in for the other.
    nonnegative : bool
        Keep the core and factors non-negative. The factors are then not orthonormal.
    init, restarts, max_iter, tol, mask, callback, progress, rng, backend
        As for `cp_als`.

    Returns
    -------
    TuckerTensor
        The columns of each factor are orthonormal, and in descending order of importance.

    References
    ----------
    .. [1] Ma and Solomonik, "Fast and accurate randomized algorithms for low-rank tensor
       decompositions", 2021.

    Examples
    --------
    >>> X = np.arange(120.0).reshape(4, 5, 6)
    >>> tsg.tucker_als(X, max_error=1e-6, rng=0)
    TuckerTensor(shape=(4, 5, 6), rank=(2, 2, 2), fit=1.0000)
    """
    source, max_error = take_masked(X, mask), checked_max_error(rank, max_error, init)
    ranks = (1,) if max_error else _ranks(rank, source.shape)
    options = Options(
        method, samples, sketch_size, max_iter, tol, callback, progress, rng, backend, restarts
    )
    options, init = (
        options.checked(METHODS, unknowns(ranks)),
        checked_init(init, as_tucker, source, ranks),
    )
    options.warn_of_unused(takes_either=True)
    if nonnegative not in (True, False):
        raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
    if nonnegative:
        options.require_exact("nonnegative")
    if max_error and (source.observe or nonnegative):
        raise ValueError("max_error cannot choose ranks under a mask or nonnegative; give a rank")
    key = options.key()
    with computing(backend, source.origin) as ops, ops.own_threads():
        controls = options.controls(ops, "tucker_als")
        require_room(ops, source.shape, ranks, "lower the rank")
        observed = open_masked(source, ops, options)
        data = observed.filled_with_mean() if observed else source.open(ops)
        if max_error:
            init = model_within(data, max_error, derive(key, "ranks"))
            ranks = init.core.shape
            options = options.checked(METHODS, unknowns(ranks))
        elif not isinstance(init, str):
            form = form_of(init, ops, source.dtype)
            init = (
                TuckerState(form.core, tuple(form.factors))
                if nonnegative
                else TuckerState.of(ops, form)
            )

        def export(state: TuckerState, report: Report) -> TuckerTensor:
            form = (state if nonnegative else state.rotated(ops)).form
            return TuckerTensor._from_form(form, source.origin, source.labelling, report)

        planner = (NonnegativePlanner if nonnegative else TuckerPlanner)(
            data, ranks, options, init, key, observed
        )
        model = run_als(map(planner.attempt, range(options.attempts)), controls, export)
        if max_error:
            warn_if_missed(model.report, max_error, data)
        return model
