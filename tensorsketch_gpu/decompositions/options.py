"""Check the options that all alternating decompositions share."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

from ..backends import Backend
from ..backends.algebra import without
from ..backends.keys import Seed, key_from
from ..data.base import TensorData
from ..data.masks import open_observed
from ..data.observed import Masked
from ..data.source import Source
from ..intake import checks
from ..intake.warning import warn
from ..solvers.als import Controls
from ..solvers.missing import least_slice_count
from ..tensors.model import Model, aligned_model

INITS = ("auto", "random", "range-finder")


def checked_init(init: Any, convert: Callable[[Any, str], Model], source: Source, rank: Any) -> Any:
    """One of `INITS`, or a model of the right shape and rank."""
    if isinstance(init, str):
        return checks.choice("init, if not a model,", init, INITS)
    model, shape = (
        aligned_model(convert(init, "init"), source.labelling, source.shape),
        source.shape,
    )
    if model.shape != shape or model.rank != rank:
        raise ValueError(
            f"init has shape {model.shape} and rank {model.rank}, but shape {shape} and "
            f"rank {rank} are needed"
        )
    return model


def _checked_rows(name: str, value: Any, unknowns: int) -> int | None:
    """A number of samples or sketch rows that is enough to determine `unknowns`."""
    rows = checks.optional_integer(name, value)
    if rows is not None and rows < unknowns:
        raise ValueError(
            f"{name}={rows} is fewer than the {unknowns} unknowns of each least-squares problem; "
            f"use at least {unknowns}, or leave {name} out"
        )
    return rows


class Options(NamedTuple):
    """As the user gave them, until `checked`."""

    method: str
    samples: int | None
    sketch_size: int | None
    max_iter: int
    tol: float
    callback: Callable[[Any], object] | None
    progress: bool | None
    rng: Seed
    backend: str | None
    restarts: int = 1

    def checked(self, methods: Sequence[str], unknowns: int) -> "Options":
        checks.choice("method", self.method, methods)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of the model so far, not {self.callback!r}"
            )
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")
        return self._replace(
            samples=_checked_rows("samples", self.samples, unknowns),
            sketch_size=_checked_rows("sketch_size", self.sketch_size, unknowns),
            max_iter=checks.integer("max_iter", self.max_iter, 0),
            tol=checks.non_negative("tol", self.tol),
            restarts=checks.integer("restarts", self.restarts),
        )

    def require_exact(self, option: str) -> None:
        if self.method not in ("auto", "full"):
            raise ValueError(
                f"method {self.method!r} cannot honour {option}; use method='auto' or 'full'"
            )

    def warn_of_unused(self, takes_either: bool = False) -> None:
        """`takes_either` if a sampled method reads whichever of the two is given."""
        is_sampled = self.method not in ("auto", "full")
        stands_in = takes_either and is_sampled and self.samples is None
        is_used = {
            "samples": is_sampled and not (self.method == "tensorsketch" and self.sketch_size),
            "sketch_size": stands_in or self.method in ("sketched-leverage", "tensorsketch"),
        }
        for name in (name for name in is_used if getattr(self, name) and not is_used[name]):
            warn(f"method {self.method!r} does not use {name}; name a method that does")

    @property
    def attempts(self) -> int:
        return self.restarts if self.max_iter else 1

    def key(self) -> int:
        return key_from(self.rng)

    def controls(self, ops: Backend, title: str) -> Controls:
        """The run's clock starts here."""
        settings = self.max_iter, self.tol, self.callback, self.progress
        return Controls(title, ops.name, *settings, time.perf_counter())


def default_samples(data: TensorData, unknowns: int) -> int:
    """Rows for each solve.

    s rows add about unknowns / s to the squared residual. A sparse tensor needs many more, as
    most of its fibres are empty.
    """
    wanted = max(2**16, 1024 * unknowns) if data.is_sparse else max(2**11, 100 * unknowns)
    rows = max(math.prod(without(data.shape, mode)) for mode in range(len(data.shape)))
    return min(wanted, max(16 * rows, 100 * unknowns))


def open_masked(source: Source, ops: Backend, options: Options) -> Masked | None:
    """For the models that fill in a dense tensor's missing entries."""
    if source.observe is None:
        return None
    options.require_exact("a mask")
    if source.array is None:
        raise ValueError(
            "only cp_als can complete a sparse tensor; for this model, pass a masked dense one"
        )
    observed = cast(Masked, open_observed(source, ops))
    least_slice_count(observed, source.labelling)
    return observed
