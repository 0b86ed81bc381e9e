"""What the ALS loop is given: methods, and the stages that run, search and check them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from ...data.base import TensorData
from ...data.observed import Observed
from .quality import Quality

# A stage searches when its gains fall below each of these, and not only at the end: sweeps that
# polish a model with a component missing are wasted.
STALLS = (1e-3, 1e-4)

State = TypeVar("State")


class Method(ABC, Generic[State]):
    """A way to improve a state. States are immutable, so keeping the best costs nothing."""

    name: str
    data: TensorData  # that it reads
    observed: Observed | None = None  # the entries that it fits, if it does not fit all alike
    sweeps_per_epoch = 1  # between measurements
    is_direct = False  # one step is all that it can do
    patience = 1  # epochs without gain before the run stops
    is_estimating = False  # its scores come from a sample, or do not compare with the next stage's

    @abstractmethod
    def step(self, state: State) -> State:
        """One sweep, or one step of any other kind."""

    @abstractmethod
    def measure(self, state: State) -> Quality:
        """How well the state fits the tensor."""

    def sharpen(self) -> bool:
        """Measure with less rounding from now on, at more cost; False if that cannot be done."""
        return False

    def learn(self, quality: Quality) -> bool:
        """Take note of how an epoch ended. True if it was bound to gain little, or lose."""
        return False

    def forget(self) -> None:
        """Drop what was learnt, as the next state is unrelated to the last one."""
        return None

    def finish(self) -> None:
        """Free what was held for the sweeps, as the next stage takes over."""
        return None

    def continues(self, previous: "Method[State]") -> bool:
        """Whether it takes that method's states and scores as they are."""
        return previous is self

    def expand(self, state: State) -> State:
        """The state as a model of the user's tensor, for a method that works on a smaller one."""
        return state


class Alternating(Method[State]):
    """Its step is a sweep, which solves for one mode after another."""

    modes: Sequence[int]  # those that are solved for, in order

    @abstractmethod
    def update(self, state: State, mode: int) -> State:
        """Solve for one mode, with the others fixed."""

    def step(self, state: State) -> State:
        for mode in self.modes:
            state = self.update(state, mode)
        return state


def stepped(method: Method[State], state: State, count: int) -> State:
    """After so many steps, with no measuring."""
    for _ in range(count):
        state = method.step(state)
    return state


class StandIn(Method[State]):
    """Runs `inner` on a tensor that stands in for the user's."""

    def __init__(self, inner: Method[State], name: str) -> None:
        self.inner = inner
        self.name = name
        self.data = inner.data
        self.observed = inner.observed

    def step(self, state: State) -> State:
        return self.inner.step(state)

    def learn(self, quality: Quality) -> bool:
        return self.inner.learn(quality)

    def forget(self) -> None:
        self.inner.forget()


# From a state at which sweeps have stalled, one that may lead further; or None.
Search: TypeAlias = Callable[[State, Quality], State | None]


class Movement(NamedTuple):
    """Of what a user reads of a model, in one step."""

    distance: float  # as a share of its length
    has_no_limit: bool = False  # it is seen to be diverging


class Settling(NamedTuple, Generic[State]):
    """How a stage judges the components, and how long it may work on them."""

    movement: Callable[[State, State], Movement]
    most_steps: Callable[[int], float]  # given the sweeps that the run has taken before it


class Stage(NamedTuple, Generic[State]):
    """A method, run until it stops gaining. It starts from the best state so far."""

    method: Method[State]
    reserve: int = 0  # sweeps of the run's budget that it leaves to later stages
    search: Search[State] | None = None
    retries: int = 2  # the most failed searches in a row that are tried again
    least_tol: float = 0.0  # it stops at this gain, if the run asks for a finer one
    # From the best state at its end: None to accept that, or the stage to run next.
    verify: "Callable[[State, Quality], Stage[State] | None] | None" = None
    start: State | None = None  # to try in place of the best state, which stays if it is better
    settling: Settling[State] | None = None  # if it runs until the components have settled


class Attempt(NamedTuple, Generic[State]):
    """A start, and the stages that follow it."""

    stages: Sequence[Stage[State]]
    start: State
    start_competes: bool = False  # it is measured too, so the run never ends worse than it began
