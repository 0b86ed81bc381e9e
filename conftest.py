"""Choose between a GPU and the emulator, and give docstring examples the names they use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tensorsketch_gpu as tsg


def pytest_addoption(parser):
    parser.addoption("--emulate", action="store_true", help="use the emulator even with a GPU")
    parser.addoption("--whole-flights", action="store_true", help="emulate all of the example")


def _has_gpu():
    # Asked in another process, as this one cannot forget a CuPy once it is imported.
    question = "import cupy, sys; sys.exit(not cupy.cuda.is_available())"
    return subprocess.run([sys.executable, "-c", question], capture_output=True).returncode == 0


def pytest_configure(config):
    # The emulator's times mean nothing, so it must never stand in for a GPU in a benchmark.
    paths = (Path(argument.split("::")[0]).resolve() for argument in config.args)
    if any(path.is_relative_to(Path(__file__).resolve().parent / "bench") for path in paths):
        return
    if config.getoption("emulate") or not _has_gpu():
        from tests import emulator

        emulator.install()


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, tsg=tsg, folder=request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
