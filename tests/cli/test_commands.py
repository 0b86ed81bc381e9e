import numpy as np
import pytest

import tensorsketch_gpu as tsg
from tensorsketch_gpu.cli import main
from tensorsketch_gpu.solvers.progress import Progress
from tests.oracles import FLIGHTS, as_sparse, low_rank


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "X.npy", low_rank((6, 7, 8), 2, noise=0.05))
    return tmp_path / "X.npy"


def test_cp_prints_labelled_components_and_saves(run, tmp_path):
    status, out, _ = run("cp", FLIGHTS, "--rank", 3, "-o", tmp_path / "model.npz")
    model = tsg.load(tmp_path / "model.npz")
    assert status == 0
    assert f"fit {model.report.fit:.4f}" in out
    assert f"destination  {model.labels[2][model.factors[2][:, 0].argmax()]} (" in out


def test_labels_cannot_steer_the_terminal(run, tmp_path):
    tsg.save(as_sparse(np.ones((1, 2)), labels=[["\x1b[2Jx"], None]), tmp_path / "x.npz")
    assert "\\x1b[2Jx" in run("cp", tmp_path / "x.npz", "--rank", 1)[1]


def test_errors_are_one_line_and_lose_nothing(run, file):
    before = file.read_bytes()
    for options, message in [
        (["--rank", 0], "rank must be at least 1"),
        (["--rank", 1, "-o", file], "is the input file"),
        (["--rank", 1, "-o", file.parent / "no" / "x.npz"], "does not exist"),
    ]:
        status, out, err = run("cp", file, *options)
        assert (status, out, err.count("\n")) == (1, "", 1)
        assert message in err
    assert file.read_bytes() == before


def test_ctrl_c_saves_the_best_model(run, file, monkeypatch):
    def show(self, done, note=""):
        if done == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", show)
    assert run("cp", file, "--rank", 2, "--tol", 0, "-o", file.with_name("m.npz"))[0] == 130
    assert tsg.load(file.with_name("m.npz")).report.stop_reason == "interrupted"


def test_info_lists_versions_and_backends(run):
    status, out, _ = run("info")
    assert status == 0
    assert f"numpy {np.__version__}" in out
    assert "numba  works" in out


def test_id_prints_and_saves_its_columns(run, tmp_path):
    np.save(tmp_path / "A.npy", A := low_rank((30, 12), 3))
    status, out, _ = run("id", tmp_path / "A.npy", "--tol", 1e-9, "-o", tmp_path / "id.npz")
    indices, coefficients = tsg.load(tmp_path / "id.npz")
    assert status == 0
    assert "rank 3, " in out
    assert ", ".join(map(str, indices)) in out
    assert np.allclose(A[:, indices] @ coefficients, A)


@pytest.mark.parametrize(
    ("command", "rank", "expected"), [("ring", "2,1,3", (2, 1, 3)), ("train", 2, (1, 2, 2))]
)
def test_ring_and_train(run, file, command, rank, expected):
    status, out, _ = run(
        command, file, "--rank", rank, "--ridge", 1e-3, "-o", file.with_name("m.npz")
    )
    assert status == 0
    assert f"rank {expected}" in out
    assert tsg.load(file.with_name("m.npz")).rank == expected


def test_tucker_by_rank_or_by_error(run, file):
    assert "rank (2, 3, 2)" in run("tucker", file, "--rank", "2,3,2")[1]
    assert "rank (2, 2, 2)" in run("tucker", file, "--max-error", 0.06)[1]
