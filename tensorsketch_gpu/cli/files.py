"""The input and output files of a command."""

import argparse
from pathlib import Path
from typing import Any

from ..io import load
from ..io.atomic import require_writable
from ..tensors.model import Model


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
    if isinstance(tensor, Model):
        raise ValueError(f"{arguments.file} holds a model, {tensor}, and not a tensor to decompose")
    return tensor
