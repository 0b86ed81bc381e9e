"""Work out a case's figures from its record, and hold them to its targets."""

from typing import NamedTuple

from .records import Record


class Verdict(NamedTuple):
    quantity: str
    value: float
    bound: str
    is_met: bool


def metrics_on(record: Record, backend: str | None) -> dict[str, Record]:
    """By contender: ours on that backend, and the peers."""
    rows = (row for row in record["rows"] if row["backend"] in (backend, None))
    return {row["contender"]: row["metrics"] for row in rows if row["metrics"]}


def _quickest_as_accurate(figures: dict[str, Record], name: str) -> str | None:
    """Within 1% in both error and fit."""
    error = figures[name]["error"]
    bound = min(1.01 * error, 1 - 0.99 * (1 - error))
    rivals = [other for other in figures if other != name and figures[other]["error"] <= bound]
    return min(rivals, key=lambda other: figures[other]["seconds"], default=name)


def figure(figures: dict[str, Record], metric: str, top: str, bottom: str | None) -> float | None:
    """A metric, or its ratio between two contenders; None if one of them did not run."""
    if bottom == "*" and top in figures:
        bottom = _quickest_as_accurate(figures, top)
    above, below = (figures.get(name, {}).get(metric) if name else 1 for name in (top, bottom))
    return None if above is None or not below else above / below


def verdict(figures: dict[str, Record], target: Record) -> Verdict | None:
    metric, top, bottom = target["metric"], target["top"], target["bottom"]
    value, low, high = figure(figures, metric, top, bottom), target["at_least"], target["at_most"]
    if value is None:
        return None
    names = [top, "the quickest as accurate" if bottom == "*" else bottom]
    is_met = (low is None or value >= low) and (high is None or value <= high)
    bound = f"≥ {low:g}" if high is None else f"≤ {high:g}"
    return Verdict(f"{metric}, {' / '.join(filter(None, names))}", value, bound, is_met)
