"""Hold a header's claims to our limits before anything is allocated for them."""

import math
from collections.abc import Sequence

from ..backends import resolve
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


def require_entries(shape: Sequence[int], bytes_each: int) -> None:
    """For an array of this shape that the file claims to store."""
    count = math.prod(shape)
    if not 0 <= count <= MAX_ENTRIES:
        raise ValueError(
            f"it claims {count:,} entries, above the limit of {MAX_ENTRIES:,}; check its header"
        )
    what = f"the {count:,} entries that its header claims"
    require_memory(
        resolve("numpy"),
        count * bytes_each,
        f"reading {what}",
        "check the header, or split the file",
    )
