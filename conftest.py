"""Choose between a GPU and the emulator, and give docstring examples the names they use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tensorsketch_gpu as tsg
from tensorsketch_gpu.backends import resolve

DEVICE = pytest.StashKey[str]()


def pytest_addoption(parser):
    parser.addoption("--emulate", action="store_true", help="use the emulator even with a GPU")
    parser.addoption("--gpu", action="store_true", help="stop unless a real GPU works")
    parser.addoption("--whole-flights", action="store_true", help="emulate all of the example")


def _gpu_problem():
    # Asked in another process, as this one cannot forget a CuPy once it is imported.
    question = (
        "from tensorsketch_gpu.backends.dispatch import *; print(why_unavailable('cuda') or '')"
    )
    done = subprocess.run([sys.executable, "-c", question], capture_output=True, text=True)
    return f"the check crashed: {done.stderr[-300:]}" if done.returncode else done.stdout.strip()


def pytest_configure(config):
    # The emulator's times mean nothing, so it must never stand in for a GPU in a benchmark.
    paths = (Path(argument.split("::")[0]).resolve() for argument in config.args)
    is_bench = any(path.is_relative_to(Path(__file__).resolve().parent / "bench") for path in paths)
    problem = "--emulate was given" if config.getoption("emulate") else _gpu_problem()
    if problem and config.getoption("gpu"):
        raise pytest.UsageError(f"a GPU was asked for, but {problem}")
    if not problem:
        config.stash[DEVICE] = resolve("cuda").describe_device()
    elif is_bench:
        config.stash[DEVICE] = f"none, as {problem}"
    else:
        from tests import emulator

        emulator.install()
        config.stash[DEVICE] = f"the emulator, as {problem}"


def pytest_sessionstart(session):
    """Written here, as -q hides what pytest_report_header gives."""
    if reporter := session.config.pluginmanager.get_plugin("terminalreporter"):
        reporter.write_line(f"CUDA device: {session.config.stash[DEVICE]}")


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, tsg=tsg, folder=request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
