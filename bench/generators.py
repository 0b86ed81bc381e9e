"""Generated inputs, so that the benchmarks need no downloads."""

import numpy as np

import tensorsketch_gpu as tsg


def power_law_counts(
    nnz: int, shape: tuple[int, ...] = (20_000, 30_000, 10_000), topics: int = 40, seed: int = 0
) -> tsg.SparseTensor:
    """log(1 + count) of events from a mixture of topics, each Zipf-distributed in every mode."""
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, topics + 1) ** 0.5
    events = (1.25 * nnz * shares / shares.sum()).astype(int)
    coords = np.empty((len(shape), events.sum()), np.int64)
    for mode, size in enumerate(shape):
        zipf = np.cumsum(np.arange(1.0, size + 1) ** -1.1)
        draws = [np.searchsorted(zipf, rng.random(count) * zipf[-1]) for count in events]
        coords[mode] = np.concatenate([rng.permutation(size)[ranks] for ranks in draws])
    counts = tsg.SparseTensor(coords, np.ones(coords.shape[1]), shape)
    return tsg.SparseTensor(counts.coords, np.log1p(counts.values), shape)


def decaying_dense(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """A hundred random components of weights 1, 1/2, 1/3 and so on, with 5% noise."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, 100)) + 0.3 for size in shape]
    X = tsg.CPTensor(1 / np.arange(1, 101), factors).to_dense()
    X += 0.05 * X.std() * rng.standard_normal(shape)
    return X
