"""What CP and the tensor ring have in common: each is linear in any one of its factors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ..backends import Array
from ..data.base import Form, TensorData
from ..sampling.designs import Design
from ..sampling.rows import Factor
from .linear.subspace import Directions
from .method import Search


class FactorState(NamedTuple):
    factors: tuple[Factor, ...]
    weights: Array = None  # float64, for CP
    explained: Array = None  # 2⟨X, model⟩ − ‖model‖², where the last solve gave it for free


class Family(ABC):
    """A kind of model at given ranks, with its constraints."""

    design: Design
    widths: Sequence[int]  # the unknowns in each row of each factor
    modes: Sequence[int]  # those that are solved for
    is_constrained = False  # in a way that a change of basis would not keep

    @abstractmethod
    def state_of(self, form: Form) -> FactorState:
        """A user's model as a state."""

    @abstractmethod
    def start_from(self, directions: Directions, mode: int, key: int) -> Array:
        """A fresh factor, from the leading directions along its mode."""

    @abstractmethod
    def search(self, data: TensorData, squared_norm: float, key: int) -> Search | None:
        """A way out of bad optima on `data`, which stands for a tensor of that squared norm."""

    def weakest(self, state: FactorState) -> float:
        """The least sum of squares that goes with one part; 0 if the model has no such parts."""
        return 0.0

    @abstractmethod
    def state_from(self, matrices: Sequence[Array]) -> FactorState:
        """A start from one fresh matrix per mode."""

    @abstractmethod
    def form_of(self, state: FactorState) -> Form: ...

    def prepared(self, state: FactorState, mode: int) -> FactorState:
        """The same tensor, in the form that is best for solving for `mode`."""
        return state

    @abstractmethod
    def product(self, data: TensorData, state: FactorState, mode: int) -> Array:
        """The unfolding along `mode` times its design matrix."""

    @abstractmethod
    def solved(
        self, state: FactorState, mode: int, grams: list[Array], product: Array, step: float = 0.0
    ) -> FactorState:
        """After solving the normal equations, whose matrix is the Hadamard product of `grams`.

        The solution goes `step` times as far again as it is from the factor that it replaces.
        """

    @abstractmethod
    def squared_norm(self, state: FactorState) -> Array: ...

    @abstractmethod
    def penalty(self, state: FactorState) -> float:
        """What the objective adds to the squared residual."""
