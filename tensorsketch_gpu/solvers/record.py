"""What a run has reached: its best state, and the history that its report gives."""

import math
from typing import Any, NamedTuple

from ..tensors.report import Report
from .method import Method
from .quality import Quality


class Candidate(NamedTuple):
    state: Any
    method: Method[Any]
    quality: Quality | None = None


class Record:
    def __init__(self, start: Candidate) -> None:
        self.best, self.sweeps = start, 0
        self._history: list[float] = []
        self._measured_after: list[int] = []
        self._names: list[str] = []

    @property
    def score(self) -> float:
        return self.best.quality.score if self.best.quality else -math.inf

    def hand_to(self, method: Method[Any]) -> None:
        """Give the best state to the next method; an estimate compares only with its own kind."""
        state, previous, quality = self.best
        if previous is not method:
            state = previous.expand(state)
            if previous.is_estimating:  # the next sweep is measured, and is no worse
                quality = None
            elif quality and quality.is_estimate:
                quality = method.measure(state)
            self.best = Candidate(state, method, quality)
        if self._names[-1:] != [method.name]:
            self._names.append(method.name)

    def count_sweep(self, state: Any) -> None:
        self.sweeps += 1
        if self.best.quality is None:  # unmeasured, but better than the start
            self.best = self.best._replace(state=state)

    def offer(self, state: Any, quality: Quality, *, hide_setback: bool) -> None:
        """Keep a state if it is the best so far. A failed trial has no place in the history."""
        if quality.score >= self.score:
            self.best = self.best._replace(state=state, quality=quality)
        self._history.append(((hide_setback and self.best.quality) or quality).fit)
        self._measured_after.append(self.sweeps)

    def measure_again(self) -> None:
        if self.best.quality:
            self.best = self.best._replace(quality=self.best.method.measure(self.best.state))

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
        )
