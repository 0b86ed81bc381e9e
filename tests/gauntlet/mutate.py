"""Apply each mutant to a copy of the package, and see whether its trials notice.

``python -m tests.gauntlet.mutate [WORD]`` tries those whose fault holds the word.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .mutants import MUTANTS

ROOT = Path(__file__).parents[2]
_FIND_A_FAULT = """
import sys, warnings
from tests.gauntlet.runs import faults
from tests.gauntlet.trials import KNOWN_LIMITS, TRIALS, seeds_of
warnings.simplefilter("ignore")
for trial in TRIALS:
    if "/".join(trial).startswith(sys.argv[1]) and trial not in KNOWN_LIMITS:
        for fault in (fault for seed in seeds_of(trial) for fault in faults(trial, seed)):
            print("/".join(trial), fault, sep=": ")
            sys.exit()
"""


def first_fault(mutant):
    """What the trials find, or nothing. A crash proves nothing about them, so it is raised."""
    with tempfile.TemporaryDirectory() as folder:
        for part in "tensorsketch_gpu", "tests", "bench":
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, "tensorsketch_gpu", mutant.path)
        path.write_text(path.read_text("utf-8").replace(mutant.text, mutant.damaged), "utf-8")
        command = [sys.executable, "-c", _FIND_A_FAULT, mutant.trials]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        return subprocess.check_output(command, cwd=folder, env=one_thread, text=True).strip()


def main():
    chosen, survivors = [m for m in MUTANTS if " ".join(sys.argv[1:]) in m.fault], 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for mutant, found in zip(chosen, pool.map(first_fault, chosen)):
            print(f"caught: {mutant.fault} ({found})" if found else f"SURVIVED: {mutant.fault}")
            survivors += not found
    print(f"{survivors} of {len(chosen)} mutants survived")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main())
