"""MATLAB files, through SciPy: arrays, SuiteSparse problems and the Tensor Toolbox's classes."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy

from ..tensors.cp import CPTensor
from ..tensors.sparse import SparseTensor
from .limits import require_entries
from .numpy_files import chosen_key
from .options import LoadOptions


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Every numeric array, under its dotted name."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields and value.size == 1:
        record = value.reshape(-1)[0]
        if {"subs", "vals", "size"} <= set(fields):
            shape = record["size"].astype(int).ravel().tolist()
            coords = record["subs"].reshape(-1, len(shape)).T - 1.0
            yield name, SparseTensor(coords, record["vals"].ravel(), shape)
        elif {"lambda", "u"} <= set(fields):
            yield name, CPTensor(record["lambda"].ravel(), list(record["u"].ravel()))
        else:
            for field in fields:
                yield from _arrays(f"{name}.{field}", record[field])
    elif scipy.sparse.issparse(value):
        yield name, scipy.sparse.csc_array(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield name, value


def read_matlab(stream: BinaryIO, options: LoadOptions) -> Any:
    try:
        for _, shape, kind in scipy.io.whosmat(stream):
            require_entries(shape[1:] if kind in ("sparse", "logical") else shape, 1)
        variables = scipy.io.loadmat(stream)
    except (scipy.io.matlab.MatReadError, OSError, TypeError, IndexError) as error:
        raise ValueError(f"the MATLAB file is cut off or damaged ({error})") from None
    found = {
        k: v for name in variables if name[:2] != "__" for k, v in _arrays(name, variables[name])
    }
    if options.key is None and "Problem.A" in found:
        return found["Problem.A"]
    # Beside a tensor, scalars and vectors are its notes, not candidates.
    proper = [name for name, value in found.items() if sum(size > 1 for size in value.shape) > 1]
    return found[chosen_key(proper if options.key is None and proper else list(found), options.key)]
