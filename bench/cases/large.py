"""The default against `full` on large sparse tensors, set-up included."""

import functools
import statistics

import tensorsketch_gpu as tsg

from .. import generators
from ..case import Case, Target, faster, ours

FIBRES = {"short": (20_000, 30_000, 10_000), "long": (300, 400, 50_000)}


class Large(Case):
    sizes = ("full",)

    def metrics(self, result):
        return {
            "fit": statistics.median(report.fit for report in result),
            "median seconds": statistics.median(report.seconds for report in result),
        }

    def _seeds(self, X, method):
        return lambda: [self.run(X, method=method, rng=seed).report for seed in range(self.seeds)]

    default = ours("default")(lambda self, X: self._seeds(X, "auto"))
    full = ours("full")(lambda self, X: self._seeds(X, "full"))


for _model, _driver, _rank, _nnz, _times in [
    ("CP", tsg.cp_als, 25, 2e7, 1),
    ("CP", tsg.cp_als, 25, 1e8, 3),
    ("Tucker", tsg.tucker_als, 10, 2e7, 3),
]:
    for _kind, _shape in FIBRES.items():
        _events = _nnz * (1.4 if _kind == "long" else 1)  # more of them meet in one entry
        _members = {
            "title": f"{_model} at rank {_rank}, about {_nnz:.0e} nonzeros in {_kind} fibres",
            "load": staticmethod(functools.partial(generators.power_law_counts, _events, _shape)),
            "run": staticmethod(functools.partial(_driver, rank=_rank)),
            "seeds": 3,
            "targets": (
                faster("default", "full", _times),
                Target("fit", "default", "full", at_least=0.99),
            ),
        }
        type(f"Large{_model}-{_kind}-{_nnz:.0e}".replace("+0", ""), (Large,), _members)
