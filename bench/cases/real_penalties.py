"""Real jobs with penalties: smooth and sparse components, NMF, and implicit feedback."""

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import tensorsketch_gpu as tsg
from tensorsketch_gpu.tensors.cp import as_cp

from .. import data, generators
from ..case import Case, Target, faster, ours, peer


class Constrained(Case):
    """The *objective* is the squared residual and twice the penalties, over the squared norm."""

    stays_on_host, rank, l1, options = True, 6, 0.0, {}
    targets = (
        faster("default", "TensorLy*", 5),
        Target("objective", "default", "TensorLy*", at_most=1.001),
    )

    def load(self):
        X = data.indian_pines()
        return X / X.std()

    def metrics(self, result):
        model = as_cp(result, "model")
        penalty = 2 * self.l1 * sum(abs(factor).sum() for factor in model.factors)
        error = tsg.relative_error(model, self.X)
        zeros = np.mean(np.concatenate(model.factors) == 0)
        return {"objective": error**2 + penalty / np.sum(self.X**2), "zeros": zeros}

    def _call(self, module, **more):
        return lambda: module.constrained_parafac(self.X, self.rank, **self.options, **more)

    @ours("default", "tensorly")
    def default(self, _):
        from tensorsketch_gpu.compat import tensorly

        return self._call(tensorly)

    @peer("TensorLy", "tensorly")
    def tensorly(self, _):
        from tensorly import decomposition

        return self._call(decomposition)

    @peer("TensorLy, random start", "tensorly")
    def tensorly_random(self, _):
        from tensorly import decomposition

        return self._call(decomposition, init="random", random_state=0, tol_outer=1e-5)


class UnimodalEEG(Constrained):
    title = "Real job: EEG at rank 4, with single-peaked time courses"
    rank, options = 4, {"unimodality": {1: True}}

    def load(self):
        return data.eeg()


class SparseParts(Constrained):
    title, l1 = "Real job: the hyperspectral image at rank 6, non-negative with an L1 penalty", 5.0

    def _call(self, module, tol_outer=1e-7, **more):
        options = {"sparsity_coefficients": [self.l1] * 3, "tol": tol_outer, **more}
        return lambda: module.non_negative_parafac_hals(self.X, self.rank, **options)


class SparseCoupled(Case):
    """MatCoupLy fits coupled matrices and not CP, so the two meet only on a single matrix."""

    title = "Real job: sparse non-negative parts of the faces as a matrix, at rank 10"
    stays_on_host, rank, l1 = True, 10, 1.0
    targets = (
        faster("default", "MatCoupLy*", 5),
        Target("objective", "default", "MatCoupLy*", at_most=1.001),
    )

    def load(self):
        X = data.orl_faces()
        return X.reshape(-1, X.shape[1] * X.shape[2]) / 255

    def metrics(self, result):
        left, right = result
        squares = np.sum((self.X - left @ right.T) ** 2)
        penalty = 2 * self.l1 * (abs(left).sum() + abs(right).sum())
        return {"objective": (squares + penalty) / np.sum(self.X**2)}

    @ours("default", "tensorly")
    def default(self, X):
        from tensorsketch_gpu.compat.tensorly import non_negative_parafac_hals as fit

        return lambda: fit(X, self.rank, sparsity_coefficients=[self.l1] * 2).factors

    def _matcouply(self, X, **options):
        from matcouply.decomposition import cmf_aoadmm

        start = np.random.default_rng(0).random
        options |= {"non_negative": {1: True, 2: True}, "l1_penalty": {1: self.l1, 2: self.l1}}

        def run():
            init = (
                None,
                (
                    np.ones((1, self.rank)),
                    [start((len(X), self.rank))],
                    start((X.shape[1], self.rank)),
                ),
            )
            _, (_, (left,), right) = cmf_aoadmm(
                [X], self.rank, init=init, update_A=False, **options
            )
            return left, right

        return run

    matcouply = peer("MatCoupLy", "matcouply")(_matcouply)
    shorter = peer("MatCoupLy, 100 sweeps", "matcouply")(
        lambda s, X: s._matcouply(X, n_iter_max=100)
    )


