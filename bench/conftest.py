from pathlib import Path


def pytest_addoption(parser):
    parser.addoption("--out", type=Path, default=Path("bench/results/quick"))
    parser.addoption("--papers", action="store_true", help="only the papers' experiments")
    parser.addoption("--file", help="also decompose this tensor of your own")
    parser.addoption("--size", choices=("quick", "full"), default="quick")
    parser.addoption(
        "--backends", default="", help="comma-separated; by default all that work, or for the "
        "full size all but numpy"
    )  # fmt: skip
