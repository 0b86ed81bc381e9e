"""Time the default CP of an earlier commit beside today's: ``python -m bench.revision COMMIT``.

The two take turns, a seed at a time, so that a change in the machine's load meets both.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import tensorsketch_gpu as tsg

from . import data

ROOT, RANK, SEEDS = Path(__file__).parents[1], 25, 5


def _serve(name: str) -> None:
    """For each seed on the input, print the call's seconds and its report."""
    warnings.simplefilter("ignore")
    X = data.TENSORS[name]()
    tsg.cp_als(X, RANK, rng=SEEDS)
    for line in sys.stdin:
        seed, sweeps = json.loads(line)
        started = time.perf_counter()
        report = tsg.cp_als(X, RANK, rng=seed, max_iter=sweeps).report
        seconds, history = time.perf_counter() - started, zip(report.measured_after, report.history)
        print(
            json.dumps({"seconds": seconds, "fit": report.fit, "history": [*history]}), flush=True
        )


def _start(tree: Path, name: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "bench.revision", "--serve", name]
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen(command, cwd=tree, env=environment, **pipes)


def _ask(server: subprocess.Popen, seed: int, sweeps: int = 100) -> dict:
    print(json.dumps([seed, sweeps]), file=server.stdin)
    return json.loads(server.stdout.readline())


def _compared(earlier_tree: Path, name: str) -> str:
    with _start(earlier_tree, name) as earlier, _start(ROOT, name) as today:
        for server in (earlier, today):
            _ask(server, 0, 1)  # until both have warmed up
        rows = []
        for seed in range(SEEDS):
            then, now = _ask(earlier, seed), _ask(today, seed)
            sweeps = next((n for n, fit in now["history"] if fit >= then["fit"]), None)
            reach = _ask(today, seed, sweeps)["seconds"] if sweeps else float("inf")
            ratios = then["seconds"] / reach, now["seconds"] / then["seconds"]
            rows.append((then["fit"], now["fit"], *ratios))
    old_fits, *others = zip(*rows)
    return "| {} | {:.4f} | {:.4f} | {:.2f}× | {:.2f}× |".format(
        name, max(old_fits), *map(statistics.median, others)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("tensors", nargs="*", default=list(data.TENSORS))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", arguments.commit, "tensorsketch_gpu", "kernels"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        subprocess.run(["cp", "-r", ROOT / "bench", folder], check=True)
        print(
            "| Tensor | Best fit then | Median fit now | Reaches its fit sooner by | Whole call |"
        )
        print("|---|---|---|---|---|")
        for name in arguments.tensors:
            print(_compared(Path(folder), name), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main()
