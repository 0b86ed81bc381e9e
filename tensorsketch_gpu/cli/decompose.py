"""The commands that run an alternating decomposition."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..decompositions import cp, ring, tucker
from ..decompositions.options import INITS
from ..io import save
from ..solvers.interruption import Interrupted
from ..tensors import checks
from .files import add_file_options, add_run_options, check_outputs, read_input
from .output import describe_model, describe_run, describe_tensor

_SHARED = ("method", "samples", "sketch_size", "init", "max_iter", "tol", "rng", "backend")


def integers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def ranks(text: str) -> int | list[int]:
    return integers(text) if "," in text else int(text)


def _cp_options(parser: argparse.ArgumentParser) -> list[str]:
    parser.add_argument("--rank", type=int, required=True, help="the number of components")
    return []


def _ring_options(parser: argparse.ArgumentParser) -> list[str]:
    parser.add_argument("--rank", type=ranks, required=True, help="one rank, or several as 3,4,5")
    parser.add_argument("--ridge", type=float, default=0.0, help="penalty on the cores' norms")
    return ["ridge"]


def _tucker_options(parser: argparse.ArgumentParser) -> list[str]:
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--rank", type=ranks, help="one rank, or one per mode as 3,4,5")
    goal.add_argument("--max-error", type=float, help="choose ranks that meet this relative error")
    return ["max_error"]


class _Command(NamedTuple):
    summary: str
    driver: Callable[..., Any]
    methods: Sequence[str]
    add_options: Callable[[argparse.ArgumentParser], list[str]]  # gives the keywords that it adds


_COMMANDS = {
    "cp": _Command("CP: a sum of outer products", cp.cp_als, cp.METHODS, _cp_options),
    "tucker": _Command(
        "Tucker: a core and factors", tucker.tucker_als, tucker.METHODS, _tucker_options
    ),
    "ring": _Command("tensor ring", ring.tensor_ring_als, ring.METHODS, _ring_options),
    "train": _Command("tensor train", ring.tensor_train_als, ring.METHODS, _ring_options),
}


def _finish(model: Any, tensor: Any, arguments: argparse.Namespace) -> None:
    if arguments.output:
        save(model, arguments.output)
    print(describe_tensor(tensor), describe_run(model.report), sep="\n")
    print("\n".join(describe_model(model, arguments.top)))


def _run(arguments: argparse.Namespace) -> None:
    checks.integer("--top", arguments.top)
    check_outputs(arguments)
    tensor = read_input(arguments)
    options = {name: getattr(arguments, name) for name in arguments.keywords}
    try:
        model = arguments.driver(tensor, arguments.rank, **options)
    except Interrupted as interruption:
        _finish(interruption.model, tensor, arguments)
        raise
    _finish(model, tensor, arguments)


def add_commands(commands: Any) -> None:
    for name, command in _COMMANDS.items():
        parser = commands.add_parser(name, help=command.summary, description=command.summary)
        keywords = [*_SHARED, *command.add_options(parser)]
        parser.set_defaults(run=_run, driver=command.driver, keywords=keywords)
        add_file_options(parser)
        add_run_options(parser, command.methods)
        parser.add_argument("--samples", type=int, help="rows for each sampled solve")
        parser.add_argument("--init", choices=INITS, default="auto")
        parser.add_argument("--max-iter", type=int, default=100, help="most sweeps (default: 100)")
        parser.add_argument("--tol", type=float, default=1e-4, help="least gain in fit (1e-4)")
        parser.add_argument("--top", type=int, default=5, help="labels shown per mode (5)")
