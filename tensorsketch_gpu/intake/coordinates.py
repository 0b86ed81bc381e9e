"""Check coordinate lists, and put them in canonical form."""

from collections.abc import Sequence
from typing import Any

from ..backends import Array, Backend, DType
from ..backends.moving import index_dtype
from ..backends.ordering import rises, run_numbers, sort_rows, take_rows
from . import checks
from .arrays import first_false, not_finite


def _require_layout(coords: Array, count: int | None, order: int | None, most_modes: int) -> None:
    if coords.dtype.kind not in "iuf":
        raise TypeError(f"coords must hold integers, not values of dtype {coords.dtype}")
    if coords.ndim != 2:
        raise ValueError(f"coords must have shape (ndim, nnz), not {coords.shape}")
    if coords.shape[1] != (coords.shape[1] if count is None else count) or (
        len(coords) != (order or len(coords))
    ):
        is_transposed = len(coords) == count or coords.shape[1] == order
        raise ValueError(
            f"coords must have one row per mode and one column per entry, shape "
            f"({order or 'ndim'}, {'count' if count is None else count}), but has shape "
            f"{coords.shape}" + ("; it looks transposed, so pass coords.T" if is_transposed else "")
        )
    checks.integer("the number of modes, which is len(coords),", len(coords), 1, most_modes)


def _mode_extent(ops: Backend, row: Array, mode: int, size: int | None) -> int:
    """One more than the largest coordinate, all of them checked."""
    if len(row) == 0:
        return 0
    if row.dtype.kind == "f":
        entry = first_false(ops.xp.isfinite(row) & (row == ops.xp.floor(row)))
        if entry is not None:
            raise ValueError(
                f"coordinate {float(row[entry])} of entry {entry} in mode {mode} is not an integer"
            )
    ends: list[int] = []
    ops.for_each(lambda p: ends.extend((int(row[p].min()), int(row[p].max()))), len(row), 1)
    low, high = min(ends), max(ends)
    limit = 2**63 - 1 if size is None else size
    if low < 0 or high >= limit:
        value, entry = (low, int(row.argmin())) if low < 0 else (high, int(row.argmax()))
        raise ValueError(
            f"coordinate {value} of entry {entry} is outside mode {mode}, whose indices run "
            f"from 0 to {limit - 1}"
        )
    return high + 1


def checked_shape(
    ops: Backend,
    coords: Array,
    count: int | None,
    shape: Sequence[int] | None,
    most_modes: int = checks.MAX_ORDER,
) -> tuple[int, ...]:
    """Check `count` columns of coordinates against `shape`, or infer the shape from them."""
    given = None if shape is None else checks.sizes("shape", shape, most=most_modes)
    _require_layout(coords, count, len(given) if given else None, most_modes)
    if given is None and coords.size == 0:
        raise ValueError("a tensor without entries needs its shape: pass shape=")
    extents = [
        _mode_extent(ops, row, mode, given[mode] if given else None)
        for mode, row in enumerate(coords)
    ]
    return given or tuple(extents)


def _sum_runs(ops: Backend, values: Array, starts: Array) -> Array:
    # CuPy's reduceat subtracts running sums, which loses small values after large ones.
    runs = run_numbers(ops, starts, len(values))
    return ops.sums_by_index(runs, values, len(starts)).astype(values.dtype, copy=False)


def canonical(
    ops: Backend, coords: Array, values: Array, shape: Sequence[int]
) -> tuple[Array, Array]:
    """Entries in C order with duplicates summed."""
    order, starts = sort_rows(ops, coords, shape)
    values = values[order]
    if len(starts) < len(values):
        values, order = _sum_runs(ops, values, starts), order[starts]
    del starts
    return take_rows(ops, coords, shape, order, coords.dtype), values


def _copied_if_in_range(
    ops: Backend, coords: Array, values: Array, shape: Sequence[int], dtype: DType, must_copy: bool
) -> tuple[Array, Array, set[str]]:
    """Narrow copies, and what is wrong with them. A piece is checked while it is in the cache."""
    xp, count, faults = ops.xp, len(values), set[str]()
    own_coords = xp.empty(coords.shape, index_dtype(ops, shape))
    is_kept = not must_copy and values.dtype == dtype and values.flags.c_contiguous
    own_values = values if is_kept else xp.empty(count, dtype)

    def take(piece: slice) -> None:
        part = coords[:, piece.start : piece.stop + 1]
        if any(int(row.min()) < 0 or int(row.max()) >= size for row, size in zip(part, shape)):
            return faults.add("range")
        part = part.astype(own_coords.dtype)
        own_coords[:, piece] = part[:, : piece.stop - piece.start]
        if not is_kept:
            own_values[piece] = values[piece]
        if "order" not in faults and not rises(ops, part):
            faults.add("order")
        if first_false(xp.isfinite(own_values[piece])) is not None:
            faults.add("value")

    ops.for_each(take, count, 1)
    return own_coords, own_values, faults


def own_entries(
    ops: Backend, coords: Array, values: Array, shape: Any, dtype: DType, must_copy: bool
) -> tuple[tuple[int, ...], Array, Array]:
    """The shape, and checked entries in canonical form that the caller cannot change.

    Compiled loops trust these indices. `must_copy` is False if nobody else holds the values.
    """
    if shape is None or coords.dtype.kind not in "iu":
        shape = checked_shape(ops, coords, len(values), shape)
    shape = checks.sizes("shape", shape)
    _require_layout(coords, len(values), len(shape), checks.MAX_ORDER)
    own_coords, values, faults = _copied_if_in_range(ops, coords, values, shape, dtype, must_copy)
    if "range" in faults:
        checked_shape(ops, coords, len(values), shape)  # which names the entry
    if "order" in faults:
        own_coords, values = canonical(ops, own_coords, values, shape)
    if faults and (entry := first_false(ops.xp.isfinite(values))) is not None:
        raise not_finite("the tensor", float(values[entry]), ops.to_host(own_coords[:, entry]))
    return shape, own_coords, values
