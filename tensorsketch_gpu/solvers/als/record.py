"""What a run has reached: its best state, and the history that its report gives."""

import math
from typing import Generic, NamedTuple

from ...tensors.report import Report
from .quality import Quality
from .stages import Method, State


class Candidate(NamedTuple, Generic[State]):
    state: State
    method: Method[State]
    quality: Quality | None = None


class Record(Generic[State]):
    def __init__(self, start: Candidate[State]) -> None:
        self.best = start
        self.sweeps = 0
        self.finds = 0  # searches that led to a better state
        self.has_converged = False
        self.settled: bool | None = None
        self.last_gain = math.inf  # of the epoch at which sweeps on the best state last stalled
        self._history: list[float] = []
        self._measured_after: list[int] = []
        self._names: list[str] = []

    @property
    def score(self) -> float:
        return self.best.quality.score if self.best.quality else -math.inf

    def hand_to(self, method: Method[State]) -> None:
        """Give the best state to the next method; an estimate compares only with its own kind."""
        state, previous, quality = self.best
        if not method.continues(previous):
            self.settled = self.settled and False
            previous.finish()
            self.last_gain = math.inf
            state = previous.expand(state)
            if previous.is_estimating:  # the next sweep is measured, and is no worse
                quality = None
            elif quality and quality.is_estimate:
                quality = method.measure(state)
        self.best = Candidate(state, method, quality)
        if self._names[-1:] != [method.name]:
            self._names.append(method.name)

    def count_sweep(self, state: State) -> None:
        self.sweeps += 1
        if self.best.quality is None:  # unmeasured, but better than the start
            self.best = self.best._replace(state=state)

    def offer(
        self, state: State, quality: Quality, *, hide_setback: bool, is_trusted: bool = False
    ) -> None:
        """Keep a state if it is the best so far, or trusted. A failed trial leaves no history."""
        if is_trusted or quality.score >= self.score:
            self.best = self.best._replace(state=state, quality=quality)
        self._history.append(((hide_setback and self.best.quality) or quality).fit)
        self._measured_after.append(self.sweeps)

    def measured(self, state: State, earlier: Quality | None, tol: float) -> Quality:
        """A state's quality. If rounding could decide the run, the method is made to measure more
        precisely from now on, and the best state is measured again to match."""
        best, method, best_quality = self.best
        quality = method.measure(state)
        if not (quality.needs_more_digits(earlier, tol) and method.sharpen()):
            return quality
        self.best = Candidate(best, method, best_quality and method.measure(best))
        return method.measure(state)

    def note(self) -> str:
        return f"fit {self._history[-1]:.4f}" if self._history else ""

    def report(self, stop_reason: str, backend: str, seconds: float) -> Report:
        _, method, quality = self.best
        return Report(
            fit=quality.fit if quality else math.nan,
            fit_is_estimate=quality.is_estimate if quality else method.is_estimating,
            history=tuple(self._history),
            measured_after=tuple(self._measured_after),
            iterations=self.sweeps,
            stop_reason=stop_reason,
            method="+".join(self._names) or method.name,
            backend=backend,
            seconds=seconds,
            deviance=quality.deviance if quality else None,
            settled=self.settled,
        )
