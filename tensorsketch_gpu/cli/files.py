"""The options that all commands share, and their input and output files."""

import argparse
import dataclasses
import importlib.util
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.dispatch import NAMES
from ..intake import checks
from ..intake.arrays import require_log_domain, working_dtype
from ..io import load
from ..io.atomic import require_writable
from ..io.options import LoadOptions
from ..io.save import format_of
from ..tensors.sparse import as_sparse_tensor

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a tensor or table that tsg.load reads, or its parts",
    )
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--modes", type=_names, metavar="A,B,C", help="a table's columns that are modes"
    )
    group.add_argument(
        "--values", metavar="COLUMN", help="a table's column to add up (default: 1 a row)"
    )
    group.add_argument(
        "--wide",
        dest="values",
        type=_names,
        metavar="A,B,C",
        help="columns of values that make a mode",
    )
    group.add_argument("--log1p", action="store_true", help="damp counts: use log(1 + x)")
    group.add_argument("--key", help="the array to take from a file that holds several")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="default: 1 unless 0 occurs")
    group.add_argument(
        "--pattern",
        action=argparse.BooleanOptionalAction,
        help="whether every column of FROSTT text is an index, with no value",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="of text that is not UTF-8 and has no byte-order mark")
    group = parser.add_argument_group("results")
    group.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="save as .npz, .csv or .txt"
    )
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw as .png, .pdf or .svg")
    group.add_argument("--json", action="store_true", help="print JSON in place of text")


def add_run_options(parser: argparse.ArgumentParser, methods: Sequence[str]) -> None:
    parser.add_argument("--method", choices=methods, default="auto")
    parser.add_argument("--sketch-size", type=int, help="rows of the sketch, for methods with one")
    parser.add_argument("--seed", "--rng", dest="rng", type=int, default=0, help="default: 0")
    parser.add_argument("--backend", choices=("auto", *NAMES))


def add_mask_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mask",
        metavar="finite|stored|FILE",
        help="fit only what is not NaN, what a sparse tensor stores, or where an array is true",
    )
    parser.add_argument(
        "--entry-weights",
        metavar="FILE",
        help="an array that weights each entry's squared residual",
    )


def mask_options(arguments: argparse.Namespace) -> dict[str, Any]:
    mask, weights = arguments.mask, arguments.entry_weights
    return {
        "mask": mask if mask in (None, "finite", "stored") else load(mask),
        "entry_weights": weights and load(weights),
    }


def check_outputs(arguments: argparse.Namespace, formats: Collection[str] = ("npz",)) -> None:
    """Find out before the run, not after it, that a result could not be written."""
    for path in filter(
        None, (arguments.output, arguments.plot, getattr(arguments, "checkpoint", None))
    ):
        require_writable(path)
        if path.exists() and any(file.exists() and path.samefile(file) for file in arguments.files):
            raise ValueError(f"{path} is the input file, and would be lost; choose another name")
    if (path := arguments.output) and (
        format_of(path) not in formats or path.name.endswith(".npz.gz")
    ):
        raise ValueError(
            f"this result cannot be saved as {path.name}; use a name that ends in .npz"
        )
    if arguments.plot:
        checks.choice("the ending of --plot", arguments.plot.suffix.lower(), _PICTURES)
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs Matplotlib: pip install matplotlib (extra 'plot')")


def load_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        field.name: getattr(arguments, field.name, None)
        for field in dataclasses.fields(LoadOptions)
    }


def damped(tensor: Any) -> Any:
    if hasattr(tensor, "map_blocks"):  # a Dask array
        return tensor.map_blocks(damped, dtype=working_dtype(tensor.dtype, "the tensor"))
    if hasattr(tensor, "__array__") and as_sparse_tensor(tensor) is None:
        tensor = tensor if hasattr(tensor, "to_numpy") else np.asarray(tensor)
        require_log_domain(array := np.asarray(tensor))
        return np.log1p(tensor, dtype=working_dtype(array.dtype, "the tensor"))
    return (as_sparse_tensor(tensor) or tensor).log1p()


def read_input(arguments: argparse.Namespace, log1p: bool) -> Any:
    (path,) = arguments.files
    tensor = load(path, **load_options(arguments))
    if not hasattr(tensor, "ndim"):
        raise ValueError(f"{path} holds {tensor}, and not a tensor to decompose")
    return damped(tensor) if log1p else tensor
