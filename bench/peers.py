"""Hand our inputs to the peers in their own types."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tensorsketch_gpu as tsg


def as_pyttb(X: Any) -> Any:
    import pyttb

    if isinstance(X, tsg.SparseTensor):
        return pyttb.sptensor(X.coords.T.copy(), X.values[:, None].copy(), X.shape)
    return pyttb.tensor(np.asfortranarray(X))


def genten_cp(X: Any, rank: int, max_iter: int, tol: float) -> Callable[[], Any]:
    import pygenten

    convert = pygenten.make_gt_sptensor if hasattr(X, "nnz") else pygenten.make_gt_tensor
    tensor = convert(as_pyttb(X), copy=True)

    def run() -> Any:
        options = {"maxiters": max_iter, "tol": tol, "printitn": 0, "seed": 1}
        model = pygenten.cp_als(tensor, rank=rank, **options)[0]
        # A copy, as GenTen aborts at exit if one of its arrays is still alive.
        return pygenten.make_ttb_ktensor(model, copy=True)

    return run
