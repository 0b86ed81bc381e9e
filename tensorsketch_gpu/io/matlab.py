"""MATLAB files: arrays, SuiteSparse problems and the Tensor Toolbox's classes.

SciPy reads them up to version 7, and h5py version 7.3. Either way a struct becomes a dict and a
cell array a list, which are then understood in one place.
"""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy

from ..intake.arrays import LazyArray
from ..tensors.cp import CPTensor
from ..tensors.sparse import SparseTensor
from ..tensors.tucker import TuckerTensor
from .containers import chosen_array
from .limits import on_disk, read_whole, require_entries
from .options import LoadOptions

# Cells can refer to themselves.
_DEEPEST = 16


def _sizes(fields: dict[str, Any]) -> list[int]:
    return read_whole(fields["size"]).astype(int).ravel().tolist()


def _factors(fields: dict[str, Any]) -> list[Any]:
    return [f.toarray() if scipy.sparse.issparse(f) else read_whole(f) for f in fields["u"]]


def _toolbox_object(fields: dict[str, Any]) -> Any:
    """Known by its fields, as a struct of them is what is left without the Toolbox."""
    names = {name for name, value in fields.items() if value is not None}
    if {"subs", "vals", "size"} <= names:
        shape = _sizes(fields)
        coords = read_whole(fields["subs"]).reshape(-1, len(shape)).T - 1.0
        return SparseTensor(coords, read_whole(fields["vals"]).ravel(), shape)
    if names == {"data", "size"}:
        data, shape = fields["data"], _sizes(fields)  # MATLAB drops trailing sizes of 1
        return data if list(data.shape) == shape else read_whole(data).reshape(shape, order="F")
    if {"lambda", "u"} <= names and isinstance(fields["u"], list):
        return CPTensor(read_whole(fields["lambda"]).ravel(), _factors(fields))
    if {"core", "u"} <= names and isinstance(fields["u"], list):
        core, factors = fields["core"], _factors(fields)
        core = _toolbox_object(core) if isinstance(core, dict) else core
        core = core.to_dense() if isinstance(core, SparseTensor) else read_whole(core)
        return TuckerTensor(core.reshape([f.shape[1] for f in factors], order="F"), factors)
    return None


def _arrays(name: str, value: Any, with_parts: bool) -> Iterator[tuple[str, Any]]:
    """Every array and model, under its dotted name."""
    if isinstance(value, dict):
        if (found := _toolbox_object(value)) is not None:
            yield name, found
        for field in value if found is None or with_parts else ():
            yield from _arrays(f"{name}.{field}", value[field], with_parts)
    elif isinstance(value, list):
        for number, cell in enumerate(value, 1):
            yield from _arrays(f"{name}{{{number}}}", cell, with_parts)
    elif value is not None:
        yield name, value


def _chosen(variables: dict[str, Any], key: str | None) -> Any:
    pairs = (p for name, value in variables.items() for p in _arrays(name, value, key is not None))
    found = dict(pairs)
    if key is None and "Problem.A" in found:
        return found["Problem.A"]
    # A cell array mostly holds notes on the data beside it.
    plain = {name: value for name, value in found.items() if "{" not in name}
    return chosen_array(plain if plain and key is None else found, key and key.replace("/", "."))


def _from_scipy(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return scipy.sparse.csc_array(value)
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return None
    if fields := value.dtype.names:
        records = [{name: _from_scipy(r[name]) for name in fields} for r in value.ravel("F")]
        return records[0] if len(records) == 1 else records
    if value.dtype == object:
        return list(map(_from_scipy, value.ravel("F")))
    return value if value.dtype.kind in "biufc" else None


def read_matlab(stream: BinaryIO, options: LoadOptions) -> Any:
    try:
        for _, shape, kind in scipy.io.whosmat(stream):
            require_entries(shape[1:] if kind in ("sparse", "logical") else shape, 1)
        variables = scipy.io.loadmat(stream)
    except (scipy.io.matlab.MatReadError, OSError, TypeError, IndexError) as error:
        raise ValueError(f"the MATLAB file is cut off or damaged ({error})") from None
    named = {name: _from_scipy(x) for name, x in variables.items() if not name.startswith("__")}
    return _chosen(named, options.key)


def _sparse_matrix(group: Any) -> Any:
    """One without nonzeros has neither values nor rows."""
    values, rows = (read_whole(group[n]) if n in group else np.empty(0) for n in ("data", "ir"))
    starts = read_whole(group["jc"]).astype(int)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return scipy.sparse.csc_array((values, rows.astype(int), starts), shape)


def _from_hdf5(item: Any, depth: int = 0) -> Any:
    """Arrays are in Fortran order. Text, and objects that only MATLAB can decode, are None."""
    kind, is_opaque = item.attrs.get("MATLAB_class"), item.attrs.get("MATLAB_object_decode") == 3
    if kind in (b"char", "char") or is_opaque or depth > _DEEPEST:
        return None
    if "MATLAB_sparse" in item.attrs:
        return _sparse_matrix(item)
    if not hasattr(item, "shape"):
        return {name: _from_hdf5(item[name], depth + 1) for name in item if name[0] != "#"}
    if item.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if item.dtype == object:
        cells = read_whole(item, 1024).ravel()
        return [
            _from_hdf5(item.file[cell], depth + 4) for cell in cells if not isinstance(cell, bytes)
        ]
    if item.dtype.kind not in "biuf":
        return None
    shape, chunks = on_disk(item).shape[::-1], item.chunks and item.chunks[::-1]
    return LazyArray(shape, item.dtype, lambda window: item[window[::-1]].T, chunks)


def read_matlab_73(file: Any, options: LoadOptions) -> Any:
    return _chosen(_from_hdf5(file), options.key)
