"""The real inputs, as the benchmarks use them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tensorsketch_gpu as tsg

from .case import real_data
from .generators import log_counts


def names_by_state() -> tsg.SparseTensor:
    return log_counts(tsg.load(real_data("sparse/names_by_state.npz")))


def coil20() -> np.ndarray:
    return tsg.load(real_data("dense/coil20.npz"), key="X").reshape(1440, 128, 128).astype(float)


def orl_faces() -> np.ndarray:
    return tsg.load(real_data("dense/orl_faces.npz"), key="X").astype(float)


def indian_pines() -> np.ndarray:
    """A hyperspectral image of 145 × 145 × 200, which TensorLy ships."""
    datasets = pytest.importorskip("tensorly.datasets")
    return np.asarray(datasets.load_indian_pines().tensor, float)


TENSORS = {
    "names_by_state": names_by_state,
    "flights4": lambda: tsg.load(real_data("sparse/flights4.tns.gz")),
    "icews14": lambda: tsg.load(real_data("sparse/icews14.npz")),
    "fb15k-237": lambda: tsg.load(real_data("sparse/fb15k-237.npz")),
    "jf17k": lambda: tsg.load(real_data("sparse/jf17k_4ary_novalues.tns"), pattern=True),
    "COIL-20": coil20,
    "ORL faces": orl_faces,
}


# Of the folder's matrices, those whose dense pivoted QR fits in memory.
MATRICES = (
    "Franz1",
    "Maragal_4",
    "abtaha2",
    "illc1850",
    "mk12-b2",
    "photogrammetry",
    "rel6",
    "bitcoin",
    "cis-n4c6-b4",
)


def matrix(name: str) -> scipy.sparse.csc_array:
    if name != "bitcoin":
        return scipy.sparse.csc_array(
            scipy.io.loadmat(real_data(f"matrices/{name}.mat"))["Problem"]["A"][0, 0], dtype=float
        )
    edges = np.loadtxt(real_data("matrices/soc-sign-bitcoinotc.csv"), delimiter=",")
    _, ends = np.unique(edges[:, :2], return_inverse=True)
    return scipy.sparse.csc_array((edges[:, 2], tuple(ends.T)), shape=(ends.max() + 1,) * 2)
