"""Our own ``.npz`` format, described in docs/files.md. Every version must open for ever."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from ..backends import Array, home_of
from ..tensors.cp import CPTensor
from ..tensors.labels import Labelled, Labelling, take_labels
from ..tensors.model import Model, arrays_of
from ..tensors.report import Report
from ..tensors.sparse import SparseTensor, stored_arrays

FORMAT_VERSION = 1
VERSION_KEY = "tensorsketch_format"
# Compressing more than this takes long enough to notice.
_MOST_BYTES_TO_COMPRESS = 2**25

# For each kind: its class, the name of its leading array if it has one, and its per-mode arrays.
_MODELS: dict[str, tuple[Any, str | None, str]] = {"cp": (CPTensor, "weights", "factor")}


def _on_host(array: Array) -> Array:
    return home_of(array).to_host(array)


def _pack_labels(item: Labelled, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    if item.labels is not None:
        header["labelled"] = [labels is not None for labels in item.labels]
        header["mode_names"] = item.mode_names
        arrays |= {f"labels_{n}": x for n, x in enumerate(item.labels) if x is not None}


def _unpack_labels(header: dict[str, Any], arrays: Mapping[str, Array], shape: Any) -> Labelling:
    if "labelled" not in header:
        return Labelling()
    labels = [arrays[f"labels_{n}"] if has else None for n, has in enumerate(header["labelled"])]
    names = header["mode_names"]
    return take_labels(labels, shape)._replace(mode_names=names and tuple(names))


def _pack_sparse(tensor: SparseTensor) -> tuple[dict[str, Any], dict[str, Array]]:
    coords, values, _ = stored_arrays(tensor)
    narrow = _on_host(coords).astype(np.min_scalar_type(max(tensor.shape) - 1))
    return {"kind": "sparse"}, {"coords": narrow, "values": _on_host(values)}


def _pack_model(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    kind, (_, leading, stem) = next(k for k in _MODELS.items() if isinstance(model, k[1][0]))
    names = [leading] * bool(leading) + [f"{stem}_{n}" for n in range(len(model.shape))]
    report = model.report and dataclasses.asdict(model.report)
    return {"kind": kind, "report": report}, dict(
        zip(map(str, names), map(_on_host, arrays_of(model)))
    )


def _unpack_model(header: dict[str, Any], arrays: Mapping[str, Array]) -> Model:
    model_class, leading, stem = _MODELS[header["kind"]]
    per_mode = [arrays[f"{stem}_{n}"] for n in range(len(header["shape"]))]
    parts = (arrays[leading], per_mode) if leading else (per_mode,)
    model = model_class(*parts, labels=_unpack_labels(header, arrays, header["shape"]))
    if report := header["report"]:
        fields: dict[str, Any] = {
            name: tuple(x) if isinstance(x, list) else x for name, x in report.items()
        }
        model.report = Report(**fields)
    return model


def write_archive(item: Any, stream: BinaryIO) -> None:
    if isinstance(item, SparseTensor):
        header, arrays = _pack_sparse(item)
    elif isinstance(item, Model):
        header, arrays = _pack_model(item)
    else:
        raise TypeError(f"a {type(item).__name__} cannot be saved; pass a tensor or a model")
    header["shape"] = item.shape
    _pack_labels(item, header, arrays)
    is_small = sum(array.nbytes for array in arrays.values()) <= _MOST_BYTES_TO_COMPRESS
    preamble: dict[str, Any] = {VERSION_KEY: FORMAT_VERSION, "header": json.dumps(header)}
    (np.savez_compressed if is_small else np.savez)(stream, **preamble, **arrays)


def read_archive(arrays: Mapping[str, Array]) -> Any:
    version = int(arrays[VERSION_KEY])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, but this release reads up to {FORMAT_VERSION}; "
            "upgrade tensorsketch-gpu"
        )
    header = json.loads(str(arrays["header"]))
    if header["kind"] == "sparse":
        labels = _unpack_labels(header, arrays, header["shape"])
        return SparseTensor._adopt(arrays["coords"], arrays["values"], header["shape"], labels)
    if header["kind"] in _MODELS:
        return _unpack_model(header, arrays)
    raise ValueError(f"it holds a {header['kind']!r}, unknown to this release; upgrade it")
