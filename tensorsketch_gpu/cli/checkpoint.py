"""Let a killed run resume from the best model that it had saved."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..intake.warning import warn
from ..io import load
from ..io.archive import saved_form
from ..io.atomic import replacing
from ..tensors.metrics import relative_error
from ..tensors.model import Model

# Saving may take this share of the run's time.
_SHARE = 0.05
_SETTINGS, _ENDED = "checkpoint_settings", "checkpoint_ended"
_ARRAYS = ("mask", "entry_weights")  # options that are checked through the model's error
# Options that the checkpoints of earlier releases do not mention.
_LATER = ("settle", "l1", "smooth", "unimodal", "zero_weight")


class Checkpoint:
    """Call it with each new model. `earlier` is what an earlier run left, if anything."""

    def __init__(self, path: Path, kind: type[Model], tensor: Any, options: dict[str, Any]) -> None:
        self._path, self._due, self._options = path, 0.0, dict(options)
        self.start: Any = None  # a model that other options made
        self.earlier: Any = load(path) if path.exists() else None
        if self.earlier is not None and not self._belongs(kind, tensor):
            raise ValueError(
                f"{path} is not a checkpoint of this decomposition of this tensor; remove it, or "
                "give another name"
            )
        if self.earlier is not None and not self._can_resume():
            # It is still a good start, but neither its report nor its verdict holds any longer.
            self.start, self.earlier = self.earlier, None

    def _settings(self, *ignored: str) -> str:
        """The options that decide where a run ends."""
        ignored += tuple(name for name in _LATER if self._options.get(name) is None)
        names = sorted(set(self._options) - {"max_iter", "backend", "init", *_ARRAYS, *ignored})
        return repr([(name, self._options[name]) for name in names])

    def _can_resume(self) -> bool:
        """One model cannot say which restarts remain, so unless all have ended they run again."""
        with np.load(self._path) as arrays:
            stored, has_ended = str(arrays.get(_SETTINGS)), bool(arrays.get(_ENDED, False))
        if self._options["restarts"] > 1:
            return stored == self._settings() and has_ended
        # Earlier releases stored neither the seed nor the restarts.
        return stored in (self._settings(), self._settings("rng", "restarts"))

    def _belongs(self, kind: type[Model], tensor: Any) -> bool:
        model = self.earlier
        if (
            not isinstance(model, kind)
            or model.report is None
            or model.shape != tuple(tensor.shape)
        ):
            return False
        slack = 0.02 if model.report.fit_is_estimate else 2e-3
        error = relative_error(model, tensor, **{name: self._options[name] for name in _ARRAYS})
        return not abs(error - model.report.error) > slack

    def continued(self, model: Any) -> Any:
        """The model, with a report that covers the earlier run too."""
        if self.earlier is not None:
            before, report = self.earlier.report, model.report
            model.report = dataclasses.replace(
                report,
                history=before.history + report.history,
                measured_after=before.measured_after
                + tuple(before.iterations + n for n in report.measured_after),
                iterations=before.iterations + report.iterations,
                seconds=before.seconds + report.seconds,
            )
        return model

    def write(self, model: Any, has_ended: bool = False) -> None:
        started = time.monotonic()
        try:
            with replacing(self._path) as stream:
                parts = saved_form(model)
                parts.update({_SETTINGS: self._settings(), _ENDED: has_ended})
                np.savez(stream, **parts)
        except OSError as error:  # the run itself is worth more than its checkpoint
            warn(f"{error}; going on without this checkpoint")
        self._due = started + (time.monotonic() - started) / _SHARE

    def __call__(self, model: Any) -> None:
        if time.monotonic() >= self._due:
            self.write(self.continued(model))
