"""What the ALS loop is given: methods, the stages that run them, and a search for a way on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .quality import Quality

State = TypeVar("State")


class Method(ABC, Generic[State]):
    """A way to solve one subproblem. States are immutable, so keeping the best costs nothing."""

    name: str
    modes: Sequence[int]  # those that a sweep updates, in order
    sweeps_per_epoch = 1  # between measurements
    patience = 1  # epochs without gain before the run stops
    is_estimating = False  # its fits come from a sample

    @abstractmethod
    def update(self, state: State, mode: int, sweep: int) -> State:
        """Solve for one mode, with the others fixed."""

    @abstractmethod
    def measure(self, state: State) -> Quality:
        """How well the state fits the tensor."""

    def sharpen(self) -> bool:
        """Measure with less rounding from now on, at more cost; False if that cannot be done."""
        return False

    def learn(self, quality: Quality) -> bool:
        """Take note of how an epoch ended. True if it overshot, and so proves nothing."""
        return False

    def forget(self) -> None:
        """The next state is unrelated to the last one."""
        return None

    def detached(self, state: State) -> State:
        """Without what it remembers of the tensor that it was fitted to."""
        raise NotImplementedError

    def completed(self, state: State, mode: int) -> State:
        """Solved for `mode`, whose factor is of another tensor and another length."""
        raise NotImplementedError

    def expand(self, state: State) -> State:
        """The state as a model of the user's tensor, for a method that works on a smaller one."""
        return state


# From a state at which sweeps have stalled, one that may lead further; or None.
Search: TypeAlias = Callable[[Any, Quality], Any]


class Stage(NamedTuple):
    """A method, run until it stops gaining. Stages follow each other from the best state."""

    method: Method[Any]
    most_sweeps: int | None = None
    reserve: int = 0  # sweeps of the run's budget that it leaves to later stages
    search: Search | None = None
    retries: int = 2  # of a failed last search, once as many finds show the ground to be rough
    least_tol: float = 0.0  # it stops at this gain, if the run asks for a finer one


class Attempt(NamedTuple):
    """A start, and the stages that follow it."""

    stages: Sequence[Stage]
    start: Any
    start_competes: bool = False  # it is measured too, so the run never ends worse than it began
