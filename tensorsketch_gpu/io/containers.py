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


def plain_array(arrays: Mapping[str, Any], key: str | None) -> Any:
    """One of the arrays of HDF5 or Zarr, as it is stored."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biuf"}
    array = chosen_array(numeric, key)
    if packing := _PACKING & set(array.attrs):
        warn(
            f"its numbers are as stored, without its {' and '.join(sorted(packing))}; apply "
            "that yourself, or convert the file to NetCDF"
        )
    return on_disk(array)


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


def _netcdf_tree(path: Path, is_hdf5: bool, **decoding: bool) -> Any:
    xarray = need("xarray", "NetCDF files", "netcdf")
    if is_hdf5:
        need("h5netcdf", "NetCDF 4 files", "netcdf")
        return xarray.open_datatree(path, engine="h5netcdf", **decoding)
    try:
        return xarray.DataTree(xarray.open_dataset(path, engine="scipy", **decoding))
    except (TypeError, IndexError) as error:
        raise ValueError(f"the NetCDF file is cut off or damaged ({error})") from None


def read_netcdf(path: Path, options: LoadOptions, is_hdf5: bool) -> Any:
    try:
        tree = _netcdf_tree(path, is_hdf5)
    except ValueError as error:
        if "decode_times" not in str(error):
            raise
        warn("its times are in units that no calendar has, so they stay numbers")
        tree = _netcdf_tree(path, is_hdf5, decode_times=False)
    from .validity import valid_only

    return valid_only(_variable(tree, options.key))


def _is_group(path: Path) -> bool:
    return any((path / name).exists() for name in _ZARR_GROUP)


def is_zarr(path: Path) -> bool:
    return _is_group(path) or (path / _ZARR_ARRAY).exists()


def _dimensions(array: Any) -> Any:
    names = getattr(array.metadata, "dimension_names", None)
    return names or array.attrs.get("_ARRAY_DIMENSIONS", ())


def _shares_dimensions(arrays: Mapping[str, Any]) -> bool:
    """As xarray needs. The levels of an image's pyramid share their names, but not their sizes."""
    sizes = {
        (path.rpartition("/")[0], name, size)
        for path, array in arrays.items()
        for name, size in zip(_dimensions(array), array.shape)
    }
    return 0 < len(sizes) == len({entry[:2] for entry in sizes})


def _lone_array(path: Path, array: Any, options: LoadOptions) -> Any:
    """A variable's own folder is read through its store, which has its coordinates."""
    root = folder = path.resolve()
    while root.parent != root and _is_group(root.parent):
        root = root.parent
    if root != folder and _dimensions(array):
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
    if not _shares_dimensions(arrays):
        return plain_array(dict(sorted(arrays.items())), options.key)
    require_small_vectors(arrays.values())
    xarray = need("xarray", "labelled Zarr stores", "zarr")
    tree = xarray.open_datatree(path, engine="zarr", chunks=None, consolidated=False)
    return _variable(tree, options.key)
