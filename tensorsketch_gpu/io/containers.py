"""Files that other libraries read for us. Large arrays among them stay on disk."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import scipy

from ..intake.arrays import LazyArray
from ..intake.extras import need
from .numpy_files import chosen_key
from .options import LoadOptions
from .tables import from_frame, read_csv

HDF5 = b"\x89HDF\r\n\x1a\n"
# Formats that are not read, by how they begin.
OTHERS = {
    b"\xd0\xcf\x11\xe0": "an old Excel or Office file; save it as .xlsx or .csv",
    b"SQLite format": "an SQLite database; read a table with pandas, for SparseTensor.from_frame",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a PNG picture; read it with an image library",
    b"\xff\xd8\xff": "a JPEG picture; read it with an image library",
    b"\x80\x04": "a pickle, which could run any code; unpickle it yourself if you trust it",
    b"\x80\x05": "a pickle, which could run any code; unpickle it yourself if you trust it",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard; decompress it first",
    b"RDX": "R data; write it from R as Parquet or CSV",
}


def read_arrow(source: BinaryIO | Path, options: LoadOptions, is_feather: bool = False) -> Any:
    need("pyarrow", "Parquet and Feather files", "tables")
    pandas = need("pandas", "tables", "tables")
    return from_frame((pandas.read_feather if is_feather else pandas.read_parquet)(source), options)


def read_excel(stream: BinaryIO, options: LoadOptions) -> Any:
    """A sheet goes by the rules for CSV, with its titles, totals and empty cells."""
    need("openpyxl", "Excel files", "excel")
    as_written = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    sheets = need("pandas", "tables", "tables").read_excel(stream, **as_written)
    sheet = sheets[chosen_key([name for name in sheets if sheets[name].size], options.key)]
    text = sheet.map(lambda cell: str(cell).removesuffix(" 00:00:00")).to_csv(
        header=False, index=False
    )
    return read_csv(io.BytesIO(text.encode()), options)


def _from_matlab(item: Any) -> Any:
    """MATLAB's arrays are in Fortran order, and its sparse matrices are groups."""
    if "MATLAB_sparse" in item.attrs:
        parts = item["data"][()], item["ir"][()].astype(int), item["jc"][()].astype(int)
        return scipy.sparse.csc_array(parts, (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
    return LazyArray(item.shape[::-1], item.dtype, lambda window: item[window[::-1]].T)


def read_hdf5(path: Path, options: LoadOptions, is_matlab: bool) -> Any:
    h5py, found = need("h5py", "HDF5 and MATLAB 7.3 files", "hdf5"), {}

    def note(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        if "MATLAB_sparse" in item.attrs or (is_array and "MATLAB_sparse" not in item.parent.attrs):
            found[name] = item

    try:
        h5py.File(path, "r").visititems(note)
    except OSError as error:
        raise ValueError(f"the HDF5 file is cut off or damaged ({error})") from None
    proper = [
        name for name in found if sum(n > 1 for n in getattr(found[name], "shape", (2, 2))) > 1
    ]
    item = found[chosen_key(proper if options.key is None and proper else list(found), options.key)]
    return _from_matlab(item) if is_matlab else item


def _variable(dataset: Any, options: LoadOptions) -> Any:
    proper = [name for name, variable in dataset.data_vars.items() if variable.ndim > 1]
    return dataset[chosen_key(proper, options.key)]


def read_netcdf(path: Path, options: LoadOptions, is_hdf5: bool) -> Any:
    if is_hdf5:
        need("h5netcdf", "NetCDF 4 files", "netcdf")
    xarray = need("xarray", "NetCDF files", "netcdf")
    return _variable(xarray.open_dataset(path, engine="h5netcdf" if is_hdf5 else "scipy"), options)


def read_folder(path: Path, options: LoadOptions) -> Any:
    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        if not any(path.rglob("*.parquet")):
            raise ValueError("it is a folder that holds neither Parquet files nor a Zarr store")
        return read_arrow(path, options)
    store = need("zarr", "Zarr stores", "zarr").open(path, mode="r")
    if hasattr(store, "shape"):
        return store
    arrays = dict(store.arrays())
    if any(
        getattr(a.metadata, "dimension_names", 0) or "_ARRAY_DIMENSIONS" in a.attrs
        for a in arrays.values()
    ):
        xarray = need("xarray", "labelled Zarr stores", "zarr")
        return _variable(xarray.open_zarr(path, chunks=None, consolidated=False), options)
    return arrays[chosen_key(list(arrays), options.key)]
