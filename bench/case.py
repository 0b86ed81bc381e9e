"""How a benchmark is written: one class, with a method for each contender."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pytest

CASES: list[type["Case"]] = []


class Contender(NamedTuple):
    name: str
    kind: str  # "ours", "peer", "gpu peer" or "program"
    needs: str | None  # a package, or the program
    prepare: Callable[..., Callable[[], Any]]


def _contender(name: str, kind: str, package: str | None) -> Callable[[Any], Contender]:
    return lambda prepare: Contender(name, kind, package, prepare)


def ours(name: str, package: str | None = None) -> Callable[[Any], Contender]:
    """Marks a method of (self, X) that returns the call to time; X lies on the backend."""
    return _contender(name, "ours", package)


def peer(name: str, package: str | None = None) -> Callable[[Any], Contender]:
    """Marks a method of (self, X) that converts X to the peer's types and returns the call."""
    return _contender(name, "peer", package)


def gpu_peer(name: str, package: str | None = None) -> Callable[[Any], Contender]:
    """A `peer` that is given X on the GPU, and runs only where there is one."""
    return _contender(name, "gpu peer", package)


def program(name: str, command: str) -> Callable[[Any], Contender]:
    """A `peer` that runs only where `command` is on the PATH."""
    return _contender(name, "program", command)


@dataclass(frozen=True)
class Target:
    """Bounds on ``metric`` of one contender over that of another, or on the metric itself.

    A name that ends in "*" stands for the best of several calls; see `verdicts.best_call`.
    """

    metric: str
    top: str
    bottom: str | None = None
    at_least: float | None = None
    at_most: float | None = None


def faster(name: str, than: str, times: float) -> Target:
    return Target("seconds", than, name, at_least=times)


class Case:
    """Subclasses with a title are collected. `load` builds the input, outside all timings."""

    title: ClassVar[str] = ""
    targets: ClassVar[tuple[Target, ...]] = ()
    sizes: ClassVar[tuple[str, ...]] = ("quick", "full")

    published: ClassVar[str] = ""  # what a paper reports for this experiment
    stays_on_host: ClassVar[bool] = False  # its calls take host input on every backend
    warms_up: ClassVar[bool] = False  # however long its first call takes
    peak_bytes: int | None = None  # of the contender that has just run

    def __init_subclass__(cls) -> None:
        if "title" in vars(cls):
            CASES.append(cls)

    def __init__(self, size: str) -> None:
        self.is_full = size == "full"
        self.X = self.load()

    @classmethod
    def contenders(cls) -> list[Contender]:
        members = (getattr(cls, name) for name in dir(cls))
        found = [member for member in members if isinstance(member, Contender)]
        return sorted(found, key=lambda contender: (contender.kind != "ours", contender.name))

    def load(self) -> Any:
        raise NotImplementedError

    def metrics(self, result: Any) -> dict[str, float]:
        """Accuracy and other figures, worked out from a contender's result."""
        return {}

    def curve(self, result: Any) -> list[tuple[float, float]] | None:
        """Seconds and errors to plot."""
        return None

    def bytes_read(self) -> int | None:
        """The least that a memory-bound operator must read."""
        return None


def real_data(name: str) -> Path:
    folder = os.environ.get("TENSORSKETCH_DATA")
    if not folder or not Path(folder, name).exists():
        pytest.skip(f"needs {name} in the folder that TENSORSKETCH_DATA names")
    return Path(folder, name)
