"""``tensorsketch check``: everything on the GPU against NumPy, as a table for a bug report."""

import argparse
from typing import Any

import numpy as np

from ..backends import Backend, DType, home_of, resolve
from . import speed
from .info import version_lines
from .probes import DECOMPOSITIONS, OPERATORS, Inputs, Probe

_TOLERANCE = {"float32": 1e-4, "float64": 1e-11}


def _difference(probe: Probe, ops: Backend, dtype: DType) -> float:
    """The largest error against the NumPy backend, relative to the largest entry."""
    reference, errors = resolve("numpy"), []
    with ops.running():
        results = [home_of(array).to_host(array) for array in probe(ops, Inputs(ops, dtype))]
    for actual, expected in zip(results, probe(reference, Inputs(reference, dtype)), strict=True):
        if (actual.shape, actual.dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"gave {actual.dtype}{actual.shape}, not {expected.dtype}{expected.shape}"
            )
        errors.append(np.abs(actual - expected).max() / np.abs(expected).max())
    return float(np.max(errors))


def _verdict(probe: Probe, ops: Backend, dtype: str) -> str:
    try:
        difference = _difference(probe, ops, np.dtype(dtype))
    except Exception as error:  # one broken operator must not hide the state of the others
        return f"FAIL {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return f"{'pass' if difference <= _TOLERANCE[dtype] else 'FAIL'} {difference:.0e}"


def _run(arguments: argparse.Namespace) -> int:
    if arguments.speed:
        for line in speed.report(resolve(arguments.backend)):
            print(line, flush=True)
        return 0
    print("\n".join(version_lines()))
    ops = resolve(arguments.backend)
    print(getattr(ops, "describe_device", lambda: "on the CPU")())
    probes, failures = OPERATORS | DECOMPOSITIONS, 0
    width = max(map(len, probes))
    print(f"\n{f'{ops.name} against numpy':{width}}  {'float32':12}  float64")
    for name, probe in probes.items():
        verdicts = [_verdict(probe, ops, dtype) for dtype in _TOLERANCE]
        failures += sum(verdict.startswith("FAIL") for verdict in verdicts)
        print(f"{name:{width}}  {verdicts[0]:12}  {verdicts[1]}", flush=True)
    print(f"\n{2 * len(probes) - failures} checks pass, {failures} fail")
    return 1 if failures else 0


def add_command(commands: Any) -> None:
    parser = commands.add_parser("check", help="run every operator on the GPU against NumPy")
    parser.add_argument(
        "--backend",
        help="the one to check (default: cuda)",
        choices=("cuda", "numba"),
        default="cuda",
    )
    parser.add_argument("--speed", action="store_true", help="measure speed instead, as Markdown")
    parser.set_defaults(run=_run)
