"""The input and output files of a command."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..backends.dispatch import NAMES
from ..io import load
from ..io.atomic import require_writable


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a tensor in any format that tsg.load reads")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="save the result here")
    group = parser.add_argument_group("reading the file")
    group.add_argument("--key", help="the array to take from a file that holds several")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="default: 1 unless 0 occurs")
    group.add_argument(
        "--pattern",
        action=argparse.BooleanOptionalAction,
        help="whether every column of FROSTT text is an index, with no value",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="of text that is not UTF-8 and has no byte-order mark")


def check_outputs(arguments: argparse.Namespace, *paths: Path | None) -> None:
    """Find out before the run, not after it, that a result could not be written."""
    for path in filter(None, (arguments.output, *paths)):
        require_writable(path)
        if path.exists() and path.samefile(arguments.file):
            raise ValueError(f"{path} is the input file, and would be lost; choose another name")


def read_input(arguments: argparse.Namespace) -> Any:
    names = ("key", "index_base", "pattern", "decimal", "encoding")
    tensor = load(arguments.file, **{name: getattr(arguments, name) for name in names})
    if not hasattr(tensor, "ndim"):
        raise ValueError(f"{arguments.file} holds {tensor}, and not a tensor to decompose")
    return tensor


def add_run_options(parser: argparse.ArgumentParser, methods: Sequence[str]) -> None:
    parser.add_argument("--method", choices=methods, default="auto")
    parser.add_argument("--sketch-size", type=int, help="rows of the sketch, for methods with one")
    parser.add_argument("--seed", "--rng", dest="rng", type=int, default=0, help="default: 0")
    parser.add_argument("--backend", choices=("auto", *NAMES))
