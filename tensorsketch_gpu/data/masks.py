"""Take a user's tensor together with the mask that says which of its entries are known."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..backends import Backend, DType
from ..intake import checks
from ..intake.alignment import Alignment
from ..intake.arrays import LazyArray, is_instance, on_host, unwrap
from ..intake.foreign import take_nonzeros
from ..intake.labels import Labelling
from ..intake.nonzeros import Nonzeros
from .base import SparseKind
from .observed import Masked, Observed, Stored
from .source import Source, take_tensor


def _lazy_or_array(value: Any, name: str) -> Any:
    is_lazy = isinstance(value, LazyArray) or is_instance(value, "dask.array", "Array")
    return value if is_lazy else unwrap(value, name)[0]


def _by_label(mask: Any, source: Source) -> Any:
    """Entries that a labelled mask does not have are not observed."""
    if is_instance(mask, "xarray", "DataArray") and (names := source.labelling.mode_names):
        mask = mask.expand_dims([name for name in names if name not in mask.dims])
    return Alignment(mask, source.labelling, source.shape).result(False)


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
    return source._replace(
        observe=lambda ops, dtype: Stored(cast(SparseKind, source.load(ops, dtype)))
    )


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
        masks.append(_checked_mask(_by_label(mask, source), source.shape))

    def observe(ops: Backend, dtype: DType) -> Observed:
        return Masked(ops, source.array, dtype, masks, is_finite)

    return source._replace(observe=observe)


def take_aligned(
    value: Any,
    mask: Any,
    target: Labelling,
    shape: Sequence[int],
    free: int | None = None,
    name: str = "X",
) -> Source:
    """`take_masked` in a model's labels. Absent ones are zeros, or under a mask unobserved."""
    alignment = Alignment(value, target, shape, free)
    if not alignment.is_needed:
        return take_masked(value, mask, name, 1)
    alignment.warn_of_unknown()
    if mask is not None and not isinstance(mask, str):
        own = take_tensor(value, name, 1)
        mask = np.broadcast_to(on_host(_checked_mask(_by_label(mask, own), own.shape)), own.shape)
        mask = alignment.dense(mask, False)
    fill = np.nan if isinstance(mask, str) else 0
    source = take_masked(alignment.result(fill), mask, name, 1)
    return source._replace(labelling=alignment.labelling)


def open_counts(source: Source, ops: Backend) -> tuple[SparseKind, Observed | None]:
    """For the Poisson loss: the nonzeros as a sparse tensor, and what is observed."""
    data, observed = source.open_observed(ops)
    if not isinstance(data, SparseKind):
        dense = observed or Masked(ops, source.array, source.dtype, [], False)
        assert isinstance(dense, Masked)
        data = dense.nonzeros()
    coords, values = data.negative_entries()
    if len(values):
        raise ValueError(
            f"loss='poisson' is for counts, but X holds {float(values[0]):g} at position "
            f"{tuple(ops.to_host(coords[:, 0]).tolist())}; use loss='squared'"
        )
    return data, observed
