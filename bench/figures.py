"""Look up a run's figures as text."""

import fnmatch
import math

from .records import Record
from .verdicts import figure, metrics_on


def number(value: float, digits: int = 3) -> str:
    if math.isinf(value):
        return "never"
    if abs(value) >= 10**digits:
        return f"{float(f'{value:.{digits}g}'):,.0f}"
    return f"{value:.{digits}g}" if value == round(value) else f"{value:#.{digits}g}".rstrip(".")


class Figures:
    """Cases are named by a pattern; several give the range of their figures."""

    def __init__(self, run: dict[str, Record], backend: str) -> None:
        self.run, self._backend = run, backend

    def cases(self, pattern: str) -> list[str]:
        if names := fnmatch.filter(self.run, pattern):
            return names
        raise LookupError(f"the run lacks {pattern}; finish it by make bench SIZE=full RESUME=1")

    def of(self, case: str) -> dict[str, Record]:
        return metrics_on(self.run[self.cases(case)[0]], self._backend)

    def text(
        self, pattern: str, metric: str, top: str, bottom: str | None = None, digits: int = 3
    ) -> str:
        found = (figure(self.of(case), metric, top, bottom) for case in self.cases(pattern))
        values = sorted(value for value in found if value is not None)
        if not values:
            raise LookupError(f"{pattern} has no {metric} for {top} and {bottom}")
        return " to ".join(dict.fromkeys(number(v, digits) for v in (values[0], values[-1])))

    def pace(self, case: str, ours: str, peer: str) -> str:
        own, theirs = (self.of(case)[name]["seconds"] for name in (ours, peer))
        times = number(max(own / theirs, theirs / own), 2)
        return (
            "as quick"
            if times in ("1", "1.0")
            else f"{times}× {'quicker' if own < theirs else 'slower'}"
        )
