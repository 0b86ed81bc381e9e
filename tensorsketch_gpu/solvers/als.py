"""The one alternating least squares loop: epochs, stopping, history, callback and progress."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from ..tensors.metrics import error_ratio
from ..tensors.report import Report
from .interruption import interruption
from .progress import Progress

State = TypeVar("State")


class Quality(NamedTuple):
    fit: float
    score: float  # what the method maximises: the fit, less any penalty

    @classmethod
    def of(cls, squared_residual: float, squared_norm: float, penalty: float = 0.0) -> "Quality":
        if squared_norm == 0:  # a model of zeros is exact, and any other is as bad as can be
            fit = float(squared_residual <= 0)
            return cls(fit, fit)
        fit = 1 - error_ratio(squared_residual, squared_norm)
        return cls(fit, 1 - error_ratio(max(squared_residual, 0) + penalty, squared_norm))


class Method(ABC, Generic[State]):
    """A way to solve one subproblem. States are immutable, so keeping the best costs nothing."""

    name: str
    modes: Sequence[int]  # those that a sweep updates, in order
    sweeps_per_epoch = 1  # between measurements
    patience = 1  # epochs without gain before the run stops
    fit_is_estimate = False

    @abstractmethod
    def update(self, state: State, mode: int, sweep: int) -> State:
        """Solve for one mode, with the others fixed."""

    @abstractmethod
    def measure(self, state: State) -> Quality:
        """How well the state fits the tensor."""

    def expand(self, state: State) -> State:
        """The state as a model of the user's tensor, for a method that works on a smaller one."""
        return state


class Stage(NamedTuple):
    """A method, run until it stops gaining. Stages follow each other from the best state."""

    method: Method[Any]
    most_sweeps: int | None = None
    reserve: int = 0  # sweeps of the run's budget that it leaves to later stages


@dataclass(frozen=True)
class Controls:
    """The options of a run that do not depend on the model."""

    title: str
    backend: str
    max_iter: int
    tol: float
    callback: Callable[[Any], object] | None
    progress: bool | None
    started: float


class _Candidate(NamedTuple):
    state: Any
    method: Method[Any]
    quality: Quality | None = None


class _Run:
    def __init__(
        self, start: _Candidate, controls: Controls, export: Callable[[Any, Report], Any]
    ) -> None:
        self.best, self.controls, self._export = start, controls, export
        self.sweeps = 0
        self._history: list[float] = []
        self._measured_after: list[int] = []
        self._names: list[str] = []

    def model(self, stop_reason: str) -> Any:
        state, method, quality = self.best
        report = Report(
            fit=quality.fit if quality else math.nan,
            fit_is_estimate=method.fit_is_estimate,
            history=tuple(self._history),
            measured_after=tuple(self._measured_after),
            iterations=self.sweeps,
            stop_reason=stop_reason,
            method="+".join(self._names) or method.name,
            backend=self.controls.backend,
            seconds=time.perf_counter() - self.controls.started,
        )
        return self._export(method.expand(state), report)

    def _callback_stops(self) -> bool:
        if self.controls.callback is None:
            return False
        try:
            return bool(self.controls.callback(self.model("running")))
        except StopIteration:
            return True

    def _enter(self, method: Method[Any]) -> Any:
        """Hand the best state to `method`; an estimate compares only with its own kind."""
        state, previous, quality = self.best
        if previous is not method:
            state = previous.expand(state)
            if quality and (previous.fit_is_estimate or method.fit_is_estimate):
                quality = method.measure(state)
            self.best = _Candidate(state, method, quality)
        if self._names[-1:] != [method.name]:
            self._names.append(method.name)
        return state

    def _keep_if_better(self, state: Any, method: Method[Any]) -> float:
        """Measure a state, and return its gain over the best before it."""
        quality = method.measure(state)
        self._history.append(quality.fit)
        self._measured_after.append(self.sweeps)
        gain = quality.score - self.best.quality.score if self.best.quality else math.inf
        if gain >= 0:
            self.best = _Candidate(state, method, quality)
        return gain

    def stage(self, stage: Stage, bar: Progress) -> str:
        """Run a stage, and say why it ended."""
        method, tol = stage.method, self.controls.tol
        last = self.controls.max_iter - stage.reserve
        last = min(last, self.sweeps + (stage.most_sweeps or last))
        state = self._enter(method) if self.sweeps < last else None
        idle_epochs = 0
        while self.sweeps < last:
            for _ in range(min(method.sweeps_per_epoch, last - self.sweeps)):
                for mode in method.modes:
                    state = method.update(state, mode, self.sweeps)
                self.sweeps += 1
                if self.best.quality is None:  # unmeasured, but better than the start
                    self.best = _Candidate(state, method)
                bar.show(self.sweeps, f"fit {self._history[-1]:.4f}" if self._history else "")
            gain = self._keep_if_better(state, method)
            idle_epochs = idle_epochs + 1 if tol > 0 and not gain >= tol else 0
            if self._callback_stops():
                return "callback"
            if idle_epochs >= method.patience:
                return "converged"
        return "max_iter"


def run_als(
    stages: Sequence[Stage],
    start: State,
    controls: Controls,
    export: Callable[[State, Report], Any],
    *,
    start_competes: bool,
) -> Any:
    """Run the stages from `start`, and export the best state seen.

    If `start_competes`, the start is measured too, so that a run never ends worse than it began.
    """
    first = stages[0].method
    quality = first.measure(start) if start_competes or controls.max_iter == 0 else None
    run = _Run(_Candidate(start, first, quality), controls, export)
    del start
    try:
        with Progress(controls.progress, controls.title, controls.max_iter, unit="sweep") as bar:
            for stage in stages:
                reason = run.stage(stage, bar)
                if reason == "callback":
                    break
        return run.model(reason)
    except KeyboardInterrupt:
        raise interruption(run.model("interrupted")) from None
