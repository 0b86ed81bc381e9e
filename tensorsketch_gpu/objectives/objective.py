"""A loss and its penalties: what a fit minimises, and a model keeps."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from .loss import Loss
from .penalties import Penalty
from .poisson import Poisson
from .squared import Squared

LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Poisson())}


class Objective(NamedTuple):
    loss: Loss
    penalties: Sequence[Penalty]  # one for each mode

    @classmethod
    def uniform(cls, order: int, penalty: Penalty | None = None, loss: str = "squared") -> Self:
        """With the same penalty, or none, on every mode."""
        return cls(LOSSES[loss], (penalty or Penalty(),) * order)

    @property
    def nonnegative(self) -> list[int]:
        """The modes that are kept so."""
        return [mode for mode, penalty in enumerate(self.penalties) if penalty.is_nonnegative]

    @property
    def is_penalised(self) -> bool:
        """Whether anything is added to the loss."""
        return any(penalty.has_value for penalty in self.penalties)
