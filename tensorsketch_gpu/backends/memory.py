"""Refuse work that cannot fit, before the operating system kills the process for it."""

import functools
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from .protocol import Backend

# Asking how much is free costs more than a small call does.
_ALWAYS_FITS = 2**26

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_releases: ContextVar[list[Callable[[], None]] | None] = ContextVar(
    "tensorsketch_releases", default=None
)


def format_bytes(count: float) -> str:
    """A size as people read it, such as ``1.5 GiB``."""
    count = min(count, 10**300)  # the product of a shape can exceed any float
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} PiB"


def fits(ops: Backend, count: float) -> bool:
    """Whether `count` more bytes can be allocated."""
    return count <= _ALWAYS_FITS or count <= ops.free_bytes()


def torch_shares_the_gpu() -> bool:
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    return cuda is not None and cuda.is_initialized()


def advice_on_torch() -> str:
    advice = ". What torch has cached counts as used, until torch.cuda.empty_cache()"
    return advice if torch_shares_the_gpu() else ""


def require_memory(ops: Backend, count: float, what: str, advice: str) -> None:
    """Raise a MemoryError that states the size needed, unless `count` bytes fit."""
    if not fits(ops, count):
        raise MemoryError(
            f"{what} needs {format_bytes(count)}, but only {format_bytes(ops.free_bytes())} "
            f"is free on the {ops.name} backend; {advice}"
            + (advice_on_torch() if ops.name == "cuda" else "")
        )


def when_the_call_ends(release: Callable[[], None]) -> None:
    """Release memory once the temporaries of the public call under way are gone."""
    if (releases := _releases.get()) is None:
        release()
    else:
        releases.append(release)


def releasing_memory(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function whose variables outlive its use of a backend."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        token = _releases.set(releases := list[Callable[[], None]]())
        try:
            return function(*arguments, **keywords)
        finally:
            _releases.reset(token)
            for release in releases:
                when_the_call_ends(release)

    return call
