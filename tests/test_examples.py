import os
import re
import runpy
from unittest import mock

import nbclient
import nbformat
import pytest

from tests.oracles import ROOT


def run_example(name, capsys):
    with mock.patch("sys.argv", [name]):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_repeated_squaring_finds_the_largest_entry(capsys):
    found, truth = run_example("largest_entry.py", capsys).splitlines()[-1].split("; ")
    assert found.removeprefix("found ") == truth.removeprefix("brute force gives ")


def test_features_classify_digits(capsys):
    accuracies = re.findall(r"accuracy ([\d.]+)%", run_example("image_features.py", capsys))
    assert len(accuracies) == 8
    assert min(map(float, accuracies)) > 80


def test_the_sketched_layer_is_small_and_about_as_accurate(capsys):
    rows = re.findall(
        r"(\d+) parameters +accuracy ([\d.]+)%", run_example("sketched_layer.py", capsys)
    )
    (dense_size, dense_accuracy), _, (size, accuracy) = [tuple(map(float, row)) for row in rows]
    assert size <= 0.2 * dense_size
    assert accuracy >= dense_accuracy - 2 > 90


@pytest.mark.parametrize("name", ["flights", "pipeline_to_gpu", "compress_images"])
def test_the_notebooks_run(name):
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", as_version=4)
    environment = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    nbclient.NotebookClient(notebook, timeout=240, kernel_name="python3").execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
