"""Pickle through public names and the saved form, so that private modules are free to move.

Pickles name `restore` and `rebuild` in this module. Those stay here, and take what they take now.
"""

import copy
import functools
import importlib
import inspect
import sys
import types
from collections.abc import Mapping
from typing import Any

from .backends import Array
from .backends.dispatch import why_unavailable
from .intake.arrays import Origin

_PACKAGE = sys.modules[__package__]

# Classes that go as they do into a file, and the attributes that the saved form accounts for.
_SAVED = (
    *("SparseTensor", "CPTensor", "TuckerTensor", "TensorRing", "HigherOrderCountSketch"),
    *("CountSketch", "SparseStack", "GaussianSketch", "SRFT", "TensorSketch", "RecursiveSketch"),
    *("TuckerSketch", "Scaler"),
)
_OWN_ATTRIBUTES = {
    *("_coords", "_values", "_shape", "_arrays", "_origin", "_labelling", "_objective", "report"),
    *("_modes", "_means", "_scales"),
    *(
        "_key",
        "_parameters",
        "_dims",
        "_hashing",
        "_plan",
        "_ranges",
        "_core",
        "_check",
        "_itemsize",
    ),
}
# Classes that go as their public attributes.
_PLAIN = (
    *("Report", "InterpolativeDecomposition", "KhatriRaoSample", "RankSweep", "SketchedTensor"),
    *("SVD", "LeastSquares", "Ranking", "FunctionTensor"),
)

# The first release pickled by private names. Each that has moved: its module then, and now.
_MOVED = {
    "tensors.intake": (".intake.arrays", "Origin"),
    "tensors.labels": (".intake.labels", "Labelling"),
    "solvers.interruption": (".", "Interrupted", "interrupted_model"),
    "decompositions.matrix_id": (".", "matrix_id", "estimate_spectral_norm"),
    "decompositions.tensor_id": (".", "tensor_id"),
    "decompositions.rank_sweep": (".", "rank_sweep", "RankSweep"),
}


def _archive() -> Any:
    return importlib.import_module(".io.archive", __package__)


def rebuild(kind: str | type, *arguments: Any) -> Any:
    """An instance of a public class, or of a user's subclass, that awaits its attributes."""
    found: Any = getattr(_PACKAGE, kind) if isinstance(kind, str) else kind
    return found.__new__(found, *arguments)


def restore(kind: str | type, arrays: Mapping[str, Array], device: Any, is_torch: bool) -> Any:
    """From the saved form, as the kind of array that it was; on the host if there is no GPU."""
    item, saved = rebuild(kind), _archive().read_archive(arrays)
    vars(item).update(vars(saved))
    if device is not None or is_torch:
        if is_torch:
            importlib.import_module("torch")
        has_gpu = device is not None and why_unavailable("cuda") is None
        item._move_to(Origin(device if has_gpu else None, is_torch))
    return item


def _kind(item: Any) -> str | type:
    name = type(item).__name__
    return name if getattr(_PACKAGE, name, None) is type(item) else type(item)


def _reduce_saved(item: Any) -> tuple[Any, ...]:
    """Attributes that the user has added go along."""
    arrays, origin = _archive().saved_form(item), getattr(item, "_origin", Origin())
    added = {
        name: value
        for name, value in vars(item).items()
        if name not in _OWN_ATTRIBUTES
        and not isinstance(getattr(type(item), name, None), functools.cached_property)
    }
    return restore, (_kind(item), arrays, origin.gpu, origin.is_torch), added or None


def _reduce_plain(item: Any) -> tuple[Any, ...]:
    return rebuild, (_kind(item), *getattr(item, "args", ())), item.__getstate__() or {}


def _shallow_copy(item: Any) -> Any:
    twin = rebuild(type(item))
    vars(twin).update(vars(item))
    return twin


def _deep_copy(item: Any, memo: dict[int, Any]) -> Any:
    memo[id(item)] = twin = rebuild(type(item))
    vars(twin).update(copy.deepcopy(vars(item), memo))
    return twin


def _answer_to_old_names() -> None:
    for old_name, (home, *names) in _MOVED.items():
        module = types.ModuleType(f"{__package__}.{old_name}")
        source = importlib.import_module(home, __package__)
        vars(module).update({name: getattr(source, name) for name in names})
        sys.modules[module.__name__] = module


def install() -> None:
    """Called once the package has its public names."""
    public = vars(_PACKAGE)
    for name in _SAVED:
        kind = public[name]
        kind.__reduce__, kind.__deepcopy__ = _reduce_saved, _deep_copy
        kind.__copy__ = vars(kind).get("__copy__", _shallow_copy)
    for name in (*_PLAIN, "Interrupted", "BackendUnavailableError"):
        public[name].__reduce__ = _reduce_plain
    for name in _PACKAGE.__all__:
        if inspect.isfunction(public.get(name)):
            public[name].__module__ = __package__
    _answer_to_old_names()
