"""The commands that run an alternating decomposition."""

import argparse
from typing import Any

from ..decompositions import cp
from ..decompositions.options import INITS
from ..io import save
from ..solvers.interruption import Interrupted
from ..tensors import checks
from .files import add_file_options, add_run_options, check_outputs, read_input
from .output import describe_components, describe_run, describe_tensor


def _finish(model: Any, tensor: Any, arguments: argparse.Namespace) -> None:
    if arguments.output:
        save(model, arguments.output)
    print(describe_tensor(tensor), describe_run(model.report), sep="\n")
    print("\n".join(describe_components(model, arguments.top)))


def _run(arguments: argparse.Namespace) -> None:
    checks.integer("--top", arguments.top)
    check_outputs(arguments)
    tensor = read_input(arguments)
    names = ("method", "samples", "sketch_size", "init", "max_iter", "tol", "rng", "backend")
    options = {name: getattr(arguments, name) for name in names}
    try:
        model = arguments.decompose(tensor, arguments.rank, **options)
    except Interrupted as interruption:
        _finish(interruption.model, tensor, arguments)
        raise
    _finish(model, tensor, arguments)


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("cp", help="CP decomposition: a sum of outer products")
    parser.set_defaults(run=_run, decompose=cp.cp_als)
    add_file_options(parser)
    parser.add_argument("--rank", type=int, required=True, help="the number of components")
    add_run_options(parser, cp.METHODS)
    parser.add_argument("--samples", type=int, help="rows for each sampled solve")
    parser.add_argument("--init", choices=INITS, default="auto")
    parser.add_argument("--max-iter", type=int, default=100, help="most sweeps (default: 100)")
    parser.add_argument("--tol", type=float, default=1e-4, help="least gain in fit (default: 1e-4)")
    parser.add_argument("--top", type=int, default=5, help="labels shown per mode (default: 5)")
