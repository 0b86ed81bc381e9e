"""One stage of ALS: when it stops, when it searches, and when it searches again."""

from collections.abc import Callable
from typing import Generic

from .progress import Progress
from .quality import Quality
from .record import Candidate, Record
from .stages import STALLS, Search, Stage, State

# A trial is given up when, at its present pace, it would need more epochs than this to catch up.
_HORIZON = 6


class _OutOfSweeps(Exception):
    """The stage has used up its share of `max_iter` while it was still gaining."""


class StageRun(Generic[State]):
    """`after_epoch` is called whenever the record has a new measurement."""

    def __init__(
        self,
        stage: Stage[State],
        record: Record[State],
        max_iter: int,
        tol: float,
        bar: Progress,
        after_epoch: Callable[[], None],
    ) -> None:
        self._stage = stage
        self._method = stage.method
        self._record = record
        self._last_sweep = max_iter - stage.reserve
        self._tol = tol
        self._bar = bar
        self._after_epoch = after_epoch
        self._has_searched = False

    @property
    def _sweeps_left(self) -> int:
        return max(self._last_sweep - self._record.sweeps, 0)

    @property
    def _is_exact(self) -> bool:
        return self._record.best.quality is not None and self._record.best.quality.is_exact

    def _has_stalled_at(self, tol: float) -> bool:
        """Whether the sweeps that stopped at a coarser tolerance have met this one too."""
        quality = self._record.best.quality
        return quality is not None and self._record.last_gain < quality.least_gain(tol)

    def _epoch(self, state: State) -> State:
        """The sweeps between two measurements."""
        method, record = self._method, self._record
        for _ in range(min(method.sweeps_per_epoch, self._sweeps_left)):
            state = method.step(state)
            record.count_sweep(state)
            self._bar.show(record.sweeps, record.note())
        return state

    def _sweep_until_stalled(self, tol: float, trial: State | None = None) -> None:
        """Go on from the best state, or from `trial`, until epochs gain less than `tol`."""
        method, record, idle_epochs = self._method, self._record, 0
        state, _, peak = record.best if trial is None else Candidate(trial, method)
        while self._sweeps_left:
            state = self._epoch(state)
            quality = record.measured(state, peak, self._tol)
            # A trial is compared with its own best, as it starts below the record.
            gain = quality.gain_over(record.best.quality if trial is None else peak)
            peak = quality if gain >= 0 else peak
            record.offer(state, quality, hide_setback=self._stage.search is not None)
            self._after_epoch()
            is_excused = method.learn(quality) or quality.is_held_back
            idle_epochs = 0 if is_excused or gain > quality.least_gain(tol) else idle_epochs + 1
            has_stalled = tol > 0 and (idle_epochs >= method.patience or quality.is_exact)
            is_hopeless = trial is not None and record.score - quality.score > _HORIZON * abs(gain)
            if has_stalled and (trial is None or record.best.state is state):
                record.last_gain = abs(gain)
            if has_stalled or is_hopeless or method.is_direct:
                return
        raise _OutOfSweeps

    def _try(self, trial: State | None, before: Quality, tol: float) -> bool:
        """Sweep from `trial`, and say whether that led to a better state."""
        record = self._record
        if trial is not None:
            self._method.forget()
            try:
                self._sweep_until_stalled(tol, trial)
            except _OutOfSweeps:
                if record.score > before.score:  # otherwise the best state had converged
                    raise
        return record.score - before.score > before.least_gain(tol)

    def _search_until_it_fails(self, search: Search[State], tol: float, is_last: bool) -> None:
        """Each find shows that there are bad optima about, and earns the last search a retry."""
        record, failures = self._record, 0
        if self._has_searched and not (record.finds and self._stage.retries):
            return  # polishing has not changed what the residual holds
        self._has_searched = True
        while (before := record.best.quality) and not self._is_exact and self._sweeps_left:
            if self._try(search(record.best.state, before), before, tol):
                record.finds, failures = record.finds + 1, 0
            elif (failures := failures + 1) > is_last * min(record.finds, self._stage.retries):
                return

    def converge(self) -> bool:
        """Sweep and search at finer and finer tolerances. False if the sweeps ran out first."""
        stage, tol = self._stage, max(self._tol, self._stage.least_tol)
        if not self._sweeps_left:
            return self._has_stalled_at(tol) and self._record.best.method is self._method
        self._record.hand_to(self._method)
        coarser = [stall for stall in STALLS if stall > 2 * tol and stage.search]
        try:
            if stage.start is not None and (reached := self._record.best.quality):
                self._try(stage.start, reached, (*coarser, tol)[0])
            for level in (*coarser, tol):
                if not self._has_stalled_at(level):
                    self._sweep_until_stalled(level)
                if stage.search:
                    is_last = level <= max(STALLS[-1], stage.least_tol)
                    self._search_until_it_fails(stage.search, level, is_last)
                if tol > 0 and self._is_exact:
                    break
        except _OutOfSweeps:
            return False
        return True
