"""``tensorsketch sweep``: CP over a range of ranks, to choose one by."""

import argparse
import json
import math
from typing import Any

import numpy as np

from .. import plot
from ..decompositions.cp.rank_sweep import RankSweep, SweepInterrupted, rank_sweep
from ..solvers.als.interruption import Interrupted
from .cluster import add_cluster_options, opened_input
from .decompose import CP_CONSTRAINTS, add_cp_constraints, integers, mode
from .files import add_file_options, add_mask_option, add_seed_and_backend, check_outputs
from .inputs import mask_options
from .output import describe_tensor
from .results import write_files

_KEYWORDS = (
    "restarts",
    "holdout",
    "split",
    *CP_CONSTRAINTS,
    "max_iter",
    "rng",
    "backend",
)


def _as_json(sweep: RankSweep) -> str:
    errors = sweep.holdout_errors
    fields = {
        "ranks": sweep.ranks,
        "fits": sweep.fits.tolist(),
        "agreement": [None if math.isnan(score) else score for score in sweep.agreement],
        "holdout_errors": None if errors is None else errors.tolist(),
        "replicability": None if sweep.replicability is None else sweep.replicability.tolist(),
        "best_rank": sweep.best_rank,
    }
    return json.dumps(fields)


def _run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments, ("npz", "csv", "toolbox"))
    if arguments.output and arguments.holdout is None:
        raise ValueError("-o saves the model of the best rank, which needs --holdout to choose it")
    with opened_input(arguments) as tensor:
        options = {name: getattr(arguments, name) for name in _KEYWORDS}
        try:
            sweep = rank_sweep(tensor, arguments.ranks, **mask_options(arguments), **options)
        except SweepInterrupted as interruption:
            _deliver(interruption.sweep, tensor, arguments)
            raise
        except Interrupted as interruption:  # no rank has ended, so there is one model so far
            model = interruption.model
            alone = (model.rank,), np.array([[model.report.fit]]), np.array([math.nan])
            _deliver(RankSweep(*alone, {model.rank: model}), tensor, arguments)
            raise
    _deliver(sweep, tensor, arguments)


def _deliver(sweep: RankSweep, tensor: Any, arguments: argparse.Namespace) -> None:
    best = sweep.best_rank
    text = f"{describe_tensor(tensor)}\n{sweep}" + (f"\nbest rank: {best}" if best else "")
    try:
        write_files(sweep.models[best or sweep.ranks[0]], lambda: plot.rank_sweep(sweep), arguments)
    finally:
        print(_as_json(sweep) if arguments.json else text)


def add_command(commands: Any) -> None:
    parser = commands.add_parser("sweep", help="CP at several ranks, to choose one")
    parser.set_defaults(run=_run)
    add_file_options(parser)
    add_cluster_options(parser)
    add_mask_option(parser)
    parser.add_argument(
        "--ranks", type=integers, required=True, metavar="2,4,8", help="those to try"
    )
    parser.add_argument("--restarts", type=int, default=3, help="at each rank (default: 3)")
    parser.add_argument("--holdout", type=float, help="judge by this share of entries, hidden")
    parser.add_argument(
        "--split", type=mode, metavar="MODE", help="also compare fits to two halves of this mode"
    )
    add_cp_constraints(parser)
    parser.add_argument("--max-iter", type=int, default=100, help="most sweeps (default: 100)")
    add_seed_and_backend(parser)
