"""Shrink a dense tensor by a sequentially truncated HOSVD, and sweep on the core."""

import math
import operator
from collections.abc import Sequence

from ...backends import Array
from ...backends.algebra import replaced
from ...backends.keys import derive
from ...data.base import Compression, DenseKind
from ..als.quality import Quality
from ..als.stages import StandIn, State
from ..linear.range_finder import leading_directions
from .family import Family


def compressed_shape(data: DenseKind, wanted: Sequence[int]) -> tuple[int, ...] | None:
    """The shape to compress to, leaving modes that would barely shrink; None if too large."""
    shape = tuple(size if 1.5 * size <= full else full for size, full in zip(wanted, data.shape))
    if data.stored < 4 * math.prod(shape):
        return None
    first = _order(data.shape, shape)[0]
    return shape if data.can_hold(data.stored // data.shape[first] * shape[first]) else None


def _order(full: Sequence[int], shape: Sequence[int]) -> list[int]:
    """A product costs its new size per entry, and a short mode's basis is the cheapest to find."""
    shrinking = [mode for mode, size in enumerate(shape) if size < full[mode]]
    return sorted(shrinking, key=lambda n: (shape[n], full[n], -n))


def compress(data: DenseKind, shape: Sequence[int], key: int) -> Compression:
    """Only the first mode's directions, and the projection on them, read the whole of `data`."""
    bases: Sequence[Array | None] = [None] * len(shape)
    for mode in _order(data.shape, shape):
        basis = leading_directions(data, mode, shape[mode], derive(key, mode)).vectors
        data, bases = data.projected(basis, mode), replaced(bases, mode, basis)
    return Compression(data.gathered(), bases)


def shared_compression(data: DenseKind, shape: Sequence[int], key: int) -> Compression:
    """At least of that shape. Runs on a shared tensor use the same one while it is large enough."""
    if (kept := data.compression) and all(map(operator.ge, kept.core.shape, shape)):
        return kept
    compression = compress(data, shape, key)
    data.compression = compression if data.is_shared else None
    return compression


class OnCore(StandIn[State]):
    """Exact sweeps on the core of an orthogonal projection. Its fits are to the whole tensor."""

    def __init__(
        self, family: Family[State], compression: Compression, whole: float, is_auto: bool
    ) -> None:
        super().__init__(family.exact(compression.core, is_auto, whole), family.compression_name)
        self._family, self._compression = family, compression

    def measure(self, state: State) -> Quality:
        return self.inner.measure(state)

    def sharpen(self) -> bool:
        return self.inner.sharpen()

    def expand(self, state: State) -> State:
        return self._family.with_rows(state, self._compression.expand)