class Factorised(Case):
    """The *objective* is scikit-learn's ``reconstruction_err_``, worked out anew."""

    stays_on_host, rank, options = True, 20, {}
    targets = (
        faster("default", "scikit-learn*", 3),
        Target("objective", "default", "scikit-learn*", at_most=1),
    )

    def metrics(self, result):
        from sklearn.decomposition._nmf import _beta_divergence

        wide = (part.astype(float) for part in (self.X, *result))
        return {"objective": _beta_divergence(*wide, self.options.get("beta_loss", 2), True)}

    def _call(self, kind):
        def run():
            model = kind(self.rank, random_state=0, **self.options)
            return model.fit_transform(self.X), model.components_

        return run

    @ours("default", "sklearn")
    def default(self, _):
        from tensorsketch_gpu.compat.sklearn import NMF

        return self._call(NMF)

    @peer("scikit-learn", "sklearn")
    def sklearn(self, _):
        from sklearn.decomposition import NMF

        return self._call(NMF)


class DocstringNMF(Factorised):
    title = "Real job: 20 topics of docstrings, by NMF"

    def load(self):
        return data.tf_idf()


class DocstringKL(DocstringNMF):
    title = "Real job: the same by the Kullback-Leibler loss"
    options = {"beta_loss": "kullback-leibler", "solver": "mu"}  # noqa: RUF012


class LargeNMF(Factorised):
    title, sizes = "NMF at rank 20 of word counts, 100,000 × 20,000", ("full",)

    def load(self):
        X = generators.power_law_counts(8_000_000, (100_000, 20_000))
        return scipy.sparse.csr_array((X.values, tuple(X.coords)), X.shape)


class Trust(Case):
    """*Recall* is the share of a user's hidden links that are among ten recommended, on average.

    We, and the weighted peer, give a link ten times the weight of a zero.
    """

    title, stays_on_host, rank = "Real job: whom a bitcoin trader will trust next", True, 16
    targets = tuple(
        Target("recall", "default", n, at_least=1) for n in ("implicit", "implicit, weighted")
    )

    def load(self):
        ratings = data.ratings()
        links = np.array(ratings.coords)[:, ratings.data > 0]
        is_hidden = np.random.default_rng(0).random(links.shape[1]) < 0.2
        known, self.hidden = (
            scipy.sparse.csr_matrix((np.ones(part.shape[1]), tuple(part)), ratings.shape)
            for part in (links[:, ~is_hidden], links[:, is_hidden])
        )
        return known

    def metrics(self, result):
        users = np.flatnonzero(self.hidden.getnnz(axis=1) * self.X.getnnz(axis=1))
        known = tsg.SparseTensor(self.X.nonzero(), self.X.data, self.X.shape)
        best = result.top(1, 10, given={0: users}, exclude=known).labels
        hidden = self.hidden[users].toarray()
        hits = np.take_along_axis(hidden, best, axis=1).sum(axis=1)
        return {"recall": np.mean(hits / hidden.sum(axis=1))}

    default = ours("default")(lambda s, X: lambda: tsg.cp_als(X, s.rank, zero_weight=0.1, rng=0))

    def _implicit(self, X, **options):
        from implicit.als import AlternatingLeastSquares

        def run():
            with threadpool_limits(1, "blas"):  # as it asks
                model = AlternatingLeastSquares(self.rank, random_state=0, use_gpu=False, **options)
                model.fit(X, show_progress=False)
            return tsg.CPTensor(None, [model.user_factors, model.item_factors])

        return run

    implicit = peer("implicit", "implicit")(_implicit)
    weighted = peer("implicit, weighted", "implicit")(lambda self, X: self._implicit(X, alpha=10))
