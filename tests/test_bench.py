"""The harness runs, its GPU branch included. No time from here is ever reported."""

import json

import numpy as np
import pytest

from bench import generators, measure, report
from bench.cases import cp, sketches
from tests.oracles import as_sparse, low_rank


def tiny(case_class, X):
    return type("Tiny", (case_class,), {"load": lambda self: X, "size": 64})("quick")


@pytest.mark.parametrize(
    ("case", "metric", "expected"),
    [
        (
            lambda: tiny(sketches.DenseSketchC, np.ones((300, 8)) - 8 * np.eye(300, 8)),
            "norm ratio",
            1,
        ),
        (lambda: tiny(sketches.SparseSketch, generators.random_csr(300, 40, 4)), "norm ratio", 1),
        (lambda: tiny(cp.SparseCP, as_sparse(low_rank((4, 5, 6), 2))), "fit", 1),
    ],
)
def test_the_gpu_branch(monkeypatch, case, metric, expected):
    monkeypatch.setattr(measure, "SECONDS_PER_ROW", 0)
    case = case()
    for contender in case.contenders():
        if contender.kind != "peer" and contender.name != "one read":
            found = measure.measure(case, contender, "cuda" if contender.kind == "ours" else None)
            assert found.transfer_seconds is not None
            assert len(found.seconds) == 2  # the first may have compiled
            assert case.metrics(found.result)[metric] == pytest.approx(expected, abs=0.3)


def test_the_report_gives_ratios_and_verdicts(tmp_path):
    def row(contender, backend, seconds, error):
        metrics = {"seconds": seconds, "error": error, "peak bytes": 2048}
        bounds = {"metric": "seconds", "at_least": None, "at_most": None}
        targets = [
            bounds | {"top": "peer", "bottom": "auto", "at_least": 8},
            bounds | {"top": "auto", "bottom": "*", "at_most": 1.5},
        ]
        fields = {"case": "A", "published": "9×", "contender": contender, "backend": backend}
        return {"extra_info": fields | {"metrics": metrics, "targets": targets}}

    rows = [
        row("auto", "numba", 2, 0.3),
        row("rough", "numba", 0.1, 0.4),
        row("full", "numba", 4, 0.3),
    ]
    results = {
        "machine_info": {"cpu": {"brand_raw": "Abacus"}},
        "benchmarks": [*rows, row("peer", None, 10, 0.3)],
    }
    (tmp_path / "results.json").write_text(json.dumps(results))
    text = report.write(tmp_path / "results.json")
    for part in [
        "Abacus",
        "Published: 9×",
        "| 5× |",
        "5 (≥ 8, **missed**)",
        "auto / full, on numba: 0.5",
    ]:
        assert part in text
    assert (tmp_path / "results.png").exists()
