"""What a model pays for the shape of one factor."""

import copy
from typing import Self

from ..backends import Array, Backend
from ..backends.protocol import Step
from ..data.base import TensorData
from ..intake.labels import Labelling

# Of coordinate descent in each non-negative solve. They read no data, and more of them would gain
# less than another sweep.
DESCENT_SWEEPS = 8


class Penalty:
    """This one costs nothing. The others override what they change."""

    has_value = False  # a constraint has none, as the factor always meets it
    is_nonnegative = False
    ridge = 0.0  # the multiple of the factor's squared norm that it holds
    is_fused = True  # those two say all, so the backend's fused solves can honour it
    # Whether its ridge is on an even share of a CP component's weight, and not on all of it.
    depends_on_scale = False
    # These are for the penalties of `shapes`, which are not fused.
    is_unimodal = False
    threshold, shares_scale = 0.0, False
    smoothing = 0.0
    bands: Array | None = None  # of the smoothing's matrix, on the host

    def value(self, ops: Backend, factor: Array) -> float:
        """What its ridge adds to the loss. `shapes.Charges` has the rest."""
        return self.ridge and self.ridge * ops.squared_norm(factor)

    def linear_costs(self, ops: Backend, columns: Array) -> Array:
        """Of each column, for the part that grows in proportion to it."""
        return ops.xp.zeros(columns.shape[1])

    def proximal(self, ops: Backend, factor: Array, step: Array | float) -> Array:
        """The feasible A that minimises ``step * linear_costs + ‖A - factor‖²``."""
        return factor

    def for_labels(self, labelling: Labelling, mode: int, length: int) -> Self:
        """With whatever it takes from the spacing of a mode's indices."""
        return self

    def suited_to(self, data: TensorData, labelling: Labelling, mode: int) -> Self:
        """With whatever it takes from the tensor that is to be fitted."""
        return self.for_labels(labelling, mode, data.shape[mode])

    def relaxed(self) -> "Penalty":
        """As much of it as is fused."""
        ridge = WeightRidge(self.ridge)
        return self if self.is_fused else NonNegative(ridge) if self.is_nonnegative else ridge

    def fused_step(self, beyond: float = 0.0) -> Step:
        """As the backend's fused solves take it."""
        return Step(self.ridge, beyond, DESCENT_SWEEPS * self.is_nonnegative)


class WeightRidge(Penalty):
    """`ridge` times the sum of a CP model's squared weights."""

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge
        self.has_value = ridge > 0


class Ridge(WeightRidge):
    """`ridge` times the squared norm of the factor."""

    depends_on_scale = True


_PASSED_ON = (
    *("has_value", "is_nonnegative", "ridge", "is_fused", "depends_on_scale", "is_unimodal"),
    *("threshold", "shares_scale", "smoothing", "bands"),
)


class Added(Penalty):
    """Something more than `rest`, which applies too."""

    def __init__(self, rest: Penalty) -> None:
        self.rest = rest
        vars(self).update({name: getattr(rest, name) for name in _PASSED_ON})

    def _upon(self, rest: Penalty) -> Self:
        twin = copy.copy(self)
        twin.rest, twin.bands = rest, rest.bands
        twin.threshold = rest.threshold or self.threshold
        return twin

    def linear_costs(self, ops: Backend, columns: Array) -> Array:
        return self.rest.linear_costs(ops, columns)

    def proximal(self, ops: Backend, factor: Array, step: Array | float) -> Array:
        return self.rest.proximal(ops, factor, step)

    def for_labels(self, labelling: Labelling, mode: int, length: int) -> Self:
        return self._upon(self.rest.for_labels(labelling, mode, length))

    def suited_to(self, data: TensorData, labelling: Labelling, mode: int) -> Self:
        suited = self._upon(self.rest.suited_to(data, labelling, mode))
        return suited.for_labels(labelling, mode, data.shape[mode])


class NonNegative(Added):
    """No entry is below zero."""

    def __init__(self, rest: Penalty | None = None) -> None:
        super().__init__(rest or Penalty())
        self.is_nonnegative = True

    def proximal(self, ops: Backend, factor: Array, step: Array | float) -> Array:
        return ops.xp.maximum(self.rest.proximal(ops, factor, step), 0)
