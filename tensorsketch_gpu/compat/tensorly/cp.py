"""TensorLy's CP functions, by `cp_als`."""

from typing import Any

import tensorly
from tensorly.cp_tensor import CPTensor, validate_cp_rank

from ...decompositions.cp import cp_als
from ...intake import checks
from ...objectives.penalties import Ridge
from .handover import drop_in, leave, mask_options, named_start, run_options, with_errors


def _start(a: Any, fixed: set[int]) -> Any:
    """A free mode may have a new length, as it is solved for."""
    if isinstance(a.init, str):
        return named_start(a.init)
    if hasattr(a.init, "factor_matrices"):  # pyttb's
        return a.init
    is_factors = all(getattr(part, "ndim", 0) == 2 for part in a.init)
    weights, factors = (None, a.init) if is_factors else a.init
    return weights, [
        f
        if n in fixed or len(f) == size
        else tensorly.ones((size, f.shape[1]), **tensorly.context(f))
        for n, (f, size) in enumerate(zip(factors, a.tensor.shape, strict=True))
    ]


def _run(a: Any, **options: Any) -> Any:
    order = len(a.tensor.shape)
    fixed = {mode % order for mode in getattr(a, "fixed_modes", None) or ()}
    leave(fixed_modes=len(fixed) == order or (fixed and isinstance(a.init, str)))

    def convert(model: Any) -> Any:
        weights, factors = model
        if getattr(a, "normalize_factors", False):
            return tensorly.cp_normalize(CPTensor((weights, factors)))
        free = max(set(range(order)) - fixed)
        factors[free] = factors[free] * weights
        return CPTensor((weights * 0 + 1, factors))

    options = run_options(a, convert) | {"init": _start(a, fixed), "fixed_modes": fixed} | options
    model = cp_als(a.tensor, validate_cp_rank(a.tensor.shape, a.rank), **options)
    return with_errors(convert(model), model, getattr(a, "return_errors", False))


@drop_in
def parafac(a: Any) -> Any:
    """`tensorly.decomposition.parafac`. Its steps are lengthened whatever `linesearch` says."""
    is_masked = a.mask is not None
    leave(orthogonalise=a.orthogonalise, sparsity=a.sparsity, l2_reg=a.l2_reg and is_masked)
    # With no sweeps, the start is all there is; under a mask, it is filled in so many times.
    sweeps = a.n_iter_max or is_masked * a.svd_mask_repeats
    ridge = Ridge(checks.non_negative("l2_reg", a.l2_reg)) if a.l2_reg else 0.0
    return _run(a, ridge=ridge, max_iter=sweeps, **mask_options(a.mask))


@drop_in
def non_negative_parafac(a: Any) -> Any:
    """`tensorly.decomposition.non_negative_parafac`, by HALS."""
    return _run(a, nonnegative=True, **mask_options(a.mask))


@drop_in
def non_negative_parafac_hals(a: Any) -> Any:
    """`tensorly.decomposition.non_negative_parafac_hals`."""
    penalties = a.sparsity_coefficients
    leave(
        sparsity_coefficients=any(penalties) if isinstance(penalties, list) else penalties,
        exact=a.exact,
    )
    return _run(a, nonnegative=True if a.nn_modes == "all" else a.nn_modes or ())


@drop_in
def randomised_parafac(a: Any) -> Any:
    """`tensorly.decomposition.randomised_parafac`, by ``method="product-leverage"``.

    It stagnates after 15 sweeps, and takes its fit from a sample only where that saves time.
    """
    leave(
        sampling=a.sampling != "leverage",
        max_stagnation=a.max_stagnation > 20 or not a.max_stagnation,
    )
    checks.integer("n_samples", a.n_samples, validate_cp_rank(a.tensor.shape, a.rank))
    checks.integer("n_samples_fit", a.n_samples_fit)
    return _run(a, method="product-leverage", samples=a.n_samples)
