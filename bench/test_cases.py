"""Each case is a test, so that pytest selects them, and goes on after one that fails."""

from tensorsketch_gpu.backends.dispatch import NAMES, why_unavailable

from . import records
from .case import CASES
from .cases.cp import OwnFile
from .run import run_case


def _backends(config):
    if chosen := config.getoption("backends"):
        return chosen.split(",")
    working = [name for name in NAMES if why_unavailable(name) is None]
    is_full = config.getoption("size") == "full"
    return [name for name in working if not (is_full and name == "numpy" and len(working) > 1)]


def _is_chosen(config, case):
    if records.path_of(config.getoption("out"), case.__name__).exists():
        return False
    if case is OwnFile:
        OwnFile.path = config.getoption("file")
        return bool(OwnFile.path)
    return config.getoption("size") in case.sizes and (
        case.published or not config.getoption("papers")
    )


def pytest_generate_tests(metafunc):
    chosen = [case for case in CASES if _is_chosen(metafunc.config, case)]
    metafunc.parametrize("case", chosen, ids=[case.__name__ for case in chosen])


def test_case(pytestconfig, case):
    record = run_case(case(pytestconfig.getoption("size")), _backends(pytestconfig))
    records.save(pytestconfig.getoption("out"), case.__name__, record)
