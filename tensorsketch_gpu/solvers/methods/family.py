"""What a route needs to know of a kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Generic

from ...backends import Array, Backend
from ...data.base import Form, Searchable, TensorData
from ..als.stages import Method, Search, State
from .starts import Starts


class ExactMethod(Method[State]):
    """Sweeps that read the whole of `data`."""

    name = "full"
    data: TensorData


class Family(ABC, Generic[State]):
    """A kind of model at given ranks, with its constraints."""

    ops: Backend
    widths: Sequence[int]  # the unknowns in each row of each factor
    modes: Sequence[int]  # those that are solved for, in order
    nonnegative: Collection[int] = ()  # modes
    ridge = 0.0
    is_constrained = False  # in a way that a change of basis would not keep
    # For a run on a compression: the name in its report, the size to compress each mode to, and
    # the sweeps to leave for the whole tensor.
    compression_name: str
    compressed_widths: Sequence[int]
    final_sweeps: int

    @abstractmethod
    def state_of(self, form: Form) -> State:
        """A user's model as a state."""

    @abstractmethod
    def form_of(self, state: State) -> Form: ...

    def settled(self, form: Form) -> State:
        """A model that other means have fitted, in the form that exact sweeps would leave."""
        return self.state_of(form)

    def result_of(self, state: State, is_final: bool) -> Form:
        """The model for the user. Only a final one is worth a warning."""
        return self.form_of(state)

    @abstractmethod
    def start(self, starts: Starts, restart: int) -> State: ...

    @abstractmethod
    def exact(
        self, data: TensorData, is_auto: bool, whole: float | None = None
    ) -> ExactMethod[State]:
        """Exact sweeps. `data` may be a projection of a tensor whose squared norm is `whole`."""

    @abstractmethod
    def with_rows(self, state: State, change: Callable[[Array, int], Array]) -> State:
        """With each mode's factor changed, in a way that keeps its Gram matrix."""

    @abstractmethod
    def search(self, data: Searchable, squared_norm: float, key: int) -> Search[State] | None:
        """A way out of bad optima on `data`, which stands for a tensor of that squared norm."""

    def penalty(self, state: State) -> float:
        """What the objective adds to the squared residual."""
        return 0.0
