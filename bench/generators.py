"""Generated inputs, so that the benchmarks need no downloads."""

import functools

import numpy as np
import scipy.sparse

import tensorsketch_gpu as tsg


def topic_counts(
    events: float, shape: tuple[int, ...], topics: int, seed: int, is_steep: bool = False
) -> tuple[tsg.SparseTensor, tsg.CPTensor]:
    """Counts of events from topics that are Zipf-distributed in every mode, and their mean.

    If `is_steep`, so are the topics' sizes, and each has a power of its own.
    """
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, topics + 1) ** (1.0 if is_steep else 0.5)
    powers = np.resize([1.15, 1.3, 1.45] if is_steep else [1.1], topics)
    sizes = (events * shares / shares.sum()).astype(int)
    coords, factors = np.empty((len(shape), sizes.sum()), np.int64), []
    for mode, size in enumerate(shape):
        chances = np.arange(1.0, size + 1) ** -powers[:, None]
        zipfs = np.cumsum(chances, axis=1)
        draws = [np.searchsorted(z, rng.random(n) * z[-1]) for z, n in zip(zipfs, sizes)]
        orders = [rng.permutation(size) for _ in draws]
        coords[mode] = np.concatenate([order[ranks] for order, ranks in zip(orders, draws)])
        factors.append((np.take_along_axis(chances, np.argsort(orders), 1) / zipfs[:, -1:]).T)
    counts = tsg.SparseTensor(coords, np.ones(coords.shape[1]), shape)
    return counts, tsg.CPTensor(sizes.astype(float), factors)


def log_counts(counts: tsg.SparseTensor) -> tsg.SparseTensor:
    return tsg.SparseTensor(counts.coords, np.log1p(counts.values), counts.shape)


def power_law_counts(
    nnz: int, shape: tuple[int, ...] = (20_000, 30_000, 10_000), topics: int = 40, seed: int = 0
) -> tsg.SparseTensor:
    """log(1 + count) of `topic_counts`, with about `nnz` nonzeros."""
    return log_counts(topic_counts(1.25 * nnz, shape, topics, seed)[0])


def leading_indices(
    nnz: int, shape: tuple[int, ...] = (20_000, 30_000, 10_000), is_steep: bool = False
) -> tuple[tsg.SparseTensor, list[np.ndarray]]:
    """`power_law_counts`, and for each mode the five likeliest indices of each topic."""
    counts, truth = topic_counts((4 if is_steep else 1.25) * nnz, shape, 40, 0, is_steep)
    return log_counts(counts), [np.argsort(-factor, axis=0)[:5] for factor in truth.factors]


def sampled_low_rank(
    shape: tuple[int, ...], rank: int, count: int, seed: int
) -> tuple[tsg.SparseTensor, tsg.CPTensor]:
    """About `count` entries of a tensor with Gaussian factors, and that tensor."""
    rng = np.random.default_rng(seed)
    truth = tsg.CPTensor(None, [rng.standard_normal((size, rank)) for size in shape])
    coords = tsg.SparseTensor(
        rng.integers(shape, size=(count, len(shape))).T, np.ones(count)
    ).coords
    return tsg.SparseTensor(coords, truth.at(coords), shape), truth


