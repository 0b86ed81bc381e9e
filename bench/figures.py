"""Look up a run's figures as text, in bold where they miss a target."""

import fnmatch
import math
import re

from .records import Record
from .verdicts import figure, metrics_on, verdict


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

    def _verdicts(self, pattern: str, *quantity: str | None) -> list:
        return [
            found
            for case in self.cases(pattern)
            for target in self.run[case]["targets"]
            if (target["metric"], target["top"], target["bottom"]) == quantity
            and (found := verdict(self.of(case), target))
        ]

    def text(
        self, pattern: str, metric: str, top: str, bottom: str | None = None, digits: int = 3
    ) -> str:
        found = (figure(self.of(case), metric, top, bottom) for case in self.cases(pattern))
        values = sorted(value for value in found if value is not None)
        if not values:
            raise LookupError(f"{pattern} has no {metric} for {top} and {bottom}")
        text = " to ".join(dict.fromkeys(number(v, digits) for v in (values[0], values[-1])))
        is_met = all(v.is_met for v in self._verdicts(pattern, metric, top, bottom))
        return text if is_met else f"**{text}**"

    def times(self, case: str, slower: str, quicker: str) -> str:
        return re.sub(r"(?<=\d)(?=\**$)", "×", self.text(case, "seconds", slower, quicker, 2))

    def bound(self, pattern: str, metric: str, top: str, bottom: str | None = None) -> str:
        return next((v.bound for v in self._verdicts(pattern, metric, top, bottom)), "")
