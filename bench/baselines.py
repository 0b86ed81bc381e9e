"""Published methods and simple guesses that we compare with, but do not offer."""

import numpy as np
import scipy.optimize

import tensorsketch_gpu as tsg


def _solve(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design.T @ design, design.T @ target)[0]


def tucker_tensorsketch(X, start: tsg.TuckerTensor, multiple: int, sweeps: int, seed: int):
    """Malik and Becker's (2018) Tucker-TS: unconstrained sketched solves, one array at a time."""
    rng, (core, factors), modes = np.random.default_rng(seed), start, range(len(X.shape))
    sketches = [
        tsg.TensorSketch(np.delete(X.shape, n), multiple * core.size // core.shape[n], rng=rng)
        for n in modes
    ]
    targets = [sketch.unfolding(X, n) for n, sketch in enumerate(sketches)]
    whole = tsg.TensorSketch(X.shape, multiple * core.size, rng=rng)
    if isinstance(X, tsg.SparseTensor):
        column = tsg.SparseTensor([*X.coords, 0 * X.coords[0]], X.values, (*X.shape, 1))
    else:
        column = X[..., None]
    flat_target = whole.unfolding(column, -1)
    core = _solve(whole.kronecker(factors), flat_target).reshape(core.shape)
    for _ in range(sweeps):
        for n in modes:
            design = sketches[n].kronecker([*factors[:n], *factors[n + 1 :]])
            unfolded = np.moveaxis(core, n, 0).reshape(core.shape[n], -1)
            factors[n] = _solve(design @ unfolded.T, targets[n]).T
        factors = [np.linalg.qr(factor)[0] for factor in factors]
        core = _solve(whole.kronecker(factors), flat_target).reshape(core.shape)
    return tsg.TuckerTensor(core, factors)


def least_squares_scores(model, X: np.ndarray, nonnegative: bool = False) -> np.ndarray:
    """What a user of a peer writes to score new samples, which have NaN in their gaps."""
    weights, (_, second, third) = model
    design = np.einsum("jr,kr,r->jkr", second, third, weights)
    solve = scipy.optimize.nnls if nonnegative else np.linalg.lstsq
    return np.array([solve(design[np.isfinite(x)], x[np.isfinite(x)])[0] for x in X])


def biases(ratings, sweeps: int = 10, few: float = 3) -> tuple[np.ndarray, np.ndarray]:
    """Koren's (2008) baseline: a guess is the sum of an effect of its row and one of its column."""
    mean, effects = ratings.data.mean(), [np.zeros(size) for size in ratings.shape]
    for mode in [1, 0] * sweeps:
        own, other, size = ratings.coords[mode], ratings.coords[1 - mode], ratings.shape[mode]
        rest = ratings.data - mean - effects[1 - mode][other]
        effects[mode] = np.bincount(own, rest, size) / (np.bincount(own, minlength=size) + few)
    return mean + effects[0], effects[1]
