"""The squared loss for implicit feedback (Hu, Koren and Volinsky 2008)."""

from typing import cast

from ..backends import Backend, DType
from ..data.base import SparseKind
from ..data.masked import Masked
from ..data.observed import Stored
from ..data.source import Source
from ..data.weak_zeros import WithWeakZeros
from .loss import Evidence
from .squared import Squared


class WeakZeros(Squared):
    """An entry that is not stored is a zero, of weight `zero_weight`."""

    zero_weight: float

    def __init__(self, zero_weight: float) -> None:
        self.zero_weight = zero_weight

    def evidence(self, source: Source, ops: Backend, dtype: DType = None) -> Evidence:
        source.require_entries("zero_weight")
        data, observed = source.to_revalue().open_observed(ops, dtype)
        if not isinstance(data, SparseKind):
            if observed and observed.share < 1:
                raise ValueError("zero_weight cannot go with gaps; set them to 0, or leave it out")
            dense = cast(Masked, observed or Masked(ops, source.array, data.dtype))
            observed = dense.as_stored(with_zeros=False)
        weak = WithWeakZeros(
            cast(Stored, observed or Stored(cast(SparseKind, data))), self.zero_weight
        )
        return Evidence(weak.values, weak)

    def open(self, source: Source, ops: Backend) -> Evidence:
        return self.evidence(source, ops)
