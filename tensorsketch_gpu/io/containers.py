"""Choose an array in a file of several; and NetCDF and Zarr, as xarray reads them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..intake.extras import need
from ..intake.warning import warn
from . import single_cell
from .limits import on_disk, require_entries
from .numpy_files import chosen_key
from .options import LoadOptions, option

_ZARR_GROUP, _ZARR_ARRAY = ("zarr.json", ".zgroup"), ".zarray"
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


def _stored(array: Any) -> int:
    return getattr(array, "nnz", None) or math.prod(array.shape)


def _plain_content(arrays: Mapping[str, Any]) -> str | None:
    """The only array of several dimensions, if the others are short enough to be its notes."""
    proper = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) > 1]
    if len(proper) != 1 or any(name.endswith("indptr") for name in arrays):
        return None
    shape = arrays[proper[0]].shape
    others = [_stored(array) for name, array in arrays.items() if name != proper[0]]
    are_notes = max(others, default=0) <= max(shape) and sum(others) <= math.prod(shape)
    return proper[0] if are_notes else None


def chosen_array(arrays: Mapping[str, Any], key: str | None) -> Any:
    """In a structure that we do not know."""
    if key is None and len(arrays) > 1 and (key := _plain_content(arrays)):
        others = ", ".join(name for name in arrays if name != key)
        warn(f"{key} was read, and not {others[:200]}; to be sure, pass {option('key', key)}")
    return arrays[chosen_key(arrays, key and key.lstrip("/"))]


def require_small_vectors(arrays: Iterable[Any]) -> None:
    """xarray reads the coordinates as it opens a file."""
    for array in arrays:
        if len(array.shape) == 1:
            require_entries(array.shape, 32)


def _variable(tree: Any, key: str | None) -> Any:
    """Groups are part of a name, as in ``ocean/salinity``."""
    found = {}
    for node in tree.subtree:
        variables = node.to_dataset()
        bounds = {variable.attrs.get("bounds") for variable in variables.variables.values()}
        for name, variable in variables.data_vars.items():
            if key is not None or (variable.ndim > 1 and name not in bounds):
                found[f"{node.path}/{name}".lstrip("/")] = variable
    return on_disk(found[chosen_key(found, key and key.lstrip("/"))])


def read_netcdf(path: Path, options: LoadOptions, is_hdf5: bool) -> Any:
    xarray = need("xarray", "NetCDF files", "netcdf")
    if is_hdf5:
        need("h5netcdf", "NetCDF 4 files", "netcdf")
        return _variable(xarray.open_datatree(path, engine="h5netcdf"), options.key)
    try:
        return _variable(xarray.DataTree(xarray.open_dataset(path, engine="scipy")), options.key)
    except (TypeError, IndexError) as error:
        raise ValueError(f"the NetCDF file is cut off or damaged ({error})") from None


def _is_group(path: Path) -> bool:
    return any((path / name).exists() for name in _ZARR_GROUP)


def is_zarr(path: Path) -> bool:
    return _is_group(path) or (path / _ZARR_ARRAY).exists()


def _has_dimensions(array: Any) -> bool:
    return bool(getattr(array.metadata, "dimension_names", 0)) or "_ARRAY_DIMENSIONS" in array.attrs


def _lone_array(path: Path, array: Any, options: LoadOptions) -> Any:
    """A variable's own folder is read through its store, which has its coordinates."""
    root = folder = path.resolve()
    while root.parent != root and _is_group(root.parent):
        root = root.parent
    if root != folder and _has_dimensions(array):
        key = folder.relative_to(root).as_posix()
        return read_zarr(root, dataclasses.replace(options, key=key))
    if packing := _PACKING & set(array.attrs):
        raise ValueError(
            f"its numbers need its {min(packing)}, which is applied only inside the store that "
            "xarray wrote; load that folder"
        )
    return on_disk(array)


def read_zarr(path: Path, options: LoadOptions) -> Any:
    store = need("zarr", "Zarr stores", "zarr").open(path, mode="r")
    if hasattr(store, "shape"):
        return _lone_array(path, store, options)
    if (found := single_cell.read_group(store, options.key)) is not None:
        return found
    arrays = {name: x for name, x in store.members(max_depth=None) if hasattr(x, "shape")}
    if not any(map(_has_dimensions, arrays.values())):
        numeric = {name: x for name, x in sorted(arrays.items()) if x.dtype.kind in "biuf"}
        return on_disk(chosen_array(numeric, options.key))
    require_small_vectors(arrays.values())
    xarray = need("xarray", "labelled Zarr stores", "zarr")
    tree = xarray.open_datatree(path, engine="zarr", chunks=None, consolidated=False)
    return _variable(tree, options.key)
