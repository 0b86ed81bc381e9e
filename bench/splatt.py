"""SPLATT as a peer. It is a program that no registry holds, so it runs if it is on the PATH."""

import itertools
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import tensorsketch_gpu as tsg
from tensorsketch_gpu.backends.numba.threads import thread_count

_SWEEP = re.compile(r"its =\s*\d+ \(([\d.]+)s\)\s+fit = (\S+)")


class Sweeps(list[tuple[float, float]]):
    """Seconds and error after each sweep, by SPLATT's own account.

    That leaves out its reading of the file, which we are spared, and its set-up, which we are not.
    """


def _sweeps(output: str) -> Sweeps:
    found = [(float(seconds), 1 - float(fit)) for seconds, fit in _SWEEP.findall(output)]
    if not found:
        raise RuntimeError(f"splatt printed no sweeps:\n{output}")
    seconds, errors = zip(*found)
    return Sweeps(zip(itertools.accumulate(seconds), errors))


def cp(X: tsg.SparseTensor, rank: int, max_iter: int, tol: float) -> Callable[[], Sweeps]:
    folder = tempfile.TemporaryDirectory()
    tsg.save(X, Path(folder.name, "tensor.tns"))
    options = f"-r {rank} -i {max_iter} --tol {tol} -t {thread_count()} --nowrite".split()
    command = ["splatt", "cpd", "tensor.tns", *options]
    return lambda: _sweeps(subprocess.check_output(command, cwd=folder.name, text=True))
