import dask.array
import numpy as np
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.utils.estimator_checks import check_estimator

import tensorsketch_gpu as tsg
from tensorsketch_gpu.compat import numpy as our_numpy
from tensorsketch_gpu.compat import sklearn as our_sklearn
from tensorsketch_gpu.decompositions.matrix import least_squares, svd
from tests.oracles import assert_close

kinds = pytest.mark.parametrize(
    "kind",
    [np.asfortranarray, scipy.sparse.csr_array, lambda A: dask.array.from_array(A, (900, 25))],
)


@pytest.fixture(autouse=True)
def _nothing_is_small(monkeypatch):
    for module in (svd, least_squares):
        monkeypatch.setattr(module, "_SMALL", 0)


def with_spectrum(rows, values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (
        np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in (rows, len(values))
    )
    return left * values @ right.T


def assert_nearly_best(result, A, values, dtype="float64"):
    (U, s, Vt), rank = result, len(result.s)
    error = np.linalg.norm(A - U * s @ Vt)
    assert error < 1.01 * np.linalg.norm(values[rank:])
    assert result.report.error == pytest.approx(error / np.linalg.norm(A), rel=0.2)
    for factor in (U, Vt.T):
        assert_close(factor.T @ factor, np.eye(rank), dtype, slack=10)


@kinds
@pytest.mark.parametrize(("rows", "method"), [(2100, "sparsestack"), (90, "subspace-iteration")])
def test_svd_of_every_kind(kind, dtype, rows, method):
    values = 1 / np.arange(1, 41)
    for seed in range(3):
        A = with_spectrum(rows, values, seed).astype(dtype)
        result = tsg.truncated_svd(kind(A), 5, rng=seed)
        assert result.report.method == method
        assert_nearly_best(result, A, values, dtype)


@pytest.mark.parametrize("rows", [2100, 90, -90])
def test_svd_on_every_backend(backend, rows):
    values = 0.3 ** np.arange(40)
    A = with_spectrum(abs(rows), values)
    A = A if rows > 0 else A.T
    assert_nearly_best(tsg.truncated_svd(A, 9, rng=0, backend=backend), A, values)


@pytest.mark.parametrize("tol", [0.1, 1e-4, 1e-11])
def test_svd_to_a_tolerance(tol):
    A = with_spectrum(500, 0.7 ** np.arange(400))
    U, s, Vt = tsg.truncated_svd(A, tol=tol, rng=0)
    assert np.linalg.norm(A - U * s @ Vt) <= tol * np.linalg.norm(A)
    assert len(s) <= np.ceil(np.log(tol) / np.log(0.7)) + 1


def test_svd_of_zeros_and_of_nan():
    assert not tsg.truncated_svd(np.zeros((90, 40)), 2).s.any()
    for call in (lambda A: tsg.truncated_svd(A, 2), lambda A: tsg.lstsq(A, np.ones(900))):
        with pytest.raises(ValueError, match=r"nan at position \(0, 0\)"):
            call(np.full((900, 40), np.nan))


@pytest.mark.parametrize("condition", [1e2, 1e7, 1e12])
@pytest.mark.parametrize("noise", [1e-12, 1e-3])
def test_lstsq_is_as_accurate_as_lapack(condition, noise):
    for seed in range(3):
        A, rng = (
            with_spectrum(1000, np.geomspace(1, 1 / condition, 30), seed),
            np.random.default_rng(seed),
        )
        basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((1000, 30)))[0]  # A's own
        truth, stray = rng.standard_normal(30), rng.standard_normal(1000)
        b = A @ truth + noise * (stray - basis @ (basis.T @ stray))
        ours, theirs = tsg.lstsq(A, b, rng=seed), np.linalg.lstsq(A, b)[0]
        assert ours.report.method == ("gram+refine" if condition < 1e5 else "sketch+refine")
        assert np.linalg.norm(ours.x - truth) < 20 * np.linalg.norm(theirs - truth) + 1e-13
        assert ours.residual_norm < 1.01 * np.linalg.norm(A @ theirs - b)


@kinds
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_lstsq_gives_the_least_norm(backend, kind, ridge):
    A = with_spectrum(400, np.r_[np.ones(7), np.zeros(3)])
    b = np.random.default_rng(1).standard_normal((400, 2))
    x, norms = tsg.lstsq(kind(A), b, ridge=ridge, rng=0, backend=backend)
    assert_close(x, A.T @ b / (1 + ridge), slack=10)
    assert_close(norms, np.linalg.norm(A @ x - b, axis=0))


def test_the_other_methods(dtype):
    A, b = (np.random.default_rng(n).standard_normal((2000, n)).astype(dtype) for n in (40, 1))
    full, auto, rough = (tsg.lstsq(A, b, method=m, rng=0) for m in ("full", "auto", "sketch"))
    assert_close(auto.x, full.x, dtype)
    assert 1.01 < rough.residual_norm / full.residual_norm < 1.15
    assert tsg.lstsq(A[:100], b[:100]).report.method == "full"
    with pytest.raises(ValueError, match="2000 rows"):
        tsg.lstsq(A, b[1:])


@pytest.mark.parametrize("least", [0.1, 0])
def test_numpys_drop_in(least):
    A, b = with_spectrum(400, np.linspace(1, least, 9)), np.arange(400.0)
    for ours, theirs in zip(our_numpy.lstsq(A, b), np.linalg.lstsq(A, b)):
        assert np.shape(ours) == np.shape(theirs)
        assert np.allclose(ours, theirs, rtol=1e-10)


def test_scikit_learns_drop_ins():
    results = check_estimator(our_sklearn.TruncatedSVD(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30
    A = with_spectrum(90, 0.5 ** np.arange(40))
    ours, theirs = (m.TruncatedSVD(3, random_state=0).fit(A) for m in (our_sklearn, decomposition))
    for name in ("components_", "explained_variance_ratio_", "singular_values_"):
        assert np.allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    with pytest.warns(UserWarning, match="n_iter"):
        assert np.allclose(our_sklearn.randomized_svd(A, 3, n_iter=2)[1], theirs.singular_values_)