def decaying_dense(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """A hundred random components of weights 1, 1/2, 1/3 and so on, with 5% noise."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, 100)) + 0.3 for size in shape]
    X = tsg.CPTensor(1 / np.arange(1, 101), factors).to_dense()
    X += 0.05 * X.std() * rng.standard_normal(shape)
    return X


def positive_dense(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Six positive components with 30% noise, as spectra or firing rates might be."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.7, size=(size, 6)) for size in shape]
    X = tsg.CPTensor(np.linspace(2, 1, 6), factors).to_dense()
    return X + 0.3 * X.std() * rng.standard_normal(shape)


def random_csr(rows: int, columns: int, per_row: int, seed: int = 0) -> scipy.sparse.csr_array:
    """`per_row` normal entries in each row, one in each of that many bands of columns."""
    rng, band = np.random.default_rng(seed), columns // per_row
    indices = rng.integers(band, size=(rows, per_row), dtype=np.int32)
    indices += band * np.arange(per_row, dtype=np.int32)
    starts = np.arange(0, indices.size + 1, per_row, dtype=np.int32)
    arrays = rng.standard_normal(indices.size), indices.ravel(), starts
    return scipy.sparse.csr_array(arrays, shape=(rows, columns))


def decaying_matrix(rows: int, columns: int, seed: int = 0) -> np.ndarray:
    """Singular values that fall about as 1, 1/2, 1/3 and so on."""
    rng = np.random.default_rng(seed)
    right = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    return rng.standard_normal((rows, columns)) @ (right / np.arange(1, columns + 1)).T


def planted_sparse_matrix(rows: int, columns: int, rank: int) -> scipy.sparse.csr_array:
    """Malik and Becker §6.1.1: 0.5% dense, with a spectrum that falls to 1e-8 and stays."""
    values = np.maximum(np.logspace(0, -16, 2 * rank), 1e-8)
    per_column = max(round(0.005 * columns), 1)
    rng = np.random.default_rng(0)
    # Each row is a multiple of one of 2 * rank sparse vectors.
    arrays = rng.standard_normal(rows), rng.integers(2 * rank, size=rows), np.arange(rows + 1)
    left = scipy.sparse.csr_array(arrays, shape=(rows, 2 * rank))
    right = scipy.sparse.diags_array(values) @ random_csr(2 * rank, columns, per_column)
    return (left @ right).tocsr()


def planted_sparse_cp(size: int, terms: int, rank: int) -> tsg.CPTensor:
    """Malik and Becker §6.2.1: five modes, factors 1% dense, `rank` weights far above the rest."""
    numbers = np.arange(terms)
    weights = np.where(numbers < rank, 10 ** (-8 * numbers / terms), 1e-8)
    factors = [
        random_csr(terms, size, size // 100, seed).T * (100 / size) ** 0.5 for seed in range(5)
    ]
    return tsg.CPTensor(weights, factors)


def sum_of_sparse_terms(weights, columns, shape) -> tsg.SparseTensor:
    """The sum of weighted outer products, each given as one mostly zero vector per mode."""
    coords, values = [], []
    for weight, vectors in zip(weights, columns):
        supports = [np.flatnonzero(vector) for vector in vectors]
        coords.append(np.reshape(np.meshgrid(*supports, indexing="ij"), (len(shape), -1)))
        entries = [vector[support] for vector, support in zip(vectors, supports)]
        values.append(weight * functools.reduce(np.multiply.outer, entries).ravel())
    return tsg.SparseTensor(np.hstack(coords), np.concatenate(values), shape)


def _thinned(rng: np.random.Generator, shape: tuple[int, ...], density: float) -> np.ndarray:
    return rng.standard_normal(shape) * (rng.random(shape) < density)


def tucker_family(family: int, seed: int, size: int, true_rank: int):
    """The four kinds of tensor of Ma and Solomonik §7.1; the third is sparse, with p = 0.02.

    A fifth is the fourth with spikes √10 times as tall, so that the best model is made of them.
    """
    rng, density = np.random.default_rng(seed), 0.02 if family == 3 else 1
    core, factors = (
        _thinned(rng, (true_rank,) * 3, density),
        _thinned(rng, (3, size, true_rank), density),
    )
    if family == 3:
        columns = [[f[:, r] for f, r in zip(factors, index)] for index in np.argwhere(core)]
        return sum_of_sparse_terms(core[core != 0], columns, (size,) * 3)
    X = tsg.TuckerTensor(core, list(factors)).to_dense()
    norm = np.linalg.norm(X)
    if family == 2:
        strong = [f / np.linalg.norm(f, axis=0) for f in rng.standard_normal((3, size, 5))]
        X += tsg.CPTensor(3 * norm / np.arange(1, 6) ** 1.5, strong).to_dense()
    if family >= 4:
        height = norm / 10**0.5 if family == 4 else norm
        X[tuple(rng.integers(size, size=(3, 10)))] += rng.normal(height, 1, 10)
    return X


def sparse_cp_family(seed: int, size: int, true_rank: int) -> tsg.SparseTensor:
    """Ma and Solomonik §7.2, with p = 0.02."""
    columns = _thinned(np.random.default_rng(seed), (true_rank, 3, size), 0.02)
    return sum_of_sparse_terms(np.ones(true_rank), columns, (size,) * 3)
