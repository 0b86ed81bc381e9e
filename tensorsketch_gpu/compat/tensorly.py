"""TensorLy's decompositions under its own signatures and return types; TensorLy must be installed.

Results are as accurate as TensorLy's but not equal to them, since starts and draws differ. An
option that we lack raises NotImplementedError unless it is at its default. Callbacks and errors
come once per measured fit, which for a sampled method is every fifth sweep.

Examples
--------
>>> weights, factors = parafac(np.arange(24.0).reshape(2, 3, 4), 2, random_state=0)
>>> [factor.shape for factor in factors]
[(2, 2), (3, 2), (4, 2)]
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.tr_tensor import TRTensor, validate_tr_rank
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from ..decompositions import cp, ring
from ..decompositions.tucker.driver import tucker_als
from ..intake import checks

__all__ = ["parafac", "randomised_parafac", "tensor_ring_als", "tensor_ring_als_sampled", "tucker"]


def _refuse(**options: tuple[Any, Any]) -> None:
    """Each option is given as (value, default)."""
    for name, (value, default) in options.items():
        if not (value is default or (np.isscalar(value) and value == default)):
            raise NotImplementedError(
                f"{name} is not supported; leave it at {default!r}, or call TensorLy's own function"
            )


def _options(
    n_iter_max: int,
    tol: Any,
    random_state: Any,
    verbose: Any,
    callback: Any = None,
    convert: Any = None,
) -> dict[str, Any]:
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    options = {
        "max_iter": n_iter_max,
        "tol": tol or 0,
        "rng": random_state,
        "progress": bool(verbose),
    }
    if callback is not None:
        options["callback"] = lambda model: callback(convert(model), model.report.error)
    return options


def _init(init: Any) -> Any:
    if not isinstance(init, str):
        return init
    return {"svd": "range-finder", "random": "random"}[
        checks.choice("init", init, ("svd", "random"))
    ]


def _cp_converter(normalize: bool, fixed: Any = ()) -> Callable[[Any], Any]:
    def convert(model: Any) -> Any:
        weights, factors = model
        if normalize:
            return tensorly.cp_normalize(CPTensor((weights, factors)))
        free = max(set(range(len(factors))) - {mode % len(factors) for mode in fixed})
        factors[free] = factors[free] * weights
        return CPTensor((weights * 0 + 1, factors))

    return convert


def _with_errors(result: Any, model: Any, return_errors: bool) -> Any:
    return (result, [1 - fit for fit in model.report.history]) if return_errors else result


def parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: str = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: Any = False,
    tol: Any = 1e-8,
    random_state: Any = None,
    verbose: Any = 0,
    return_errors: bool = False,
    sparsity: Any = None,
    l2_reg: float = 0,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = False,
    callback: Any = None,
) -> Any:
    """`tensorly.decomposition.parafac`, by `tensorsketch_gpu.cp_als`."""
    _refuse(
        svd=(svd, "truncated_svd"),
        orthogonalise=(orthogonalise, False),
        sparsity=(sparsity, None),
        l2_reg=(l2_reg, 0),
        mask=(mask, None),
        cvg_criterion=(cvg_criterion, "abs_rec_error"),
        svd_mask_repeats=(svd_mask_repeats, 5),
        linesearch=(linesearch, False),
    )
    convert = _cp_converter(normalize_factors, fixed_modes or ())
    options = _options(n_iter_max, tol, random_state, verbose, callback, convert)
    rank = validate_cp_rank(tensor.shape, rank)
    model = cp.cp_als(tensor, rank, init=_init(init), fixed_modes=fixed_modes, **options)
    return _with_errors(convert(model), model, return_errors)


def randomised_parafac(
    tensor: Any,
    rank: Any,
    n_samples: int,
    n_iter_max: int = 100,
    init: Any = "random",
    svd: str = "truncated_svd",
    tol: Any = 1e-8,
    max_stagnation: int = 20,
    random_state: Any = None,
    verbose: Any = 0,
    callback: Any = None,
    sampling: str = "leverage",
    n_samples_fit: int = 16384,
) -> Any:
    """`tensorly.decomposition.randomised_parafac`, by ``method="product-leverage"``."""
    _refuse(
        svd=(svd, "truncated_svd"),
        max_stagnation=(max_stagnation, 20),
        sampling=(sampling, "leverage"),
        n_samples_fit=(n_samples_fit, 16384),
    )
    convert, rank = _cp_converter(normalize=False), validate_cp_rank(tensor.shape, rank)
    options = _options(n_iter_max, tol, random_state, verbose, callback, convert)
    options |= {"method": "product-leverage", "samples": n_samples, "init": _init(init)}
    return convert(cp.cp_als(tensor, rank, **options))


def tucker(
    tensor: Any,
    rank: Any,
    fixed_factors: Any = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    return_errors: bool = False,
    svd: str = "truncated_svd",
    tol: Any = 1e-4,
    random_state: Any = None,
    mask: Any = None,
    verbose: Any = False,
) -> Any:
    """`tensorly.decomposition.tucker`, by `tensorsketch_gpu.tucker_als`."""
    _refuse(
        fixed_factors=(fixed_factors or None, None), svd=(svd, "truncated_svd"), mask=(mask, None)
    )
    ranks = list(validate_tucker_rank(tensor.shape, rank))
    if (
        len(ranks) == len(tensor.shape)
        and (allowed := list(map(min, ranks, tensor.shape))) != ranks
    ):
        warnings.warn(f"rank {ranks} exceeds the shape; using {allowed}", stacklevel=2)
        ranks = allowed
    model = tucker_als(
        tensor, ranks, init=_init(init), **_options(n_iter_max, tol, random_state, verbose)
    )
    return _with_errors(TuckerTensor(tuple(model)), model, return_errors)


def _ring(model: Any) -> Any:
    return TRTensor(model.cores)


def tensor_ring_als(
    tensor: Any,
    rank: Any,
    ls_solve: str = "lstsq",
    n_iter_max: int = 100,
    tol: Any = 1e-6,
    random_state: Any = None,
    verbose: Any = False,
    callback: Any = None,
) -> Any:
    """`tensorly.decomposition.tensor_ring_als`, by `tensorsketch_gpu.tensor_ring_als`.

    Both values of `ls_solve` ask for the least-squares solution, which is what they get.
    """
    checks.choice("ls_solve", ls_solve, ("lstsq", "normal_eq"))
    options = _options(n_iter_max, tol, random_state, verbose, callback, _ring)
    return _ring(ring.tensor_ring_als(tensor, validate_tr_rank(tensor.shape, rank), **options))


def tensor_ring_als_sampled(
    tensor: Any,
    rank: Any,
    n_samples: Any,
    n_iter_max: int = 100,
    tol: Any = 1e-6,
    uniform_sampling: bool = False,
    randomized_error: bool = False,
    random_state: Any = None,
    verbose: Any = False,
    callback: Any = None,
) -> Any:
    """`tensorly.decomposition.tensor_ring_als_sampled`, by ``method="product-leverage"``."""
    _refuse(uniform_sampling=(uniform_sampling, False), randomized_error=(randomized_error, False))
    counts = set(np.atleast_1d(n_samples).tolist())
    if len(counts) != 1:
        raise NotImplementedError("n_samples that differ between modes are not supported; give one")
    options = _options(n_iter_max, tol, random_state, verbose, callback, _ring)
    options |= {"method": "product-leverage", "samples": counts.pop()}
    return _ring(ring.tensor_ring_als(tensor, validate_tr_rank(tensor.shape, rank), **options))
