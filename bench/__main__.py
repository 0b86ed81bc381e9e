"""Run the benchmarks, then write the tables: ``python -m bench [pytest options]``."""

import argparse
import sys
from pathlib import Path

import pytest

from . import report


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--out", type=Path, default=Path("bench/results"), help="results folder")
    arguments, for_pytest = parser.parse_known_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    results = arguments.out / "results.json"
    options = ["-q", f"--size={arguments.size}", f"--benchmark-json={results}", "--benchmark-quiet"]
    status = pytest.main([str(Path(__file__).with_name("test_cases.py")), *options, *for_pytest])
    if results.exists() and results.stat().st_size:
        print(report.write(results))
    return status


if __name__ == "__main__":
    sys.exit(main())
