"""Each judge reads a result as its user would, and yields what is wrong with it."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.utils.extmath import randomized_svd
from tensorly.decomposition import parafac

from bench import planted_masks
from bench.planted_masks import best_mean, hidden_error
from bench.planted_matrices import RANK
from tensorsketch_gpu.backends import resolve
from tensorsketch_gpu.tensors.model import form_of
from tests.oracles import host


def wide(array):
    return np.asarray(host(array), np.float64)


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=0)


def components(case, model):
    """Every planted component is nearly parallel to one of a CP model's."""
    if (found := case.found(map(wide, model.factors))) < case.truth.rank:
        yield f"found {found} of {case.truth.rank} components"


def subspaces(case, model):
    """Every planted component lies nearly within the span of a Tucker model's factors."""
    pairs = zip(case.truth.factors, model.factors)
    cosines = [
        np.linalg.norm(scipy.linalg.orth(wide(f)).T @ unit(true), axis=0) for true, f in pairs
    ]
    if (least := np.prod(cosines, axis=0).min()) < case.least_congruence:
        yield f"a component has a cosine of {least:.3f} with the factors' span"


def weights(case, model):
    """A ring's cores mean nothing one by one, so each planted weight is read back from them."""
    true_weights, factors = case.truth
    links = (np.einsum("aib,ir->rab", wide(core), f) for core, f in zip(model.cores, factors))
    inner = np.einsum("raa->r", functools.reduce(np.matmul, links))
    found = np.linalg.solve(np.prod([f.T @ f for f in factors], axis=0), inner)
    if (off := abs(found / true_weights - 1).max()) > 2 * (1 - case.least_congruence):
        yield f"a component's weight is off by {off:.1%}"


def guesses(model, X, clean, known):
    """The hidden entries are nearer the truth than any mean of `X` is, or TensorLy's CP of it."""
    found = hidden_error(wide(model.to_dense()), clean, known)
    # TensorLy is told the true rank, but for the Poisson loss, whose prior removes no component.
    rank = planted_masks.RANK if model.report.deviance is None else model.rank
    theirs = parafac(X * known * 1.0, rank, mask=known * 1.0, random_state=0)
    for name, guess in ("the mean", best_mean(X, known)), ("TensorLy", theirs.to_tensor()):
        # Below 0.08, both are within the noise of the same answer.
        if not found < max(bound := hidden_error(guess, clean, known), 0.08):
            yield f"the hidden error is {found:.3f}, and that of {name} {bound:.3f}"


def own_rows(model, given, options):
    """The slices that a model was fitted to are projected to what it has for them."""
    wanted = {
        name: options[name] for name in ("mask", "entry_weights", "backend") if name in options
    }
    form = form_of(model, ops := resolve("numpy"), np.float64)
    again = form.with_features(wide(model.project(given, 0, **wanted)), 0).dense(ops)
    own = form.dense(ops)
    if not (off := np.linalg.norm(again - own) / np.linalg.norm(own)) < 0.05:
        yield f"its own slices are projected {off:.1%} away"


def _misses(triplets, exact):
    """The sine of each vector's angle, left and right, and each value's relative error."""
    (U, s, Vt), (true_left, true_values, true_right) = map(wide, triplets), exact
    pairs = (U, true_left[:, :RANK]), (Vt.T, true_right[:RANK].T)
    sines = [
        np.linalg.norm(unit(v) - true * (unit(v) * true).sum(axis=0), axis=0) for v, true in pairs
    ]
    return {"vector": np.maximum(*sines), "value": abs(s / true_values[:RANK] - 1)}


def triplets(A, result, seed):
    """Every vector and value is as accurate as scikit-learn's, or as the dtype allows."""
    exact, eps = np.linalg.svd(A.astype(float), full_matrices=False), np.finfo(A.dtype).eps
    with np.errstate(all="ignore"):
        theirs = _misses(randomized_svd(A, RANK, random_state=seed), exact)
    rounding = np.maximum(eps**0.5, 30 * eps * exact.S[0] / exact.S[:RANK])
    for what, ours in _misses(result, exact).items():
        bounds = np.maximum(np.fmin(theirs[what], 0.01), rounding)
        for n in np.flatnonzero(~(ours <= bounds)):
            yield f"{what} {n} is off by {ours[n]:.1e}, and scikit-learn's by {theirs[what][n]:.1e}"


def mixed_triplets(A, result, seed):
    """Where the values are nearly equal, vectors may mix. Each must still meet the bound on its
    residual that the manual states, and the values must be as accurate as scikit-learn's."""
    A, (_, s, Vt) = wide(A), map(wide, result)
    residuals = np.linalg.norm(Vt @ A.T @ A / s[:, None] ** 2 - Vt, axis=1)
    if not residuals.max() <= 0.02:
        yield f"vector {residuals.argmax()} has a residual of {residuals.max():.1%}"
    exact = np.linalg.svd(A, full_matrices=False)
    theirs = _misses(randomized_svd(A, RANK, random_state=seed), exact)["value"].max()
    if not (ours := _misses(result, exact)["value"].max()) <= theirs:
        yield f"a value is off by {ours:.1e}, and scikit-learn's by {theirs:.1e}"


def svd_report(A, result):
    """The triplets give the error that is reported."""
    rounding, (U, s, Vt) = 30 * np.finfo(A.dtype).eps, map(wide, result)
    error = np.linalg.norm(wide(A) - U * s @ Vt) / np.linalg.norm(wide(A))
    share = 0.3 if result.report.fit_is_estimate else 0.01
    if not abs(result.report.error - error) <= share * error + rounding:
        yield f"the error is {error:.3g}, but the report says {result.report.error:.3g}"


def columns(A, result):
    """An ID's columns are as good as pivoted QR's, and its coefficients nearly their best."""
    rounding = 30 * np.finfo(A.dtype).eps
    A, indices, coefficients = (
        wide(A) / abs(A).max(),
        host(result.indices),
        wide(result.coefficients),
    )

    def least_error(chosen):
        basis = np.linalg.qr(A[:, chosen])[0]
        return np.linalg.norm(A - basis @ (basis.T @ A))

    floor, pivots = rounding * np.linalg.norm(A), scipy.linalg.qr(A, mode="r", pivoting=True)[1]
    if least_error(indices) > 1.2 * least_error(pivots[:RANK]) + floor:
        yield "the columns span less than pivoted QR's"
    if np.linalg.norm(A - A[:, indices] @ coefficients) > 1.1 * least_error(indices) + floor:
        yield "the coefficients are far from the best"


def coefficients(system, result, warned):
    """Each coefficient is right to its own size, and dependent columns are named."""
    off = abs(wide(result.x) / system.x - 1)
    if not off.max() < (1e-3 if result.x.dtype == np.float32 else 1e-8):
        yield f"coefficient {off.argmax()} is off by {off.max():.1e}"
    named = ", ".join(map(str, system.dependent))
    if bool(warned) != bool(named) or named not in warned:
        yield f"the dependent columns are [{named}], but the warning is {warned!r}"
