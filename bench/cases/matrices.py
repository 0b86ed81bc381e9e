"""Truncated SVD and least squares."""

import functools

import numpy as np
import scipy.sparse.linalg

import tensorsketch_gpu as tsg

from .. import data, generators
from ..case import Case, Target, faster, ours, peer


class SVDCase(Case):
    stays_on_host, rank = True, 100

    @functools.cached_property
    def squares(self):
        gram = self.X.T @ self.X
        return np.linalg.eigvalsh(gram if isinstance(gram, np.ndarray) else gram.toarray())

    def metrics(self, result):
        U, s, Vt = result
        left = self.squares.sum() - 2 * np.einsum("ir,ir,r", U, self.X @ Vt.T, s) + s @ s
        return {"error over least": float(np.sqrt(left / self.squares[: -self.rank].sum()))}

    default = ours("default")(lambda self, X: lambda: tsg.truncated_svd(X, self.rank, rng=0))


class DenseSVD(SVDCase):
    title = "SVD at rank 100 of a tall matrix with singular values 1/k"
    targets = (
        faster("default", "scikit-learn", 3),
        Target("error over least", "default", at_most=1.01),
    )

    def load(self):
        return generators.decaying_matrix(50_000 if self.is_full else 15_000, 1000)

    @peer("scikit-learn", "sklearn")
    def scikit_learn(self, X):
        from sklearn.utils.extmath import randomized_svd

        return lambda: randomized_svd(X, self.rank, random_state=0)


class SparseSVD(SVDCase):
    sizes, rank = ("full",), 20
    svds = peer("SciPy svds")(lambda self, X: lambda: scipy.sparse.linalg.svds(X, self.rank, rng=0))


for _name in ("Franz1", "Maragal_4", "abtaha2", "mk12-b2"):
    _members = {
        "title": f"SVD at rank 20, {_name}",
        "load": staticmethod(functools.partial(data.matrix, _name)),
    }
    type(f"SparseSVD-{_name}", (SparseSVD,), _members)


class TallLeastSquares(Case):
    title = "Least squares on a tall matrix with singular values 1/k"
    stays_on_host = True
    targets = (
        faster("default", "NumPy", 2),
        Target("residual", "default", "NumPy", at_most=1 + 1e-12),
    )

    def load(self):
        A = generators.decaying_matrix(50_000 if self.is_full else 20_000, 1000)
        self.b = np.random.default_rng(1).standard_normal(len(A))
        return A

    def metrics(self, result):
        return {"residual": float(np.linalg.norm(self.X @ result[0] - self.b))}

    default = ours("default")(lambda self, X: lambda: tsg.lstsq(X, self.b, rng=0))
    sketch = ours("sketch")(lambda self, X: lambda: tsg.lstsq(X, self.b, method="sketch", rng=0))
    numpy = peer("NumPy")(lambda self, X: lambda: np.linalg.lstsq(X, self.b))
