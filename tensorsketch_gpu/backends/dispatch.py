"""Choose a backend from the call's argument, the default in force, and the input."""

import functools
import importlib
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from . import numpy as numpy_backend
from .protocol import Array, Backend

if TYPE_CHECKING:
    from . import cuda as cuda_backend
    from . import numba as numba_backend

    # Backends load by name, so this is where mypy holds each to the protocol.
    _CHECKED: tuple[Backend, ...] = (numpy_backend, numba_backend, cuda_backend)

NAMES = ("cuda", "numba", "numpy")
_ENVIRONMENT = "TENSORSKETCH_BACKEND"
_WORTH_THREADS = 2**23  # entries of an array
# Loading Numba and its loops takes about as long as they save on dense calls with so many entries
# in all. However small a call is, it counts as the second number.
_WORTH_LOADING, _ENTRIES_OF_A_CALL = 2**24, 2**18
_entries_left_to_numpy = 0.0
_default: ContextVar[str | None] = ContextVar("tensorsketch_backend", default=None)


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for cannot run here; the message says what is missing."""


@functools.cache
def _import_problem(name: str) -> str | None:
    try:
        importlib.import_module("cupy" if name == "cuda" else name)
    except Exception as error:  # a broken install can raise anything
        if name != "cuda":
            return f"Numba does not import ({error}). Reinstall it: pip install -U numba"
        return (
            f"CuPy does not import ({' '.join(str(error).split())[:200]}). Install it with "
            "pip install 'cupy-cuda13x[ctk]', or 'cupy-cuda12x[ctk]' for a CUDA 12 driver"
        )
    return None


@functools.cache
def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


def why_unavailable(name: str) -> str | None:
    """What keeps a backend from running on this machine, or None if it works."""
    return _import_problem(name) or (_module(name).diagnose() if name == "cuda" else None)


@functools.cache
def driver_sees_a_gpu() -> bool:
    """Asked of NVIDIA's driver itself, for where CuPy cannot say."""
    import ctypes

    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return driver.cuInit(0) == 0 == driver.cuDeviceGetCount(ctypes.byref(count)) < count.value


def _load(name: str) -> Backend:
    if reason := why_unavailable(name):
        raise BackendUnavailableError(
            f"the {name} backend cannot run: {reason}. backend='auto' takes the best that works."
        )
    return _module(name)


def _best_of(*names: str) -> Backend:
    return _load(next(name for name in names if why_unavailable(name) is None))


def _checked_name(name: str, source: str) -> str:
    if name not in (*NAMES, "auto"):
        raise ValueError(f"{source} must be 'auto', 'cuda', 'numba' or 'numpy', not {name!r}")
    return name


def requested(name: str | None) -> str | None:
    """The backend asked for by `name` or by the default in force; None follows the input."""
    if name is not None:
        return _checked_name(name, "backend")
    if _default.get() is None and (name := os.environ.get(_ENVIRONMENT)):
        return _checked_name(name, _ENVIRONMENT)
    return _default.get()


def _repays_numba(dense_entries: float) -> bool:
    """Count a call towards the work that would repay loading Numba, and say if it now does."""
    global _entries_left_to_numpy
    if f"{__package__}.numba" in sys.modules:
        return True
    _entries_left_to_numpy += min(max(dense_entries, _ENTRIES_OF_A_CALL), 2 * _WORTH_LOADING)
    return _entries_left_to_numpy > _WORTH_LOADING


def resolve(
    name: str | None, *, on_device: bool = False, dense_entries: float = math.inf
) -> Backend:
    """The backend for a call whose input is, or is not, on a GPU.

    A call that is mostly dense products says how many entries it reads, as NumPy is nearly as
    quick at those.
    """
    name = requested(name)
    if name is not None:
        return _best_of(*NAMES) if name == "auto" else _load(name)
    if on_device:
        return _load("cuda")
    return _best_of("numba", "numpy") if _repays_numba(dense_entries) else numpy_backend


def is_on_device(array: object) -> bool:
    """Whether this is a CuPy array; nobody can hold one unless CuPy is already imported."""
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def home_of(array: Array) -> Backend:
    """A backend that can work on `array` where it lies, with no transfer and no compiler."""
    return _load("cuda") if is_on_device(array) else numpy_backend


def threaded_home_of(array: Array) -> Backend:
    """As `home_of`, but with the threads of the Numba backend if they repay its import."""
    if is_on_device(array) or array.size < _WORTH_THREADS or requested(None) == "numpy":
        return home_of(array)
    return _best_of("numba", "numpy")


@contextmanager
def use_backend(name: str | None) -> Iterator[None]:
    """Set the backend of every call inside the ``with`` block that does not name its own.

    The setting is a context variable, so other threads and tasks keep theirs. It takes
    precedence over the environment variable ``TENSORSKETCH_BACKEND``.

    Parameters
    ----------
    name : {"auto", "cuda", "numba", "numpy"} or None
        None lifts the setting of an enclosing block.

    Raises
    ------
    BackendUnavailableError
        If that backend cannot run here.

    Examples
    --------
    >>> with tsg.use_backend("numpy"):
    ...     tsg.cp_als(np.ones((2, 3, 4)), 1).report.backend
    'numpy'
    """
    if name is not None:
        resolve(name)
    token = _default.set(name)
    try:
        yield
    finally:
        _default.reset(token)
