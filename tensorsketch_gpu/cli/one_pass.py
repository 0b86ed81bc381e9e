"""``tensorsketch tucker --one-pass``: stack files along a new first mode, reading each once."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ..decompositions.one_pass.sketch import TuckerSketch
from ..intake.arrays import LazyArray
from ..intake.labelled import LabelledArray, split_labels
from ..intake.labels import Labelling, labelling_of, take_labels
from ..solvers.als.progress import Progress
from ..tensors.sparse import SparseTensor, as_sparse_tensor
from .cluster import connected, on_workers
from .inputs import damped, read_input
from .output import describe_error, describe_model
from .results import deliver

# These steer sweeps over the data, of which there are none.
_NOT_USED = (
    *("max_error", "nonnegative", "mask", "entry_weights", "checkpoint", "samples", "sketch_size"),
    *("method", "init", "restarts", "max_iter", "tol"),
)


def _as_slice(tensor: Any) -> Any:
    """With a first mode of length 1."""
    (array, own), order = split_labels(tensor), len(tensor.shape)
    names = own.mode_names and ("file", *own.mode_names)
    labelling = Labelling((None, *(own.labels or [None] * order)), names)
    if (sparse := as_sparse_tensor(array)) is not None:
        coords = np.pad(sparse.coords, ((1, 0), (0, 0)))
        return SparseTensor(coords, sparse.values, (1, *sparse.shape), labels=labelling)
    if isinstance(array, LazyArray):
        stacked = LazyArray((1, *array.shape), array.dtype, lambda window: array[window[1:]][None])
        return LabelledArray(stacked, labelling)
    return LabelledArray(array[None], labelling)


def _read(path: Path, arguments: argparse.Namespace, client: Any) -> Any:
    one = argparse.Namespace(**vars(arguments) | {"files": [path]})
    tensor = read_input(one)
    if not hasattr(tensor, "ndim"):
        raise ValueError(f"{path} holds a model, and not data")
    if client and as_sparse_tensor(tensor) is None:
        tensor = on_workers(tensor, one, max(len(client.nthreads()), 1))
    return _as_slice(damped(tensor) if arguments.log1p else tensor)


def _sketched(arguments: argparse.Namespace, client: Any) -> TuckerSketch:
    sketch, sizes = None, {"range_size": arguments.range_size, "core_size": arguments.core_size}
    with Progress(None, "one pass", len(arguments.files), unit="file") as bar:
        for number, path in enumerate(arguments.files):
            block = _read(path, arguments, client)
            shape, offset = block.shape[1:], [number] + [0] * (block.ndim - 1)
            sketch = sketch or TuckerSketch((None, *shape), arguments.rank, arguments.rng, **sizes)
            try:
                if shape != sketch.shape[1:] and not isinstance(block, SparseTensor):
                    raise ValueError(f"its shape is {shape}, and the first's {sketch.shape[1:]}")
                sketch.update(block, offset, backend=arguments.backend)
            except ValueError as error:
                raise ValueError(f"cannot add {path}: {error}") from None
            bar.show(number + 1)
    assert sketch is not None
    return sketch


def run_one_pass(arguments: argparse.Namespace) -> None:
    if given := [name for name in _NOT_USED if getattr(arguments, name) != arguments.usual(name)]:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} does not go with --one-pass, which makes no sweeps; drop one")
    has_cluster = arguments.workers is not None or arguments.scheduler
    with connected(arguments) if has_cluster else contextlib.nullcontext() as client:
        model = _sketched(arguments, client).to_tucker(backend=arguments.backend)
    own = labelling_of(model)
    labels = [list(map(str, arguments.files)), *(own.labels or [None] * len(model.shape))[1:]]
    model._labelling = take_labels(labels, model.shape)._replace(mode_names=own.mode_names)
    deliver(model, model, [describe_error(model), *describe_model(model, arguments.top)], arguments)
