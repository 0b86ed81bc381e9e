"""Tucker decomposition in one pass."""

import os

import numpy as np

import tensorsketch_gpu as tsg

from .. import data
from ..case import Case, Target, ours, peer
from .tucker import Tucker


def one_pass(blocks, shape, rank):
    sketch = tsg.TuckerSketch(shape, rank, rng=0)
    for block in blocks:
        sketch.update(block)
    return sketch


class CoilStream(Tucker):
    title = "Tucker at rank 10 of COIL-20, in one pass of 72 images at a time"
    targets = (Target("error", "one pass", "default", at_most=1.25),)
    full = pyttb = None

    def load(self):
        return data.coil20()

    def metrics(self, result):
        figures = super().metrics(result)
        return figures | {"estimate over error": result.report.error / figures["error"]}

    @ours("one pass")
    def sketched(self, X):
        blocks = [X[start : start + 72] for start in range(0, len(X), 72)]
        return lambda: one_pass(blocks, (None, *X.shape[1:]), self.rank).to_tucker()


class Update(Case):
    title = "One update of a Tucker sketch at rank 10, by a block of 64 × 512 × 512"
    targets = (Target("seconds", "update", "one read", at_most=10),)

    def load(self):
        return np.random.default_rng(0).random((64, 512, 512))

    @ours("update")
    def update(self, X):
        sketch = tsg.TuckerSketch((None, *X.shape[1:]), 10, rng=0)
        return lambda: sketch.update(X)

    read = peer("one read")(lambda _, X: lambda: X.ravel() @ X.ravel())


class LongStream(Case):
    title = "A generated stream of rank 5 that is larger than the machine's memory"
    sizes, stays_on_host = ("full",), True
    targets = (Target("error", "one pass", at_most=1e-6),)
    side, steps = 1024, 16

    def load(self):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        length = self.steps * int(1.1 * memory / (8 * self.steps * self.side**2) + 1)
        rng, self.memory = np.random.default_rng(0), memory
        return tsg.CPTensor(None, [rng.standard_normal((n, 5)) for n in (length, *[self.side] * 2)])

    def metrics(self, result):
        size = 8 * np.prod(self.X.shape, dtype=float)
        return {
            "error": tsg.relative_error(result, self.X),
            "stream, GB": size / 1e9,
            "memory, GB": self.memory / 1e9,
            "peak, GB": (self.peak_bytes or np.nan) / 1e9,
        }

    @ours("one pass")
    def sketched(self, X):
        first, *others = X.factors

        def blocks():
            for start in range(0, len(first), self.steps):
                yield tsg.CPTensor(None, [first[start : start + self.steps], *others]).to_dense()

        return lambda: one_pass(blocks(), (None, *X.shape[1:]), 5).to_tucker()
