"""Turn pytest-benchmark's JSON into Markdown tables."""

import json
from collections import defaultdict
from importlib import metadata
from pathlib import Path
from typing import Any

from tensorsketch_gpu.backends.dispatch import resolve, why_unavailable
from tensorsketch_gpu.backends.memory import format_bytes
from tensorsketch_gpu.cli.info import version_lines

from .plots import time_to_accuracy

PEERS = ("scikit-learn", "tensorly", "pyttb", "pygenten", "dask")
Row = dict[str, Any]


def read_cases(results: dict[str, Any]) -> dict[str, list[Row]]:
    cases = defaultdict(list)
    for entry in results["benchmarks"]:
        if row := entry["extra_info"]:
            cases[row["case"]].append(row)
    return cases


def _table(header: list[str], lines: list[list[str]]) -> list[str]:
    cells = [header, ["---"] * len(header), *lines]
    return ["| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in cells]


def _measurements(rows: list[Row]) -> list[str]:
    best_peer = min((r["metrics"]["seconds"] for r in rows if not r["backend"]), default=None)
    lines = []
    for row in rows:
        metrics = dict(row["metrics"])
        seconds, peak = metrics.pop("seconds"), metrics.pop("peak bytes")
        lines.append(
            [
                row["contender"],
                row["backend"] or "peer",
                f"{seconds:.3g}",
                f"{best_peer / seconds:.3g}×" if best_peer else "",
                "" if peak is None else format_bytes(peak),
                ", ".join(f"{name} {value:.4g}" for name, value in metrics.items()),
            ]
        )
    header = ["Contender", "Backend", "Seconds", "Best peer / this", "Peak memory", "Figures"]
    return _table(header, lines)


def _quickest_as_accurate(figures: dict[str, Row], name: str) -> str | None:
    """Within 1% in both error and fit."""
    error = figures[name]["error"]
    bound = min(1.01 * error, 1 - 0.99 * (1 - error))
    rivals = [other for other in figures if other != name and figures[other]["error"] <= bound]
    return min(rivals, key=lambda other: figures[other]["seconds"], default=None)


def _verdict(target: Row, rows: list[Row], backend: str) -> str | None:
    figures = {r["contender"]: r["metrics"] for r in rows if r["backend"] in (backend, None)}
    names = [name for name in (target["top"], target["bottom"]) if name]
    if names[-1] == "*" and names[0] in figures:
        names[-1] = _quickest_as_accurate(figures, names[0])
    values = [figures.get(name, {}).get(target["metric"]) for name in names]
    if None in values or values[1:] == [0]:
        return None
    value = values[0] / values[1] if len(values) == 2 else values[0]
    low, high = target["at_least"], target["at_most"]
    is_met = (low is None or value >= low) and (high is None or value <= high)
    bound = f"≥ {low:g}" if high is None else f"≤ {high:g}"
    outcome = "met" if is_met else "**missed**"
    return (
        f"- {target['metric']}, {' / '.join(names)}, on {backend}: {value:.4g} ({bound}, {outcome})"
    )


def _targets(rows: list[Row]) -> list[str]:
    # The NumPy backend is the fallback; targets are for the backends that users get by default.
    backends = {row["backend"] for row in rows}
    backends = sorted(backends - {None, "numpy"}) if any(backends) else ["workers"]
    verdicts = (_verdict(target, rows, name) for target in rows[0]["targets"] for name in backends)
    return list(filter(None, verdicts))


def _machine(results: dict[str, Any]) -> list[str]:
    cpu = results["machine_info"]["cpu"]
    versions = [
        f"{d.name} {d.version}" for name in PEERS for d in metadata.distributions(name=name)
    ]
    gpu = "no GPU" if why_unavailable("cuda") else resolve("cuda").describe_device()
    return [
        f"{cpu.get('brand_raw')}, {cpu.get('count')} cores; {gpu}",
        "",
        "; ".join(version_lines() + versions),
    ]


def write(path: Path) -> str:
    """Write ``results.md`` and ``results.png`` beside the JSON, and return the text."""
    results = json.loads(path.read_text())
    results["environment"], cases = _machine(results), read_cases(results)
    path.write_text(json.dumps(results, indent=1))
    lines = ["# Benchmark results", "", *results["environment"]]
    for title, rows in cases.items():
        published = [f"- Published: {rows[0]['published']}"] if rows[0]["published"] else []
        lines += ["", f"## {title}", "", *_measurements(rows), "", *_targets(rows), *published]
    text = "\n".join(lines).replace("\n\n\n", "\n\n") + "\n"
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    time_to_accuracy(cases, path.with_suffix(".png"))
    return text
