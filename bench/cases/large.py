"""The default against `full` on large sparse tensors, set-up included."""

import functools
import math
import statistics

import tensorsketch_gpu as tsg

from .. import generators
from ..case import Case, Target, ours

FIBRES = {"short": (20_000, 30_000, 10_000), "long": (300, 400, 50_000)}
SEEDS = range(3)


class Large(Case):
    sizes = ("full",)

    def metrics(self, reports):
        self.fits = [report.fit for report in reports]
        figures = {
            "fit": statistics.median(self.fits),
            "seconds": statistics.median(report.seconds for report in reports),
            "nonzeros": self.X.nnz,
        }
        size = self.X.coords.nbytes + self.X.values.nbytes
        return figures | ({"peak over tensor": self.peak_bytes / size} if self.peak_bytes else {})

    def _seeds(self, X, method):
        return lambda: [self.run(X, method=method, rng=seed).report for seed in SEEDS]

    default = ours("default")(lambda self, X: self._seeds(X, "auto"))
    full = ours("full")(lambda self, X: self._seeds(X, "full"))


class LargeCP(Large):
    def metrics(self, result):
        if isinstance(result[0], float):
            return {"seconds": statistics.median(result)}
        return super().metrics(result)

    @ours("until it passes full")  # which has run just before, as names decide the order
    def passing(self, X):
        def seconds(seed, fit):
            def has_passed(model):
                return not model.report.fit_is_estimate and model.report.fit >= fit

            model = self.run(X, rng=seed, callback=has_passed)
            return model.report.seconds if has_passed(model) else math.inf

        return lambda: [seconds(*pair) for pair in zip(SEEDS, self.fits)]


_PASSES = Target("seconds", "until it passes full", "full", at_most=0.5)
_LEAN = Target("peak over tensor", "default", at_most=1)

for _model, _driver, _rank, _nnz, _times, _more in [
    ("CP", tsg.cp_als, 25, 2e6, 1 / 1.3, ()),
    ("CP", tsg.cp_als, 25, 2e7, 1, (_PASSES,)),
    ("CP", tsg.cp_als, 25, 1e8, 3, (_PASSES, _LEAN)),
    ("Tucker", tsg.tucker_als, 10, 2e7, 3, ()),
]:
    for _kind, _shape in FIBRES.items():
        _events = _nnz * (1.4 if _kind == "long" else 1)  # more of them meet in one entry
        _members = {
            "title": f"{_model} at rank {_rank}, about {_nnz:.0e} nonzeros in {_kind} fibres",
            "load": staticmethod(functools.partial(generators.power_law_counts, _events, _shape)),
            "run": staticmethod(functools.partial(_driver, rank=_rank)),
            "targets": (
                Target("seconds", "full", "default", at_least=round(_times, 2)),
                Target("fit", "default", "full", at_least=0.99),
                *_more,
            ),
        }
        _name = f"Large{_model}-{_nnz:.0e}-{_kind}".replace("+0", "")
        type(_name, (LargeCP if _more else Large,), _members)
