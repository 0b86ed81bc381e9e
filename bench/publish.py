"""Put a full run's tables and plot in the docs: ``python -m bench.publish``."""

import argparse
import re
from pathlib import Path

from . import records
from .figures import Figures
from .plots import error_against_time
from .tables import TABLES

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "README.md", ROOT / "docs/benchmarks.md"
BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def filled(page: str, figures: Figures) -> str:
    return BLOCK.sub(lambda found: f"{found[1]}{TABLES[found[2]](figures)}\n{found[3]}", page)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.publish", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "bench/results/full")
    figures = Figures(records.read(parser.parse_args().folder), "numba")
    try:
        texts = [filled(page.read_text(encoding="utf-8"), figures) for page in PAGES]
    except LookupError as error:
        parser.error(str(error))
    for page, text in zip(PAGES, texts):
        page.write_text(text, encoding="utf-8")
    error_against_time(figures.run.values(), ROOT / "docs/speed.png")


if __name__ == "__main__":
    main()
