"""The one alternating least squares loop: epochs, stopping, trials, restarts and callbacks."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..tensors.report import Report
from .interruption import interruption
from .method import Attempt, Method, Stage
from .progress import Progress
from .quality import Quality
from .record import Candidate, Record

# A search is made when gains fall below each of these, and not only below a finer `tol`: sweeps
# that polish a model with a component missing are wasted.
_STALLS = (1e-3, 1e-4)
# A trial is given up when, at its present pace, it would need more epochs than this to catch up.
_HORIZON = 6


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


class _Stopped(Exception):
    """The callback has asked for the end."""


class _Run:
    """One attempt. `observe` is called after every epoch."""

    def __init__(self, attempt: Attempt, controls: Controls, observe: Callable[[], None]) -> None:
        self.record = Record(Candidate(attempt.start, attempt.stages[0].method))
        self.stop_reason, self._stages, self._finds = "running", attempt.stages, 0
        self._controls, self._observe, self._last_sweep = controls, observe, 0
        self._searched: Stage | None = None
        self._bar = Progress(controls.progress, controls.title, controls.max_iter, unit="sweep")
        if attempt.start_competes or controls.max_iter == 0:
            quality = self._measured(attempt.start, None)
            self.record.best = self.record.best._replace(quality=quality)

    def _measured(self, state: Any, earlier: Quality | None) -> Quality:
        method = self.record.best.method
        quality = method.measure(state)
        if quality.is_too_blurred(earlier, self._controls.tol) and method.sharpen():
            self.record.measure_again()
            return method.measure(state)
        return quality

    def _epoch(self, method: Method[Any], state: Any) -> Any:
        record = self.record
        for _ in range(min(method.sweeps_per_epoch, self._last_sweep - record.sweeps)):
            for mode in method.modes:
                state = method.update(state, mode, record.sweeps)
            record.count_sweep(state)
            self._bar.show(record.sweeps, record.note())
        return state

    def _descend(self, stage: Stage, tol: float, trial: Any = None) -> bool:
        """Sweep on from the best state, or from `trial`. False if the sweeps ran out first."""
        method, record, idle_epochs = stage.method, self.record, 0
        state, _, peak = record.best if trial is None else Candidate(trial, method)
        while record.sweeps < self._last_sweep:
            state = self._epoch(method, state)
            quality = self._measured(state, peak)
            gain = quality.gain_over(peak if trial is not None else record.best.quality)
            peak = quality if gain >= 0 else peak
            record.offer(state, quality, hide_setback=stage.search is not None)
            self._observe()
            is_idle = not method.learn(quality) and not gain > quality.least_gain(tol)
            idle_epochs = idle_epochs + 1 if is_idle else 0
            if tol > 0 and (idle_epochs >= method.patience or quality.is_exact):
                return True
            if trial is not None and record.score - quality.score > _HORIZON * abs(gain):
                return True
        return False

    def _escape(self, stage: Stage, tol: float, is_last: bool) -> bool:
        """Try what the search proposes. False if the sweeps ran out while a trial was gaining."""
        record, misses = self.record, 0
        if self._searched is stage and not (self._finds and stage.retries):
            return True  # polishing has not changed what the residual holds
        self._searched = stage
        while stage.search and (before := record.best.quality) and not before.is_exact:
            allowed = is_last * min(self._finds, stage.retries)
            if misses > allowed or record.sweeps >= self._last_sweep:
                break
            if trial := stage.search(record.best.state, before):
                stage.method.forget()
                if not self._descend(stage, tol, trial) and record.score > before.score:
                    return False
            is_find = record.score - before.score > before.least_gain(tol)
            self._finds, misses = self._finds + is_find, 0 if is_find else misses + 1
        return True

    def _stage(self, stage: Stage) -> bool:
        """Run a stage, and say whether it converged."""
        tol, record = max(self._controls.tol, stage.least_tol), self.record
        last = self._controls.max_iter - stage.reserve
        self._last_sweep = min(last, record.sweeps + (stage.most_sweeps or last))
        if record.sweeps >= self._last_sweep:
            return False
        record.hand_to(stage.method)
        stalls = [stall for stall in _STALLS if stall > 2 * tol and stage.search]
        for level in (*stalls, tol):
            is_last = level <= max(_STALLS[-1], stage.least_tol)
            if not (self._descend(stage, level) and self._escape(stage, level, is_last)):
                return False
            if tol > 0 and record.best.quality and record.best.quality.is_exact:
                break
        return True

    def finish(self) -> None:
        with self._bar:
            outcomes = [self._stage(stage) for stage in self._stages]
        self.stop_reason = "converged" if outcomes[-1] else "max_iter"


def run_als(
    attempts: Iterable[Attempt], controls: Controls, export: Callable[[Any, Report], Any]
) -> Any:
    """Run each attempt, and export the best state seen, with the report of its own attempt."""
    runs: list[_Run] = []

    def best_run() -> _Run:
        return max(runs, key=lambda run: run.record.score)

    def model(stop_reason: str) -> Any:
        record, seconds = best_run().record, time.perf_counter() - controls.started
        state, method, _ = record.best
        return export(method.expand(state), record.report(stop_reason, controls.backend, seconds))

    def observe() -> None:
        try:
            if controls.callback is not None and controls.callback(model("running")):
                raise _Stopped
        except StopIteration:
            raise _Stopped from None

    try:
        for attempt in attempts:
            runs.append(_Run(attempt, controls, observe))
            del attempt  # or its start would stay in memory
            runs[-1].finish()
            runs[:] = [best_run()]
        return model(runs[0].stop_reason)
    except _Stopped:
        return model("callback")
    except KeyboardInterrupt:
        if not runs:
            raise
        raise interruption(model("interrupted")) from None
    finally:
        runs.clear()  # they refer to themselves, and would hold the tensor until a collection
