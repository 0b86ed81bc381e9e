"""The default calls whose launches, waits and compiled kernels are counted, on small inputs."""

import numpy as np

import tensorsketch_gpu as tsg


def default_calls(**settling):
    """`settling` goes to the calls that take `settle`."""
    rng, usual = np.random.default_rng(0), {"rng": 0, "backend": "cuda"}

    def planted(*shape):
        return tsg.CPTensor(None, [rng.random((n, 4)) ** 4 for n in shape]).to_dense()

    def sparse(dense):
        return tsg.SparseTensor(np.argwhere(dense).T, dense[dense != 0], dense.shape)

    dense = planted(30, 20, 16) + 0.01 * rng.standard_normal((30, 20, 16))
    seen, counts = rng.random(dense.shape) < 0.7, sparse(rng.poisson(3 * planted(20, 15, 60)))
    stored = sparse(dense[:15, :12, :10] * seen[:15, :12, :10])
    tall = rng.standard_normal((600, 30)) / np.arange(1, 31)
    return {
        "CP, dense": lambda: tsg.cp_als(dense, 4, **usual, **settling),
        "CP, sparse": lambda: tsg.cp_als(counts, 4, **usual, **settling),
        "Tucker, dense": lambda: tsg.tucker_als(dense, 4, **usual, **settling),
        "Tucker, sparse": lambda: tsg.tucker_als(counts, 4, **usual, **settling),
        "Ring, dense": lambda: tsg.tensor_ring_als(dense, 2, **usual),
        "Ring, sparse": lambda: tsg.tensor_ring_als(counts, 2, **usual),
        "CP with a mask": lambda: tsg.cp_als(dense, 4, mask=seen, **usual, **settling),
        "CP of stored entries": lambda: tsg.cp_als(stored, 4, mask="stored", **usual, **settling),
        "CP of counts": lambda: tsg.cp_als(counts, 4, loss="poisson", **usual, **settling),
        "SVD": lambda: tsg.truncated_svd(tall, 4, **usual),
        "Least squares": lambda: tsg.lstsq(tall[:, 1:], tall[:, 0], **usual),
        "ID": lambda: tsg.matrix_id(tall, 4, **usual),
    }
