"""Hold a header's claims to our limits before anything is allocated for them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array, resolve
from ..backends.memory import require_memory
from ..intake import checks

MAX_ENTRIES = 2**40


def require_shape(shape: Sequence[int]) -> None:
    if not 1 <= len(shape) <= checks.MAX_ORDER:
        raise ValueError(
            f"it claims {len(shape)} modes, but from 1 to {checks.MAX_ORDER} are allowed"
        )
    if not all(0 <= size <= 2**53 for size in shape):
        raise ValueError(f"it claims the shape {tuple(shape)}, but sizes run from 0 to 2**53")


def _checked_count(shape: Sequence[int]) -> int:
    count = math.prod(map(int, shape))
    if not 0 <= count <= MAX_ENTRIES:
        raise ValueError(
            f"it claims {count:,} entries, above the limit of {MAX_ENTRIES:,}; check its header"
        )
    return count


def require_entries(shape: Sequence[int], bytes_each: int) -> None:
    """For an array of this shape that the file claims to store."""
    count = _checked_count(shape)
    what = f"the {count:,} entries that its header claims"
    require_memory(
        resolve("numpy"),
        count * bytes_each,
        f"reading {what}",
        "check the header, or split the file",
    )


def on_disk(array: Any) -> Any:
    """An array that stays in its file, of which memory need only hold a chunk."""
    require_shape(array.shape or [1])
    _checked_count(array.shape)
    if chunk := getattr(array, "encoding", {}).get("chunksizes") or getattr(array, "chunks", None):
        require_entries(chunk, array.dtype.itemsize)
    return array


def read_whole(array: Any, bytes_each: int = 16) -> Array:
    require_entries(array.shape, max(bytes_each, array.dtype.itemsize))
    return np.asarray(array[...])
