"""Reading text."""

import tempfile
from pathlib import Path

import numpy as np

import tensorsketch_gpu as tsg

from ..case import Case, Target, faster, ours, peer


class ReadText(Case):
    title = "Read unsorted FROSTT text of order 3"
    stays_on_host = True
    targets = (faster("load", "numpy.loadtxt", 1), Target("peak over result", "load", at_most=3))

    def load(self):
        count, rng = 20_000_000 if self.is_full else 1_000_000, np.random.default_rng(0)
        self._folder = tempfile.TemporaryDirectory()
        path = Path(self._folder.name, "tensor.tns")
        with path.open("w") as file:
            for _ in range(count // 10**5):
                rows = zip(
                    *rng.integers(1, 30_000, (3, 10**5)).tolist(),
                    rng.random(10**5).round(6).tolist(),
                )
                file.write("".join(f"{i} {j} {k} {value}\n" for i, j, k, value in rows))
        return path

    def metrics(self, result):
        size = (
            result.coords.nbytes + result.values.nbytes
            if hasattr(result, "coords")
            else result.nbytes
        )
        return {"peak over result": self.peak_bytes / size} if self.peak_bytes else {}

    @ours("load")
    def read(self, X):
        return lambda: tsg.load(X)

    @peer("numpy.loadtxt")
    def loadtxt(self, X):
        return lambda: np.loadtxt(X)
