"""Error against time. Every point is a model, scored exactly once the clock has stopped."""

import numpy as np

import tensorsketch_gpu as tsg

from .. import data, generators, peers, splatt
from ..case import Case, ours, peer, program
from ..measure import on_clock
from .cp import RANK

_MOST_POINTS = 12


def watched(driver, X, rank, **options):
    """The models that one call passes through."""

    def run():
        seen = []
        last = driver(X, rank, rng=0, callback=seen.append, **options)
        numbers = np.unique(np.geomspace(1, len(seen), _MOST_POINTS).round().astype(int))
        return [(m.report.seconds, m) for m in [*(seen[n - 1] for n in numbers[:-1]), last]]

    return run


def budgets(call_with, most):
    """A peer's whole calls, with 1, 2, 4 and up to `most` sweeps."""
    return lambda: [on_clock(call_with(2**n))[::-1] for n in range(most.bit_length())]


class Curves(Case):
    sizes = ("full",)

    def curve(self, result):
        if isinstance(result, splatt.Run):
            return result.curve
        return [(seconds, tsg.relative_error(model, self.X)) for seconds, model in result]

    def metrics(self, result):
        return {"seconds": result.seconds if isinstance(result, splatt.Run) else result[-1][0]}

    def load(self):
        return data.coil20()

    default = ours("default")(lambda self, X: watched(self.driver, X, self.rank))
    full = ours("full")(lambda self, X: watched(self.driver, X, self.rank, method="full"))


class CurvesCP(Curves):
    title = "Curves: CP at rank 25, COIL-20"
    driver, rank = staticmethod(tsg.cp_als), RANK
    pyttb = peer("pyttb", "pyttb")(lambda _, X: budgets(lambda n: peers.pyttb_cp(X, RANK, n), 32))
    tensorly = peer("TensorLy", "tensorly")(
        lambda _, X: budgets(lambda n: peers.tensorly_cp(X, RANK, n), 32)
    )


class CurvesTucker(Curves):
    title = "Curves: Tucker at rank 10, COIL-20"
    driver, rank = staticmethod(tsg.tucker_als), (10, 10, 10)
    pyttb = peer("pyttb", "pyttb")(
        lambda self, X: budgets(lambda n: peers.pyttb_tucker(X, self.rank, maxiters=n), 8)
    )
    tensorly = peer("TensorLy", "tensorly")(
        lambda self, X: budgets(lambda n: peers.tensorly_tucker(X, self.rank, n_iter_max=n), 8)
    )


class CurvesRing(Curves):
    title = "Curves: Tensor ring at rank 5, COIL-20"
    driver, rank = staticmethod(tsg.tensor_ring_als), 5
    tensorly = peer("TensorLy", "tensorly")(
        lambda self, X: budgets(lambda n: peers.tensorly_ring(X, self.rank, n), 16)
    )
    sampled = peer("TensorLy, 1000 samples", "tensorly")(
        lambda self, X: budgets(lambda n: peers.tensorly_ring(X, self.rank, n, 1000), 32)
    )


class CurvesSparse(Curves):
    title = "Curves: CP at rank 25, power-law counts"
    sizes = ("quick", "full")
    driver, rank = staticmethod(tsg.cp_als), RANK

    def load(self):
        if not self.is_full:
            return generators.power_law_counts(100_000, (2000, 3000, 1000))
        X = generators.power_law_counts(20_000_000)
        self.title += f", {X.nnz / 1e6:.0f} million nonzeros"
        return X

    genten = peer("GenTen", "pygenten")(
        lambda _, X: budgets(lambda n: peers.genten_cp(X, RANK, n, 1e-4), 16)
    )
    its_run = program("SPLATT", "splatt")(lambda _, X: splatt.cp(X, RANK, 100, 1e-4))
