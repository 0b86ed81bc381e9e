"""Work out a case's figures from its record, and hold them to its targets."""

import fnmatch
from typing import NamedTuple

from .records import Record

# What a case is judged by: the first of these that it has. Lower is better.
_ACCURACY = ("mismatch", "hidden error", "deviance", "objective", "error")


class Verdict(NamedTuple):
    quantity: str
    value: float
    bound: str
    is_met: bool


def metrics_on(record: Record, backend: str | None) -> dict[str, Record]:
    """By contender: ours on that backend, and the peers."""
    rows = (row for row in record["rows"] if row["backend"] in (backend, None))
    return {row["contender"]: row["metrics"] for row in rows if row["metrics"]}


def _is_as_accurate(rival: Record, own: Record) -> bool:
    """Within 1%, and for a relative error within 1% of the fit as well."""
    metric = next((name for name in _ACCURACY if name in own), None)
    if metric is None:
        return True
    bounds = {
        "error": min(1.01 * own[metric], 1 - 0.99 * (1 - own[metric])),
        "objective": 1.001 * own[metric],
        "mismatch": max(own[metric], 0.01),
    }
    return rival[metric] <= bounds.get(metric, 1.01 * own[metric])


def _not_astray(figures: dict[str, Record], calls: list[str]) -> list[str]:
    """A call with over twice the error of another would make the peer look worse than it is."""

    def error(call: str) -> float:
        return figures[call].get("hidden error", figures[call].get("error", 0))

    return [call for call in calls if not error(call) > 2 * min(map(error, calls))]


def best_call(figures: dict[str, Record], pattern: str, name: str) -> str | None:
    """Of the contenders that match `pattern`, the quickest that is as accurate as `name`.

    If none is, a peer still gets its quickest call that is not far behind its best.
    For "*", nothing beats `name` itself.
    """
    calls = [other for other in fnmatch.filter(figures, pattern) if other != name]
    accurate = [other for other in calls if _is_as_accurate(figures[other], figures[name])]
    fallback = [name] if pattern == "*" else _not_astray(figures, calls)
    return min(accurate or fallback, key=lambda other: figures[other]["seconds"], default=None)


def figure(figures: dict[str, Record], metric: str, top: str, bottom: str | None) -> float | None:
    """A metric, or its ratio between two contenders; None if one of them did not run."""
    if bottom and bottom.endswith("*") and top in figures:
        bottom = best_call(figures, bottom, top) or bottom
    if top.endswith("*") and bottom in figures:
        top = best_call(figures, top, bottom) or top
    above, below = (figures.get(name, {}).get(metric) if name else 1 for name in (top, bottom))
    return None if above is None or not below else above / below


def verdict(figures: dict[str, Record], target: Record) -> Verdict | None:
    metric, top, bottom = target["metric"], target["top"], target["bottom"]
    value, low, high = figure(figures, metric, top, bottom), target["at_least"], target["at_most"]
    if value is None:
        return None
    names = [top, "the quickest as accurate" if bottom == "*" else bottom]
    names = [name and name.replace("*", " at its best") for name in names]
    is_met = (low is None or value >= low) and (high is None or value <= high)
    bound = f"≥ {low:g}" if high is None else f"≤ {high:g}"
    return Verdict(f"{metric}, {' / '.join(filter(None, names))}", value, bound, is_met)
