"""Sketching and sampling for fast matrix and tensor decompositions, on CUDA or the CPU."""

from ._version import __version__
from .backends import BackendUnavailableError, use_backend
from .decompositions.cp import cp_als
from .io import load, save
from .sampling.khatri_rao import KhatriRaoSample, sample_khatri_rao
from .sampling.leverage import leverage_scores
from .solvers.interruption import Interrupted, interrupted_model
from .tensors.cp import CPTensor
from .tensors.metrics import factor_match_score, relative_error
from .tensors.report import Report
from .tensors.sparse import SparseTensor

__all__ = [
    "BackendUnavailableError",
    "CPTensor",
    "Interrupted",
    "KhatriRaoSample",
    "Report",
    "SparseTensor",
    "__version__",
    "cp_als",
    "factor_match_score",
    "interrupted_model",
    "leverage_scores",
    "load",
    "relative_error",
    "sample_khatri_rao",
    "save",
    "use_backend",
]
