"""NetCDF's default fill and valid range, which netCDF4 applies and xarray does not.

This imports xarray, so it is itself imported only once a NetCDF file is open.
"""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from ..backends import Array

# What a cell holds that was never written, by NetCDF's type.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
}


class _ValidOnly(BackendArray):
    """It still reads only the window that is asked for."""

    def __init__(self, variable: Any, low: float, high: float, fill: float) -> None:
        self._variable, self._low, self._high, self._fill = variable, low, high, fill
        self.shape = variable.shape
        self.dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(float)

    def _read(self, window: Any) -> Array:
        values, encoding = self._variable[window].values, self._variable.encoding
        stored = values  # the limits are in the units of the file
        if "scale_factor" in encoding or "add_offset" in encoding:
            stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
            stored = np.rint(stored) if np.dtype(encoding["dtype"]).kind in "iu" else stored
        is_invalid = (stored < self._low) | (stored > self._high) | (stored == self._fill)
        return np.where(is_invalid, np.nan, values).astype(self.dtype, copy=False)

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def valid_only(array: Any) -> Any:
    """A DataArray with NaN for such cells. Whole numbers that state no range stay whole."""
    attrs, encoding = array.attrs, array.encoding
    stated = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    limits = np.ravel(attrs.get("valid_range", stated))
    if limits.dtype.kind not in "iuf" or len(limits) != 2 or "_Unsigned" in encoding:
        limits = np.array([-np.inf, np.inf])
    has_default = "_FillValue" not in encoding and array.dtype.kind == "f"
    if array.dtype.kind not in "iuf" or not (has_default or np.isfinite(limits).any()):
        return array
    kind = np.dtype(encoding.get("dtype", array.dtype)).str[1:]
    fill = _DEFAULT_FILLS.get(kind, np.nan) if "_FillValue" not in encoding else np.nan
    valid = _ValidOnly(array.variable, limits[0], limits[1], fill)
    return array.copy(deep=False, data=indexing.LazilyIndexedArray(valid))
