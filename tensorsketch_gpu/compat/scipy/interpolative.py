"""The functions of `scipy.linalg.interpolative`, with its arguments and return conventions.

Examples
--------
>>> A = 1 / (np.arange(1.0, 41.0)[:, None] + np.arange(30.0))
>>> k, idx, proj = interp_decomp(A, 1e-9, rng=0)
>>> np.allclose(reconstruct_matrix_from_id(reconstruct_skel_matrix(A, k, idx), idx, proj), A)
True
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...backends import Array, resolve
from ...backends.algebra import normal_matrix
from ...backends.keys import key_from
from ...intake import checks
from ...solvers.linear.spectral_norm import power_estimate
from .operands import operand, require_double

__all__ = [
    "estimate_rank",
    "estimate_spectral_norm",
    "estimate_spectral_norm_diff",
    "id_to_svd",
    "interp_decomp",
    "reconstruct_interp_matrix",
    "reconstruct_matrix_from_id",
    "reconstruct_skel_matrix",
    "svd",
]


def _decompose(A: Any, eps_or_k: float, rand: bool, rng: Any) -> tuple[int, Array, Array]:
    with operand(A, rand, rng) as columns:
        if eps_or_k < 1:
            rank = columns.rank_at(eps_or_k)
        else:
            rank = columns.skeleton.prepare(
                checks.integer("the rank", int(eps_or_k), 1, min(A.shape))
            )
        chosen, coefficients = map(columns.ops.to_host, columns.skeleton.select(rank))
    rest = np.setdiff1d(np.arange(A.shape[1]), chosen)
    return rank, np.concatenate([chosen, rest]), coefficients[:, rest]


def interp_decomp(A: Any, eps_or_k: float, rand: bool = True, rng: Any = None) -> tuple[Any, ...]:
    """The ID of rank k as ``(idx, proj)``, or to a precision below 1 as ``(k, idx, proj)``.

    ``A[:, idx[:k]] @ proj`` approximates ``A[:, idx[k:]]``. `rand` selects the ``"auto"`` method
    of `tensorsketch_gpu.matrix_id`, and otherwise ``"full"``.
    """
    result = _decompose(A, eps_or_k, rand, rng)
    return result if eps_or_k < 1 else result[1:]


def reconstruct_interp_matrix(idx: Array, proj: Array) -> Array:
    """The (k, n) coefficients, the identity included, in the columns' own order."""
    proj = np.asarray(proj)
    return np.hstack([np.eye(len(proj), dtype=proj.dtype), proj])[:, np.argsort(idx)]


def reconstruct_skel_matrix(A: Any, k: int, idx: Array) -> Array:
    """The k chosen columns."""
    if not isinstance(A, LinearOperator):
        return A[:, idx[:k]]
    chooser = np.zeros((A.shape[1], k))
    chooser[idx[:k], np.arange(k)] = 1
    return A.matmat(chooser) if k else np.zeros((A.shape[0], 0), A.dtype)


def reconstruct_matrix_from_id(B: Array, idx: Array, proj: Array) -> Array:
    """The approximation, from the chosen columns `B`."""
    return np.atleast_2d(B) @ reconstruct_interp_matrix(idx, proj)


def id_to_svd(B: Array, idx: Array, proj: Array) -> tuple[Array, Array, Array]:
    """``U, S, V`` with ``U * S @ V.conj().T`` equal to the approximation."""
    right, triangle = np.linalg.qr(reconstruct_interp_matrix(idx, proj).conj().T)
    U, S, rotation = np.linalg.svd(np.asarray(B) @ triangle.conj().T, full_matrices=False)
    return U, S, right @ rotation.conj().T


def svd(A: Any, eps_or_k: float, rand: bool = True, rng: Any = None) -> tuple[Array, Array, Array]:
    """``U, S, V`` with ``A ≈ U * S @ V.conj().T``, by way of an ID."""
    rank, idx, proj = _decompose(A, eps_or_k, rand, rng)
    return id_to_svd(reconstruct_skel_matrix(A, rank, idx), idx, proj)


def estimate_rank(A: Any, eps: float, rng: Any = None) -> int:
    """The numerical rank at the relative precision `eps`."""
    with operand(A, True, rng) as columns:
        return columns.rank_at(eps)


def estimate_spectral_norm(A: Any, its: int = 20, rng: Any = None) -> float:
    """The largest singular value, by `its` steps of the randomised power method."""
    A, ops = aslinearoperator(A), resolve("numpy")
    require_double(A)
    start = normal_matrix(ops, key_from(rng), (A.shape[1], 1), A.dtype)[:, 0]
    return power_estimate(ops, A.matvec, A.rmatvec, start, checks.integer("its", its))


def estimate_spectral_norm_diff(A: Any, B: Any, its: int = 20, rng: Any = None) -> float:
    """`estimate_spectral_norm` of ``A - B``, which is never formed."""
    return estimate_spectral_norm(aslinearoperator(A) - aslinearoperator(B), its, rng)
