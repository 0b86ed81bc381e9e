"""Other libraries' sparse tensors. None of the libraries is imported here."""

import sys
from typing import Any

import numpy as np

from ..backends import home_of, is_on_device
from .intake import is_instance
from .sparse import SparseTensor


def is_sparse_matrix(value: Any) -> bool:
    """Whether this is one of SciPy's sparse arrays or matrices, or one of CuPy's."""
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(value) for module in modules)


def _from_matrix(value: Any) -> SparseTensor:
    coo = value.tocoo()
    if not is_on_device(coo.data):
        return SparseTensor(np.array(coo.coords), coo.data, coo.shape)
    ops = home_of(coo.data)
    with ops.running(coo.data.device.id):
        return SparseTensor(ops.xp.stack([coo.row, coo.col]), coo.data, coo.shape)


def _from_pydata(value: Any) -> SparseTensor:
    if value.fill_value != 0:
        raise ValueError(f"the tensor's fill value is {value.fill_value}, and only 0 is supported")
    coo = value.asformat("coo")
    return SparseTensor(coo.coords, coo.data, coo.shape)


def _from_torch(value: Any) -> SparseTensor:
    coo = value.detach().to_sparse_coo().coalesce()
    if coo.dense_dim():
        raise TypeError("a hybrid sparse torch tensor is not supported; make every mode sparse")
    return SparseTensor(coo.indices(), coo.values(), coo.shape)


def as_sparse_tensor(value: Any) -> SparseTensor | None:
    """`value` as our sparse tensor, or None if it is not a sparse one."""
    if isinstance(value, SparseTensor):
        return value
    if is_sparse_matrix(value):
        return _from_matrix(value)
    if is_instance(value, "sparse", "SparseArray"):
        return _from_pydata(value)
    if is_instance(value, "pyttb", "sptensor"):
        return SparseTensor(value.subs.reshape(-1, value.ndims).T, value.vals.ravel(), value.shape)
    if is_instance(value, "torch", "Tensor") and "sparse" in str(value.layout):
        return _from_torch(value)
    return None
