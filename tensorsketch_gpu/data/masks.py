"""Take a user's tensor together with the mask that says which of its entries are known."""

from typing import Any

import numpy as np

from ..backends import Backend, DType
from ..intake import checks
from ..intake.arrays import is_instance, unwrap
from ..intake.foreign import take_nonzeros
from ..intake.nonzeros import Nonzeros
from .base import TensorData
from .observed import Masked, Observed, Stored
from .source import Source, take_tensor


def _lazy_or_array(value: Any, name: str) -> Any:
    return value if is_instance(value, "dask.array", "Array") else unwrap(value, name)[0]


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    sparse = take_nonzeros(mask, Nonzeros)
    if sparse is not None:
        raise TypeError("mask must be a dense array; for a sparse X, pass mask='stored'")
    mask = _lazy_or_array(mask, "mask")
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"mask must be true where X is observed, not of dtype {mask.dtype}")
    pairs = zip(mask.shape[::-1], shape[::-1])
    if mask.ndim > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(f"mask has shape {mask.shape}, which does not broadcast to X's, {shape}")
    if mask.dtype.kind == "f" and bool(((mask != 0) & (mask != 1)).max()):
        raise ValueError("mask must hold only 0 and 1; weights are not supported")
    return mask


def _of_sparse(source: Source, mask: Any, name: str) -> Source:
    if not isinstance(mask, str):
        raise ValueError(
            f"{name} is sparse, so its mask can only be 'stored'; for any other, make it dense"
        )
    if mask == "finite":  # as all of its entries are
        return source
    return source._replace(observe=lambda ops, dtype: Stored(source.load(ops, dtype)))


def take_masked(value: Any, mask: Any, name: str = "X", min_order: int = 2) -> Source:
    """`take_tensor`, with `observe` set if any entries may be missing."""
    masks = []
    if is_instance(value, "numpy.ma", "MaskedArray") and np.ma.is_masked(value):
        value, masks = value.data, [~np.ma.getmaskarray(value)]
    source = take_tensor(value, name, min_order)
    if mask is None and not masks:
        return source
    if isinstance(mask, str):
        checks.choice("mask, if not an array,", mask, ("finite", "stored"))
    if source.array is None:
        return _of_sparse(source, mask, name)
    if isinstance(mask, str) and mask == "stored":
        raise ValueError(f"{name} is dense, so all is stored; pass an array as mask, or 'finite'")
    if not (is_finite := isinstance(mask, str)) and mask is not None:
        masks.append(_checked_mask(mask, source.shape))

    def observe(ops: Backend, dtype: DType) -> Observed:
        return Masked(ops, source.array, dtype, masks, is_finite)

    return source._replace(observe=observe)


def open_observed(source: Source, ops: Backend, dtype: DType = None) -> Observed | None:
    if source.observe is None:
        return None
    observed = source.observe(ops, np.dtype(dtype or source.dtype))
    if observed.count == 0:
        raise ValueError("no entry is observed; a mask must be true where the data is known")
    observed.values.check()
    return observed


def open_counts(source: Source, ops: Backend) -> tuple[TensorData, Observed | None]:
    """For the Poisson loss: the nonzeros as a sparse tensor, and what is observed."""
    observed = open_observed(source, ops)
    if isinstance(observed, Masked):
        data: TensorData = observed.nonzeros()
    elif source.array is None:
        data = observed.values if observed else source.open(ops)
    else:
        (data := Masked(ops, source.array, source.dtype, [], False).nonzeros()).check()
    coords, values = data.negative_entries()
    if len(values):
        raise ValueError(
            f"loss='poisson' is for counts, but X holds {float(values[0]):g} at position "
            f"{tuple(ops.to_host(coords[:, 0]).tolist())}; use loss='squared'"
        )
    return data, observed
