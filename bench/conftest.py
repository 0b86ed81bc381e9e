def pytest_addoption(parser):
    parser.addoption("--size", choices=("quick", "full"), default="quick")
    parser.addoption(
        "--backends", default="", help="comma-separated; by default all that work, or for the "
        "full size all but numpy"
    )  # fmt: skip
