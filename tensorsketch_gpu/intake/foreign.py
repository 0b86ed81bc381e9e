"""Other libraries' sparse tensors. None of the libraries is imported here."""

import sys
from typing import Any, TypeVar

import numpy as np

from ..backends import is_on_device
from .arrays import is_instance
from .nonzeros import Nonzeros

Kind = TypeVar("Kind", bound=Nonzeros)


def is_sparse_matrix(value: Any) -> bool:
    """Whether this is one of SciPy's sparse arrays or matrices, or one of CuPy's."""
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(value) for module in modules)


def _from_matrix(value: Any) -> tuple[Any, ...]:
    coo = value.tocoo()
    if not is_on_device(coo.data):
        return np.array(coo.coords), coo.data, coo.shape
    cupy = sys.modules["cupy"]  # which may be one that the backend cannot use
    with coo.data.device:
        return cupy.stack([coo.row, coo.col]), coo.data, coo.shape


def _from_pydata(value: Any) -> tuple[Any, ...]:
    if value.fill_value != 0:
        raise ValueError(f"the tensor's fill value is {value.fill_value}, and only 0 is supported")
    coo = value.asformat("coo")
    return coo.coords, coo.data, coo.shape


def _from_torch(value: Any) -> tuple[Any, ...]:
    coo = value.detach().to_sparse_coo().coalesce()
    if coo.dense_dim():
        raise TypeError("a hybrid sparse torch tensor is not supported; make every mode sparse")
    return coo.indices(), coo.values(), coo.shape


def take_nonzeros(value: Any, kind: type[Kind]) -> Kind | None:
    """`value` as a `kind`, or None if it is not a sparse tensor."""
    if isinstance(value, kind):
        return value
    if is_sparse_matrix(value):
        return kind(*_from_matrix(value))
    if is_instance(value, "sparse", "SparseArray"):
        return kind(*_from_pydata(value))
    if is_instance(value, "pyttb", "sptensor"):
        return kind(value.subs.reshape(-1, value.ndims).T, value.vals.ravel(), value.shape)
    if is_instance(value, "torch", "Tensor") and "sparse" in str(value.layout):
        return kind(*_from_torch(value))
    return None
