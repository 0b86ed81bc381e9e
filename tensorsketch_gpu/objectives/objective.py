"""A loss, its penalties and any learnt priors: what a fit minimises, and a model keeps."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

from ..backends import Array
from ..data.base import TensorData
from ..intake.labels import Labelling
from .loss import Loss, OnRows
from .penalties import Penalty
from .poisson import Poisson
from .prior import Prior
from .squared import Squared

LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Poisson())}


class Objective(NamedTuple):
    loss: Loss
    penalties: Sequence[Penalty]  # one for each mode
    priors: Sequence[Prior | None] = ()  # on the host; one for each mode, if any were learnt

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

    @property
    def is_shaped(self) -> bool:
        """Whether a factor is to be sparse, smooth or single-peaked."""
        return not all(penalty.is_fused for penalty in self.penalties)

    def suited_to(self, data: TensorData, labelling: Labelling) -> Self:
        suited = [p.suited_to(data, labelling, mode) for mode, p in enumerate(self.penalties)]
        return self._replace(penalties=suited)

    @property
    def is_loss_alone(self) -> bool:
        """Whether the loss, with its own bound, is all that there is to it."""
        is_bounded = bool(self.nonnegative) and self.loss.lower_bound < 0
        has_more = self.is_penalised or self.is_shaped or self.loss.zero_weight is not None
        return not (has_more or is_bounded or any(self.priors))

    def prior_of(self, mode: int) -> Prior | None:
        return self.priors[mode] if self.priors else None

    def on_rows(self, mode: int, ridge: Array | None) -> OnRows:
        return OnRows(self.penalties[mode].is_nonnegative, ridge, self.prior_of(mode))

    def without(self, modes: Collection[int]) -> Self:
        """For a model that has lost these modes. Its priors were learnt with them, so they go."""
        kept = [penalty for mode, penalty in enumerate(self.penalties) if mode not in modes]
        return self._replace(penalties=kept, priors=()) if modes else self
