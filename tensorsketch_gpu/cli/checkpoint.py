"""Let a killed run resume from the best model that it had saved."""

import dataclasses
import time
from pathlib import Path
from typing import Any

from ..io import load, save
from ..tensors.metrics import relative_error
from ..tensors.model import Model

# Saving may take this share of the run's time.
_SHARE = 0.05


class Checkpoint:
    """Call it with each new model. `earlier` is what an earlier run left, if anything."""

    def __init__(self, path: Path, kind: type[Model], tensor: Any, options: dict[str, Any]) -> None:
        self._path, self._due, self._options = path, 0.0, options
        self.earlier: Any = load(path) if path.exists() else None
        if self.earlier is not None and not self._belongs(kind, tensor):
            raise ValueError(
                f"{path} is not a checkpoint of this decomposition of this tensor; remove it, or "
                "give another name"
            )

    def _belongs(self, kind: type[Model], tensor: Any) -> bool:
        model = self.earlier
        if (
            not isinstance(model, kind)
            or model.report is None
            or model.shape != tuple(tensor.shape)
        ):
            return False
        slack = 0.02 if model.report.fit_is_estimate else 2e-3
        return (
            not abs(relative_error(model, tensor, mask=self._options["mask"]) - model.report.error)
            > slack
        )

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

    def write(self, model: Any) -> None:
        started = time.monotonic()
        save(model, self._path, format="npz")
        self._due = started + (time.monotonic() - started) / _SHARE

    def __call__(self, model: Any) -> None:
        if time.monotonic() >= self._due:
            self.write(self.continued(model))
